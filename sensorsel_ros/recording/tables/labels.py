"""Whether a column such as `tag` names several targets, or only holds notes on one."""

from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.recording.tables.cells import EMPTY

SIMULTANEOUS_SHARE = 0.25
"""The share of readings with the stamp of their sensor's last, above which there are two targets.

Coarse stamps make a few coincide, and a second tag makes half.
"""

_MIN_PHASE_ROWS = 10  # mean rows between changes of a note; tags are polled in shorter turns
_JUMP_RANK = 0.95  # median rank of a jump; high, as one target may move faster at a phase's end
_CONTINUOUS_RANK = 0.55  # One target's mean rank is at most 0.5. Tags a noise apart exceed this.
_MIN_CHANGES = 50  # of label, for a mean rank with a standard error of 0.04


def is_one_target(
    texts: Sequence[str], labels: Array, stamps: Array, sensors: Array, values: Array
) -> bool:
    """Tell whether the labels are clearly notes on one target, and not names of several at once.

    Each of R rows has an index into `texts` in `labels`, a stamp, a sensor and values (R, m).
    They are notes if most are empty, if no label returns after another, or if the values run on
    without a jump where the label changes.
    """
    is_filled = np.array([text.lower() not in EMPTY for text in texts])[labels]
    label_count = len(np.unique(labels[is_filled]))
    if 2 * is_filled.sum() < len(labels) or label_count < 2:
        return True
    rows = np.flatnonzero(is_filled)
    rows = rows[np.argsort(stamps[rows], kind="stable")]
    by_sensor = rows[np.argsort(sensors[rows], kind="stable")]
    is_same_sensor = np.diff(sensors[by_sensor]) == 0
    is_change = is_same_sensor & (np.diff(labels[by_sensor]) != 0)
    is_simultaneous = is_change & (np.diff(stamps[by_sensor]) == 0)
    if len(rows) < 3 or is_simultaneous.sum() > SIMULTANEOUS_SHARE * len(
        rows
    ):  # Two rows show no turns.
        return False
    run_count = np.count_nonzero(np.diff(labels[rows])) + 1
    if run_count == label_count:  # No label comes back.
        return True
    groups = np.split(by_sensor, np.flatnonzero(~is_same_sensor) + 1)
    ranks = np.concatenate([_ranks_of_changes(labels[group], values[group]) for group in groups])
    if 0 < _MIN_PHASE_ROWS * len(ranks) < len(rows):
        return bool(np.median(ranks) < _JUMP_RANK)
    return len(ranks) >= _MIN_CHANGES and bool(ranks.mean() < _CONTINUOUS_RANK)


def _ranks_of_changes(labels: Array, values: Array) -> Array:
    """Return the percentile rank, from 0 to 1, of each step in value at a change of label.

    `labels` (R,) and `values` (R, m) are one sensor's, in order of time. A step is ranked among
    the steps between rows of one label, with mid-ranks for ties. The values jump where another
    target takes its turn, and run on where only a note changes.
    """

    def steps(rows: Array) -> Array:
        return np.nansum(np.abs(np.diff(rows, axis=0)), axis=1)

    values = values.clip(-1e100, 1e100)  # so that no difference overflows
    order = np.argsort(labels, kind="stable")
    within = np.sort(steps(values[order])[np.diff(labels[order]) == 0])
    across = steps(values)[np.diff(labels) != 0]
    if not len(within):
        return np.ones(len(across))
    below = np.searchsorted(within, across)
    up_to = np.searchsorted(within, across, "right")
    return (below + up_to) / (2 * len(within))
