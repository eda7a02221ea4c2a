"""Detect a log whose sensors were polled in turn, so that each has a reading only now and then.

Waking a sensor in a step in which the log did not poll it gives nothing. A method would then be
judged by how its turns happen to fall against the log's.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

Link = tuple[int, str]
"""A sensor's index and a target's label."""

_MIN_REGULAR_SHARE = 0.8  # of the gaps between a link's readings are one cycle; some polls do fail
_MAX_JITTER = 0.2  # of a cycle, and at least one step, by which such a gap may differ from it
# Steps with a reading in each cycle. Slow sensors that all report at once fill only one.
_MIN_BUSY_STEPS = 1.5


class Polling(NamedTuple):
    """How a log was polled."""

    cycle: int  # steps, in which each link has one reading
    sensors: float  # the mean number that have a reading in a step
    links: float  # likewise


def detect_polling(links_by_step: Sequence[Collection[Link]]) -> Polling | None:
    """Return how a log was polled, if it was, given the links with readings in successive steps."""
    last_step_of: dict[Link, int] = {}
    gaps = []
    for step, links in enumerate(links_by_step):
        gaps += [step - last_step_of[link] for link in links if link in last_step_of]
        last_step_of.update(dict.fromkeys(links, step))
    if not gaps or len(gaps) < 2 * len(last_step_of):  # Under two cycles show no rhythm.
        return None

    gap_steps = np.array(gaps)
    cycle = round(float(np.median(gap_steps)))
    if cycle < 2:
        return None
    is_one_cycle = np.abs(gap_steps - cycle) <= max(_MAX_JITTER * cycle, 1)
    regular_share = (is_one_cycle & (gap_steps > 1)).mean()
    busy_share = np.mean([bool(links) for links in links_by_step])
    if regular_share < _MIN_REGULAR_SHARE or busy_share < _MIN_BUSY_STEPS / cycle:
        return None

    sensor_counts = [len({sensor for sensor, _ in links}) for links in links_by_step]
    link_counts = [len(links) for links in links_by_step]
    return Polling(cycle, float(np.mean(sensor_counts)), float(np.mean(link_counts)))
