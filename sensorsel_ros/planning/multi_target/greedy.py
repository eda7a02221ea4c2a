"""Add or remove activations one by one, or together where they share no target."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK
from sensorsel_ros.planning.minimum_energy.greedy import USELESS
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import repair
from sensorsel_ros.planning.search.scoring import JointScores

_NEARLY = 0.5  # of the best gain; a worse activation waits, as a better one may yet need its place
_TRIED = 64  # activations that are looked at in a round


def completed(problem: JointProblem, mask: Array, deadline: Deadline) -> Array:
    """Add the activations that lower the cost most, until the limits allow no more."""
    form, limits, mask, gains = problem.form, problem.limits, mask.copy(), np.zeros(mask.shape)
    while (able := limits.can_add(mask)).any():
        each = JointScores(form, slots_of(mask)).gains()
        sums = (stack.summed(stack.weights[:, None, None] * own) for stack, own in each)
        gains = sum(sums, -form.net_prices[:, :-1])
        if deadline.passed or gains[able].max() <= 0:
            return round_scores(limits, mask + 0.5 * gains / (np.abs(gains).max() or 1.0))
        _add_best(problem, mask, np.where(able, gains, 0.0))
    return repair(limits, mask, gains)


def filled(problem: JointProblem, mask: Array, energy: Array, deadline: Deadline) -> Array:
    """Mend the steps in order, each by what removes most of the excesses for its energy."""
    form, most, mask = problem.position_form, SLACK * problem.most_variances, mask.copy()
    for end in range(1, form.steps + 1):
        stacks = tuple(stack.until(end) for stack in form.stacks)
        until = replace(form, stacks=stacks, net_prices=form.net_prices[:end])
        while ((traces := until.traces(slots_of(mask[:end]))[:, -1]) > most).any():
            worth = np.zeros(mask.shape)
            for stack, gains in JointScores(until, slots_of(mask[:end])).gains():
                own, limit = traces[stack.targets, None, None], most[stack.targets, None, None]
                useful = (gains > USELESS * own) & (own > limit)
                # Among those that suffice, the cheapest; and among equals, the best.
                shares = useful * (gains.clip(0, (own - limit).clip(0)) + 1e-9 * gains) / limit
                worth[:end] += stack.summed(stack.weights[:, None, None] * shares)
            worth *= problem.limits.can_add(mask) / energy
            if not worth.any():
                break
            _add_best(problem, mask, worth, traces > most, is_late=deadline.passed)
    return mask


def pruned(problem: JointProblem, mask: Array, energy: Array, deadline: Deadline) -> Array:
    """Take out activations while no target goes over its limit, or further over it."""
    form, limits, mask = problem.position_form, problem.limits, mask.copy()
    allowed = SLACK * np.maximum(form.traces(slots_of(mask)), problem.most_variances[:, None])
    places = np.flatnonzero(mask)
    places = places[np.argsort(-energy[places % len(energy)], kind="stable")].tolist()
    while places and not deadline.passed:
        tried, trials = places[:_TRIED], np.repeat(mask[None], len(places[:_TRIED]), axis=0)
        trials.reshape(len(tried), -1)[range(len(tried)), tried] = False
        holds = (form.traces(slots_of(trials)) <= allowed).all(axis=(1, 2))
        spare = np.array(tried)[holds].tolist()
        leaving = _apart(problem, spare)
        for place in leaving:
            mask.flat[place] = False
            mask.flat[place] = not limits.admits(mask) and limits.rows is not None
        places = [place for place in spare if place not in leaving] + places[_TRIED:]
    return mask


def _add_best(
    problem: JointProblem,
    mask: Array,
    gains: Array,
    wanting: Array | None = None,
    *,
    is_late: bool = False,
) -> None:
    """Wake the best activation, and nearly as good ones for other targets; when late, for any."""
    best = np.argsort(-gains, axis=None, kind="stable")[: 1 + mask.sum() if is_late else _TRIED]
    places = best[gains.flat[best] > _NEARLY * gains.max()].tolist()
    for number, place in enumerate(places if is_late else _apart(problem, places, wanting)):
        mask.flat[place] = not number or problem.limits.can_add(mask).flat[place]


def _apart(problem: JointProblem, places: Iterable[int], wanting: Array | None = None) -> list[int]:
    """Return those activations, by flat index, that share no (wanting) target with one before."""
    views, chosen, taken = problem.views, [], set[int]()
    for place in places:
        sensor = place % len(problem.ids)
        seen = views.indices[views.indptr[sensor] : views.indptr[sensor + 1]]
        own = set((seen if wanting is None else seen[wanting[seen]]).tolist())
        if taken.isdisjoint(own):
            chosen.append(place)
            taken |= own
    return chosen
