"""Local search on the true cost: construct a schedule, and descend from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.information_form import mask_of, slots_of
from sensorsel_ros.planning.problem.joint_form import JointForm
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.rounding import nearest_feasible, noted, round_scores
from sensorsel_ros.planning.search.moves import Move, Neighbourhood
from sensorsel_ros.planning.search.scoring import Form, scores_at

_NARROW, _WIDE = 12, 120  # sensors shortlisted per step
_MAX_MOVES = 200
_SECONDS_A_SWAP = 7e-7  # a rough guess, to tell whether even one round fits a time limit
_MANY_APART = 6  # moves; fewer gain less than those that overlap, tried more ways
_FEW = 6  # with more sensors a step, the wide shortlist and pair moves find next to nothing


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible schedule and its cost."""

    mask: Array
    cost: float


def better(one: Candidate, other: Candidate) -> Candidate:
    """Return the cheaper schedule, or the first if they are as good as equal."""
    return other if other.cost < one.cost - 1e-12 * abs(one.cost) else one


def evaluated(form: Form, mask: Array) -> Candidate:
    return Candidate(mask, float(form.costs(slots_of(mask))))


def construct(form: Form, limits: Limits, deadline: Deadline) -> Array:
    """Return a feasible schedule, filling all steps side by side by greatest marginal gain."""
    mask = np.zeros(limits.shape, dtype=bool)
    gains = scores_at(form, slots_of(mask)).marginal_gains()
    if limits.counts is None:
        return round_scores(limits, gains + 1e-9 * gains.max())
    rounds = deadline.rounds(mask.size)
    while (wanted := limits.counts - mask.sum(axis=1)).any():
        before, is_late = mask.sum(), next(rounds, None) is None
        batch = wanted if is_late else np.minimum(wanted, 1 + mask.sum(axis=1) // 2)
        free = limits.open_for(mask)
        for step in np.flatnonzero(batch)[::-1]:
            ranked = np.where(free[step], -gains[step], np.inf)
            chosen = np.argpartition(ranked, batch[step] - 1)[: batch[step]]
            chosen = chosen[free[step, chosen]]
            mask[step, chosen] = True
            free[:, chosen] = Limits(None, limits.caps[:, chosen]).open_for(mask[:, chosen])
        if mask.sum() == before:
            break
        if not is_late:
            gains = scores_at(form, slots_of(mask)).marginal_gains()
    return repair(limits, mask, gains)


def repair(limits: Limits, mask: Array, gains: Array) -> Array:
    """Return the mask if it is feasible, else the nearest that is, breaking ties by the gains."""
    if limits.admits(mask):
        return noted(limits, mask)
    return nearest_feasible(limits, mask + 0.5 * gains / (np.abs(gains).max() or 1.0))


def descend(
    form: Form,
    limits: Limits,
    mask: Array,
    deadline: Deadline,
    *,
    moves: int = _MAX_MOVES,
    thorough: bool = True,
    enough: float = 0.0,
    log: Callable[[Array], None] | None = None,
) -> Candidate:
    """Improve a feasible schedule until no move helps, or a round saves under `enough` of its cost.

    When the narrow shortlist gives nothing, a `thorough` descent tries a wide one and pair moves.
    Each round's schedule is passed to `log`.
    """
    best, depth = None, _NARROW
    sizes = mask.sum(axis=1).tolist()
    thorough = thorough and max(sizes) <= _FEW
    swaps = sum(sizes) * min(form.nobody, sum(sizes) + len(mask) * _NARROW)
    for _ in deadline.rounds(moves if swaps * _SECONDS_A_SWAP < deadline.left else 0):
        members = slots_of(mask, spare=limits.counts is None)
        near = Neighbourhood(form, limits, members, depth)
        best = best or Candidate(mask, near.cost)
        found = _best_of(form, limits, members, near.moves(), best)
        is_widest = depth == _WIDE or len(near.pool) > form.nobody
        if found is best and thorough and is_widest and not deadline.passed:
            found = _best_of(form, limits, members, near.pairs(), best)
        if found is best:
            if is_widest or not thorough:
                break
            depth = _WIDE
        is_done = best.cost - found.cost < enough * abs(best.cost)
        best, mask = found, found.mask
        if log is not None:
            log(mask)
        if is_done:
            break
    return best or evaluated(form, mask)


def _best_of(
    form: Form, limits: Limits, members: Array, moves: list[Move], current: Candidate
) -> Candidate:
    """Score the best moves exactly, alone and several at a time."""
    moves = sorted(move for move in moves if move[0] < -1e-10 * abs(current.cost))
    if not moves:
        return current
    trials = np.repeat(members.reshape(1, -1), len(moves), axis=0)
    rows = [row for row, (_, slots, _) in enumerate(moves) for _ in slots]
    columns = [slot for _, slots, _ in moves for slot in slots]
    trials[rows, columns] = [sensor for _, _, sensors in moves for sensor in sensors]
    feasible = np.flatnonzero(limits.admits_slots(trials.reshape(-1, *members.shape)))
    if not len(feasible):
        return current
    moves = [moves[place] for place in feasible]
    together = _apart(form, members, moves) if isinstance(form, JointForm) else trials[:0]
    trials = trials[feasible[: 3 if len(together) else 12]]
    if not len(together):
        together = _combined(members, moves)
    if len(together):
        if limits.rows or limits.most is not None:
            together = together[limits.admits_slots(together.reshape(-1, *members.shape))]
        trials = np.concatenate([trials, together])
    trials = trials.reshape(-1, *members.shape)
    costs = np.fmin(form.costs(trials), np.inf)  # NaN is no best.
    best = int(costs.argmin())
    return better(current, Candidate(mask_of(trials[best], form.nobody), float(costs[best])))


def _combined(members: Array, moves: list[Move]) -> Array:
    """Return schedules that apply ever more of the moves that share no slot and no newcomer."""
    trial = members.ravel().tolist()
    results = []
    changed: set[int] = set()
    joined: set[int] = set()
    for _, slots, sensors in moves:
        if changed.isdisjoint(slots) and joined.isdisjoint(sensors):
            changed.update(slots)
            joined.update(sensors)
            for slot, sensor in zip(slots, sensors, strict=True):
                trial[slot] = sensor
            results.append(trial.copy())
    if len(results) < 2:
        return np.zeros((0, members.size), dtype=int)
    return np.array(
        [results[n] for n in sorted({round((len(results) - 1) ** (k / 7)) for k in range(8)})]
    )


def _apart(form: JointForm, members: Array, moves: list[Move]) -> Array:
    """Return schedules with a quarter, half and all of the moves that serve different targets.

    The best moves all help the neediest targets, and would not add up. Where few moves are apart,
    as when every sensor sees every target, none is returned.
    """
    before, width = members.ravel().tolist(), members.shape[1]
    trial, results = before.copy(), []
    changed, joined = set[int](), set[int]()
    gaining, losing = ([set[int]() for _ in members] for _ in range(2))  # targets, by step
    for _, slots, sensors in moves:
        claims = [(changed, slots), (joined, sensors)]
        for slot, sensor in zip(slots, sensors, strict=True):
            claims.append((gaining[slot // width], form.seen_by[sensor]))
            claims.append((losing[slot // width], form.seen_by[before[slot]]))
        if all(taken.isdisjoint(wanted) for taken, wanted in claims):
            for taken, wanted in claims:
                taken.update(wanted)
            for slot, sensor in zip(slots, sensors, strict=True):
                trial[slot] = sensor
            results.append(trial.copy())
    count = len(results)
    chosen = [results[n] for n in (count // 4, count // 2, -1)] if count >= _MANY_APART else []
    return np.array(chosen, dtype=int).reshape(-1, members.size)
