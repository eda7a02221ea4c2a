"""The least of the objective plus a price for each activation."""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.methods.search import search
from sensorsel_ros.planning.minimum_energy.pairs import with_pairs_tried
from sensorsel_ros.planning.problem.information_form import slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline, Options, Solution
from sensorsel_ros.planning.problem.problem import Problem, SingleProblem
from sensorsel_ros.planning.problem.rounding import round_scores
from sensorsel_ros.planning.search.local_search import Candidate, construct

METHODS = ("auto", "search", "exact")
_SETTLING = 40  # steps, or activations if those are rarer, in which a covariance settles
_LONGEST = 400  # steps that are worked through for that


def solve(problem: SingleProblem, options: Options) -> Solution:
    limits = problem.limits
    start = round_scores(limits, -np.ones(limits.shape)) if options.start is None else options.start

    def search_from(mask: Array) -> Candidate:
        return search(problem, replace(options, start=mask, in_loop=True))

    return Solution(with_pairs_tried(problem, search_from(start), search_from).mask)


def shadow_price(problem: Problem, per_step: float, dims: int) -> float:
    """Return about what the last activation gains, if so many are made a step for good.

    All targets are taken to be like the best watched one, and to share the activations evenly.
    """
    targets = problem.targets
    if not targets:
        return 0.0
    owners = targets.owners
    best = owners.most(targets.chances)
    shares = targets.chances / owners.each(np.where(best > 0, best, 1.0))
    seen = np.bincount(targets.sensors, shares, len(problem.ids))
    served = float(seen @ seen / seen.sum()) if seen.any() else 1.0  # targets an activation
    typical = problem.alone(int(owners.total(targets.chances).argmax()))
    typical = replace(typical, prices=None)
    weight = float(targets.weights.mean())
    return served * weight * _marginal_gain(typical, per_step * served / len(targets), dims)


def _marginal_gain(problem: SingleProblem, per_step: float, dims: int) -> float:
    """Run the filter to its steady state with that share of a good schedule's mean information J.

    One more activation a step then gains tr(slope J) over their number.
    """
    form = problem.information_form(most=0)
    count = max(int(np.ceil(per_step)), dims + 1)  # enough to see every axis
    free = Limits(None, np.where(problem.limits.caps[[-1] * form.steps] > 0, form.steps, 0))
    mask = construct(form, free.with_counts(np.full(form.steps, count)), Deadline())
    each = form.gains(slots_of(mask)).sum(axis=0) / max(mask.sum(), 1)
    covariance = form.covariance
    for _ in range(min(int(_SETTLING / min(per_step, 1)), _LONGEST)):
        covariance = form.predicted(0, form.updated(0, covariance, per_step * each)[0])
    gains = np.repeat(per_step * each[None], form.steps, axis=0)
    return float((form.slopes(gains, 0, covariance)[1][0] * each).sum())
