"""Metrics for unlabelled targets: GOSPA and identity switches.

GOSPA is the generalized optimal sub-pattern assignment metric (Rahmathullah, García-Fernández and
Svensson, 2017). With p = 2 and alpha = 2, its square is the minimum over assignments of

    sum of squared distances of the pairs + cutoff^2 / 2 * (missed targets + false tracks).
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.metrics.points import Points

# Taken off the cost of keeping a pair. Costs run from 0 to 1, so breaking a pair can save at most
# 2, in the two assignments that change.
_KEPT_PAIR_BONUS = 4


def paired(tracks: Array, truths: Array, cutoff: float) -> tuple[float, Array, Array]:
    """Return the GOSPA of `tracks` (T, dims) against `truths` (K, dims), in metres.

    Also returns the indices of the tracks, and of their truths, that are paired within `cutoff`.
    """
    costs = np.minimum(((tracks[:, None] - truths) ** 2).sum(axis=2), cutoff**2)
    track_indices, truth_indices = linear_sum_assignment(costs)
    pair_costs = costs[track_indices, truth_indices]
    unpaired = abs(len(tracks) - len(truths))
    total = pair_costs.sum() + cutoff**2 / 2 * unpaired
    is_near = pair_costs < cutoff**2
    return float(np.sqrt(total)), track_indices[is_near], truth_indices[is_near]


def count_identity_switches(tracks: Points, truth: Points, cutoff: float) -> int:
    """Count how often a target is paired with a different track from its last one.

    These are the identity switches of CLEAR MOT (Bernardin and Stiefelhagen, 2008). A pair is kept
    while it is within the cutoff, so two targets that pass closely count only if their tracks do
    change over.
    """
    last_track = np.full(len(truth.names), -1)  # of each target; -1 before its first
    swaps = 0
    for step in np.flatnonzero(truth.known).tolist():
        track_rows = tracks.at(step)
        truth_rows = truth.at(step)
        track_ids = tracks.name_indices[track_rows]
        target_ids = truth.name_indices[truth_rows]
        offsets = tracks.positions[track_rows, None] - truth.positions[truth_rows]
        distances = np.linalg.norm(offsets, axis=2)  # (tracks, targets)
        is_kept = (distances < cutoff) & (track_ids[:, None] == last_track[target_ids])
        costs = np.minimum(distances / cutoff, 1) ** 2 - _KEPT_PAIR_BONUS * is_kept
        rows, columns = linear_sum_assignment(costs)

        is_near = distances[rows, columns] < cutoff
        paired_tracks = track_ids[rows[is_near]]
        paired_targets = target_ids[columns[is_near]]
        previous_tracks = last_track[paired_targets]
        swaps += int(((previous_tracks >= 0) & (previous_tracks != paired_tracks)).sum())
        last_track[paired_targets] = paired_tracks
    return swaps
