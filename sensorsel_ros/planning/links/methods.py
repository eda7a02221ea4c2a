"""The ways to fill a step's slots: by gain, or in turn as firmware does."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.links.needs import Needs, without_limits
from sensorsel_ros.planning.links.schedule import LinkSchedule

_NEARLY = 0.7
"""Of a round's best gain. A target with less waits, as another's second slot may be worth more.

Rounds share their array calls among the targets. Taking one slot a round plans no better.
"""
_RING = 8  # nearest sensors, that `round_robin` goes round
_FIX = 4  # nearest sensors, that `nearest` asks at once, as DWM1001's firmware does

Wanted = Callable[[], Array]
"""Tells which targets, (K,), want a slot, given those that have been planned."""

Method = Callable[[LinkSchedule, Wanted], None]


def method_for(name: str, random: Generator) -> Method:
    methods: dict[str, Method] = {
        **dict.fromkeys(("auto", "search", "greedy"), by_gain),
        "round_robin": _round_robin,
        "nearest": _nearest,
        "random": partial(_at_random, random),
    }
    if name not in methods:
        raise InputError(f"method {name} cannot plan links; use one of: {', '.join(methods)}, all")
    return methods[name]


def fill_step(schedule: LinkSchedule, method: Method) -> None:
    """Serve the targets whose `max_error` calls for it, and give the rest to those without one."""
    if np.isfinite(schedule.problem.most_variances).any():
        method(schedule, Needs(schedule).now)
    method(schedule, partial(without_limits, schedule))


def by_gain(schedule: LinkSchedule, wanted: Wanted) -> None:
    """Take the slots that gain most. Under limits, a gain counts as a share of the limit."""
    owners = schedule.candidates.owners
    most = schedule.problem.most_variances
    weights = (schedule.problem.targets.weights / np.where(np.isfinite(most), most, 1))[
        owners.index
    ]
    while schedule.room and (is_wanted := wanted()).any():
        scores = weights * schedule.gains(is_wanted)
        if not (top := scores.max()) > 0:
            return
        good = np.flatnonzero(scores >= _NEARLY * top)
        schedule.take(_first_of_each(schedule, good[np.argsort(-scores[good], kind="stable")]))


def _first_of_each(schedule: LinkSchedule, ordered: Array) -> Array:
    """Return each target's first among some candidates, in their order."""
    _, places = np.unique(schedule.candidates.owners.index[ordered], return_index=True)
    return ordered[np.sort(places)]


def _round_robin(schedule: LinkSchedule, wanted: Wanted) -> None:
    """The targets take turns, each with the next of its nearest sensors."""
    owners = schedule.candidates.owners
    ranks, counts = _by_distance(schedule)
    rings = np.clip(counts, 1, _RING)[owners.index]
    while schedule.room:
        turns = (schedule.channel.used + schedule.planned)[owners.index]
        able = np.flatnonzero(schedule.usable(wanted()) & (ranks < rings))
        if not len(able):
            return
        ahead = (ranks - turns) % rings
        order = np.lexsort((ahead[able], _queue(schedule)[owners.index[able]]))
        schedule.take(_first_of_each(schedule, able[order]))


def _nearest(schedule: LinkSchedule, wanted: Wanted) -> None:
    """The targets take turns, each with its nearest sensors at once."""
    owners = schedule.candidates.owners
    ranks, counts = _by_distance(schedule)
    is_near = ranks < counts[owners.index]
    is_able = owners.most(schedule.usable(wanted()) & is_near)
    queue = np.argsort(_queue(schedule))
    needed = np.minimum(counts, min(_FIX, schedule.channel.slots)) * is_able  # slots, (K,)
    has_turn = np.zeros(len(owners), dtype=bool)
    has_turn[queue] = is_able[queue] & (needed[queue].cumsum() <= schedule.room)
    while schedule.room:
        able = np.flatnonzero(schedule.usable(has_turn & (schedule.served < _FIX)) & is_near)
        if not len(able):
            return
        schedule.take(_first_of_each(schedule, able[np.argsort(ranks[able], kind="stable")]))


def _at_random(random: Generator, schedule: LinkSchedule, wanted: Wanted) -> None:
    is_near = np.isfinite(schedule.candidates.distances)
    while schedule.room and len(able := np.flatnonzero(schedule.usable(wanted()) & is_near)):
        schedule.take(_first_of_each(schedule, random.permutation(able)[: schedule.room]))


def _by_distance(schedule: LinkSchedule) -> tuple[Array, Array]:
    """Return each candidate's rank within its target's, (C,), and how many reach each, (K,)."""
    owners, _, _, distances = schedule.candidates
    ranks = np.zeros(len(distances), dtype=int)
    ranks[np.lexsort((distances, owners.index))] = owners.places
    return ranks, owners.total(np.isfinite(distances).astype(int))


def _queue(schedule: LinkSchedule) -> Array:
    """Return each target's place in the queue, (K,). The one that has waited longest is first."""
    order = np.lexsort((schedule.channel.used + schedule.planned, -schedule.waited))
    return np.argsort(order)
