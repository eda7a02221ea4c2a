"""Local search: construct a schedule greedily, and descend from it to a local optimum.

`moves.py` proposes moves by their estimated change in cost, and the best are evaluated exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import mask_of, slots_of
from sensorsel_ros.planning.problem.joint_form import JointForm
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.rounding import (
    nearest_feasible,
    remember_feasible,
    round_scores,
)
from sensorsel_ros.planning.search.moves import Move, Neighbourhood
from sensorsel_ros.planning.search.scoring import Form, scores_at

# Sensors shortlisted per step: at first, and once those give no improvement.
_SHORT_LIST = 12
_LONG_LIST = 120
_MAX_ROUNDS = 200  # of a descent; a backstop, as it ends at a local optimum
_SECONDS_PER_SWAP = 7e-7  # a rough guess, to tell whether even one round fits a time limit
# With fewer moves that serve different targets, combining overlapping ones gains more.
_MIN_INDEPENDENT_MOVES = 6
# Sensors per step. With more, the long list and the pair moves find next to nothing.
_MAX_THOROUGH_COUNT = 6
# Changes in cost below these shares of it are rounding error: when evaluated, and when estimated.
_COST_TOLERANCE = 1e-12
_ESTIMATE_TOLERANCE = 1e-10
# The best single moves that are evaluated exactly, as each costs a run of the filter. Fewer will
# do beside combinations of independent moves.
_SINGLE_TRIALS = 12
_SINGLE_TRIALS_BESIDE_INDEPENDENT = 3


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible schedule and its cost."""

    mask: Array
    cost: float


def better(first: Candidate, second: Candidate) -> Candidate:
    """Return the cheaper schedule, or the first if they are equal but for rounding."""
    is_cheaper = second.cost < first.cost - _COST_TOLERANCE * abs(first.cost)
    return second if is_cheaper else first


def evaluated(form: Form, mask: Array) -> Candidate:
    return Candidate(mask, float(form.costs(slots_of(mask))))


