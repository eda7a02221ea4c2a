"""The ways to fill a step's slots: by gain, or in turn as firmware does."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.planning.links.needs import Needs, without_limits
from sensorsel_ros.planning.links.schedule import LinkSchedule

_MIN_RELATIVE_GAIN = 0.7
"""Of a round's best gain. A target with less waits, as another's second slot may be worth more.

A round gives slots to many targets in the same array calls. One slot a round plans no better.
"""

_ROUND_ROBIN_SENSORS = 8  # the nearest ones, which `round_robin` cycles through
_SENSORS_PER_FIX = 4  # the nearest ones, which `nearest` asks at once, as DWM1001's firmware does

Wanted = Callable[[], Array]
"""Tells which targets, (K,), want a slot, given the slots that have been planned."""

Method = Callable[[LinkSchedule, Wanted], None]
"""Gives the free slots of the schedule's present step to targets that want one."""


def method_for(name: str, random: Generator) -> Method:
    """Return the method of that name. Raises InputError if it cannot plan links."""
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
    """Take the slots that gain most. Under `max_error`, a gain counts relative to the limit."""
    max_variances = schedule.problem.most_variances
    scales = np.where(np.isfinite(max_variances), max_variances, 1)
    weights = (schedule.problem.targets.weights / scales)[schedule.candidates.owners.index]
    while schedule.free_slots and (is_wanted := wanted()).any():
        scores = weights * schedule.gains(is_wanted)
        best_score = scores.max()
        if not best_score > 0:
            return
        good = np.flatnonzero(scores >= _MIN_RELATIVE_GAIN * best_score)
        best_first = good[np.argsort(-scores[good], kind="stable")]
        schedule.take(_first_per_target(schedule, best_first))


def _first_per_target(schedule: LinkSchedule, candidates: Array) -> Array:
    """Return each target's first among some candidates, keeping their order."""
    _, predicted_bank = np.unique(schedule.candidates.owners.index[candidates], return_index=True)
    return candidates[np.sort(predicted_bank)]


def _round_robin(schedule: LinkSchedule, wanted: Wanted) -> None:
    """The targets take turns, each with the next of its nearest sensors."""
    target_of = schedule.candidates.owners.index
    ranks, sensors_in_range = _distance_ranks(schedule)
    cycle_lengths = np.clip(sensors_in_range, 1, _ROUND_ROBIN_SENSORS)[target_of]
    while schedule.free_slots:
        usable = np.flatnonzero(schedule.usable(wanted()) & (ranks < cycle_lengths))
        if not len(usable):
            return
        turns_taken = (schedule.channel.used + schedule.planned)[target_of]
        turns_to_wait = (ranks - turns_taken) % cycle_lengths
        order = np.lexsort((turns_to_wait[usable], _queue_positions(schedule)[target_of[usable]]))
        schedule.take(_first_per_target(schedule, usable[order]))


def _nearest(schedule: LinkSchedule, wanted: Wanted) -> None:
    """The targets take turns, each with its nearest sensors at once."""
    owners = schedule.candidates.owners
    ranks, sensors_in_range = _distance_ranks(schedule)
    is_in_range = ranks < sensors_in_range[owners.index]

    # The targets at the head of the queue get a turn, as long as each one's whole fix fits.
    can_be_served = owners.most(schedule.usable(wanted()) & is_in_range)  # (K,)
    fix_sizes = np.minimum(sensors_in_range, min(_SENSORS_PER_FIX, schedule.channel.slots))
    slots_needed = np.where(can_be_served, fix_sizes, 0)
    queue = np.argsort(_queue_positions(schedule))
    has_turn = np.zeros(len(owners), dtype=bool)
    has_turn[queue] = can_be_served[queue] & (slots_needed[queue].cumsum() <= schedule.free_slots)

    while schedule.free_slots:
        is_wanted = has_turn & (schedule.served < _SENSORS_PER_FIX)
        usable = np.flatnonzero(schedule.usable(is_wanted) & is_in_range)
        if not len(usable):
            return
        nearest_first = usable[np.argsort(ranks[usable], kind="stable")]
        schedule.take(_first_per_target(schedule, nearest_first))


def _at_random(random: Generator, schedule: LinkSchedule, wanted: Wanted) -> None:
    is_in_range = np.isfinite(schedule.candidates.distances)
    while schedule.free_slots:
        usable = np.flatnonzero(schedule.usable(wanted()) & is_in_range)
        if not len(usable):
            return
        drawn = random.permutation(usable)[: schedule.free_slots]
        schedule.take(_first_per_target(schedule, drawn))


def _distance_ranks(schedule: LinkSchedule) -> tuple[Array, Array]:
    """Return each candidate's rank by distance to its target, (C,), and those in range, (K,)."""
    owners = schedule.candidates.owners
    distances = schedule.candidates.distances
    ranks = np.zeros(len(distances), dtype=int)
    ranks[np.lexsort((distances, owners.index))] = owners.places
    return ranks, owners.total(np.isfinite(distances).astype(int))


def _queue_positions(schedule: LinkSchedule) -> Array:
    """Return each target's position in the queue, (K,): by longest wait, then by fewest slots."""
    order = np.lexsort((schedule.channel.used + schedule.planned, -schedule.waited))
    return np.argsort(order)
