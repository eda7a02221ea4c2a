"""Notice a log whose sensors were polled in turn, so that each has a reading only now and then.

Waking a sensor in a step in which the log did not poll it gives nothing. A method would then be
judged by how its turns happen to fall against the log's.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

Link = tuple[int, str]
"""A sensor and a target's label."""

_REGULAR = 0.8  # of the gaps between a link's readings are a whole cycle; some polls do fail
_JITTER = 0.2  # of a cycle, or one step
_STAGGERED = 1.5  # times the steps that would have readings if all came at once, in each cycle


class Polling(NamedTuple):
    """How a log was polled."""

    cycle: int  # steps, in which each link has one reading
    sensors: float  # that have a reading in a step, on average
    links: float  # likewise


def polling_of(steps: Sequence[Collection[Link]]) -> Polling | None:
    """Return the polling that the links heard in some consecutive steps show, if they show any."""
    last_heard: dict[Link, int] = {}
    gaps = []
    for number, links in enumerate(steps):
        gaps += [number - last_heard[link] for link in links if link in last_heard]
        last_heard.update(dict.fromkeys(links, number))
    if len(gaps) < 2 * len(last_heard) or not gaps:
        return None
    cycle = round(float(np.median(gaps)))
    is_whole_cycle = (np.abs(np.array(gaps) - cycle) <= max(_JITTER * cycle, 1)) & (
        np.array(gaps) > 1
    )
    busy_share = np.mean([bool(links) for links in steps])
    if cycle < 2 or is_whole_cycle.mean() < _REGULAR or busy_share < _STAGGERED / cycle:
        return None
    sensors = np.mean([len({sensor for sensor, _ in links}) for links in steps])
    return Polling(cycle, float(sensors), float(np.mean([len(links) for links in steps])))