def construct(form: Form, limits: Limits, deadline: Deadline) -> Array:
    """Return a feasible schedule, filling all steps side by side by greatest marginal gain.

    Each round adds about half as many sensors as a step has, and then updates the gains. When time
    runs out, all the rest are added at once.
    """
    mask = np.zeros(limits.shape, dtype=bool)
    gains = scores_at(form, slots_of(mask)).marginal_gains()
    if limits.counts is None:
        # Sensors that gain nothing wake too.
        return round_scores(limits, gains + 1e-9 * gains.max())
    rounds = deadline.rounds(mask.size)
    while (missing := limits.counts - mask.sum(axis=1)).any():
        count_before = mask.sum()
        is_late = next(rounds, None) is None
        batch = missing if is_late else np.minimum(missing, 1 + mask.sum(axis=1) // 2)
        is_open = limits.open_for(mask)
        for step in np.flatnonzero(batch)[::-1]:
            ranked = np.where(is_open[step], -gains[step], np.inf)
            chosen = np.argpartition(ranked, batch[step] - 1)[: batch[step]]
            chosen = chosen[is_open[step, chosen]]
            mask[step, chosen] = True
            is_open[:, chosen] = Limits(None, limits.caps[:, chosen]).open_for(mask[:, chosen])
        if mask.sum() == count_before:
            break
        if not is_late:
            gains = scores_at(form, slots_of(mask)).marginal_gains()
    return repair(limits, mask, gains)


def repair(limits: Limits, mask: Array, gains: Array) -> Array:
    """Return the mask if it is feasible, else the nearest that is, breaking ties by the gains."""
    if limits.admits(mask):
        return remember_feasible(limits, mask)
    return nearest_feasible(limits, mask + 0.5 * gains / (np.abs(gains).max() or 1.0))


def descend(
    form: Form,
    limits: Limits,
    mask: Array,
    deadline: Deadline,
    *,
    moves: int = _MAX_ROUNDS,
    thorough: bool = True,
    enough: float = 0.0,
    log: Callable[[Array], None] | None = None,
) -> Candidate:
    """Improve a feasible schedule by local search, for at most `moves` rounds.

    It stops when no move helps, or when a round saves less than the share `enough` of the cost. If
    the short list of sensors gives nothing, a `thorough` descent tries a long one, and then pair
    moves. Each round's schedule is passed to `log`.
    """
    best = None
    depth = _SHORT_LIST
    counts = mask.sum(axis=1).tolist()
    thorough = thorough and max(counts) <= _MAX_THOROUGH_COUNT
    swaps = sum(counts) * min(form.empty_slot, sum(counts) + len(mask) * _SHORT_LIST)
    if swaps * _SECONDS_PER_SWAP >= deadline.left:
        moves = 0
    for _ in deadline.rounds(moves):
        members = slots_of(mask, spare=1 if limits.counts is None else 0)
        neighbourhood = Neighbourhood(form, limits, members, depth)
        best = best or Candidate(mask, neighbourhood.cost)
        improved = _best_after_moves(form, limits, members, neighbourhood.moves(), best)
        is_widest = depth == _LONG_LIST or len(neighbourhood.pool) > form.empty_slot
        if improved is best and thorough and is_widest and not deadline.passed:
            improved = _best_after_moves(form, limits, members, neighbourhood.pairs(), best)
        if improved is best:
            if is_widest or not thorough:
                break
            depth = _LONG_LIST
        is_done = best.cost - improved.cost < enough * abs(best.cost)
        best = improved
        mask = best.mask
        if log is not None:
            log(mask)
        if is_done:
            break
    return best or evaluated(form, mask)


def _best_after_moves(
    form: Form, limits: Limits, members: Array, moves: list[Move], current: Candidate
) -> Candidate:
    """Evaluate the best moves exactly, alone and combined. Returns `current` if none improves."""
    threshold = -_ESTIMATE_TOLERANCE * abs(current.cost)
    moves = sorted(move for move in moves if move[0] < threshold)
    if not moves:
        return current

    # One flat schedule for each move, (moves, N k).
    trials = np.repeat(members.reshape(1, -1), len(moves), axis=0)
    rows = [row for row, (_, slots, _) in enumerate(moves) for _ in slots]
    columns = [slot for _, slots, _ in moves for slot in slots]
    trials[rows, columns] = [sensor for _, _, sensors in moves for sensor in sensors]
    feasible = np.flatnonzero(limits.admits_slots(trials.reshape(-1, *members.shape)))
    if not len(feasible):
        return current
    moves = [moves[index] for index in feasible]

    combined = trials[:0]
    if isinstance(form, JointForm):
        combined = _combine_independent_moves(form, members, moves)
    if len(combined):
        trials = trials[feasible[:_SINGLE_TRIALS_BESIDE_INDEPENDENT]]
    else:
        trials = trials[feasible[:_SINGLE_TRIALS]]
        combined = _combine_disjoint_moves(members, moves)
    if len(combined):
        if limits.rows or limits.most is not None:  # Disjoint moves can break only these together.
            combined = combined[limits.admits_slots(combined.reshape(-1, *members.shape))]
        trials = np.concatenate([trials, combined])

    trials = trials.reshape(-1, *members.shape)
    costs = np.fmin(form.costs(trials), np.inf)  # NaN becomes infinity.
    best = int(costs.argmin())
    return better(current, Candidate(mask_of(trials[best], form.empty_slot), float(costs[best])))


def _combine_disjoint_moves(members: Array, moves: list[Move]) -> Array:
    """Return flat schedules that apply ever more of the moves that share no slot or newcomer."""
    trial = members.ravel().tolist()
    schedules = []
    changed_slots: set[int] = set()
    joined_sensors: set[int] = set()
    for _, slots, sensors in moves:
        if changed_slots.isdisjoint(slots) and joined_sensors.isdisjoint(sensors):
            changed_slots.update(slots)
            joined_sensors.update(sensors)
            for slot, sensor in zip(slots, sensors, strict=True):
                trial[slot] = sensor
            schedules.append(trial.copy())
    if len(schedules) < 2:
        return np.zeros((0, members.size), dtype=int)
    # Up to eight of them, spaced geometrically from two moves to all.
    last = len(schedules) - 1
    chosen = sorted({round(last ** (power / 7)) for power in range(8)})
    return np.array([schedules[index] for index in chosen])


def _combine_independent_moves(form: JointForm, members: Array, moves: list[Move]) -> Array:
    """Return flat schedules with a quarter, half and all of the moves that share no target.

    The best moves all help the same few targets, so their gains would not add up. If few moves are
    independent, as when every sensor sees every target, no schedule is returned.
    """
    occupants = members.ravel().tolist()
    slots_per_step = members.shape[1]
    trial = occupants.copy()
    schedules = []
    changed_slots: set[int] = set()
    joined_sensors: set[int] = set()
    # By step, the targets that have gained a sensor, and those that have lost one.
    gaining = [set[int]() for _ in members]
    losing = [set[int]() for _ in members]
    for _, slots, sensors in moves:
        claims = [(changed_slots, slots), (joined_sensors, sensors)]  # (taken, wanted)
        for slot, sensor in zip(slots, sensors, strict=True):
            step = slot // slots_per_step
            claims.append((gaining[step], form.seen_by[sensor]))
            claims.append((losing[step], form.seen_by[occupants[slot]]))
        if all(taken.isdisjoint(wanted) for taken, wanted in claims):
            for taken, wanted in claims:
                taken.update(wanted)
            for slot, sensor in zip(slots, sensors, strict=True):
                trial[slot] = sensor
            schedules.append(trial.copy())

    count = len(schedules)
    chosen = []
    if count >= _MIN_INDEPENDENT_MOVES:
        chosen = [schedules[count // 4], schedules[count // 2], schedules[-1]]
    return np.array(chosen, dtype=int).reshape(-1, members.size)
