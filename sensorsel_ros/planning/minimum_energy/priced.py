"""Minimise the objective plus a price for each activation, and estimate a suitable price."""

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
"""The methods that can plan with prices. They all do so by local search."""

_SETTLING_STEPS = 40  # for a covariance to settle; or so many activations, if those are rarer
_MAX_SETTLING_STEPS = 400  # which bounds the time where activations are very rare


def solve(problem: SingleProblem, options: Options) -> Solution:
    """Search from the last plan, or else from only the activations that constraints demand."""
    start = options.start
    if start is None:
        start = round_scores(problem.limits, -np.ones(problem.limits.shape))

    def search_from(mask: Array) -> Candidate:
        return search(problem, replace(options, start=mask, in_loop=True))

    return Solution(with_pairs_tried(problem, search_from(start), search_from).mask)


def shadow_price(problem: Problem, per_step: float, dims: int) -> float:
    """Estimate by how much one more activation lowers the cost, at a steady `per_step` of them.

    All targets are taken to be like the best covered one, and to share the activations evenly.
    `dims` is the number of axes of a position.
    """
    targets = problem.targets
    if not targets:
        return 0.0
    # A sensor's coverage is how many targets it sees, each relative to that target's best sensor.
    owners = targets.owners
    best_chances = owners.most(targets.chances)
    relative_chances = targets.chances / owners.each(np.where(best_chances > 0, best_chances, 1.0))
    coverage = np.bincount(targets.sensors, relative_chances, len(problem.ids))
    targets_per_activation = float(coverage @ coverage / coverage.sum()) if coverage.any() else 1.0

    best_covered = int(owners.total(targets.chances).argmax())
    typical = replace(problem.alone(best_covered), prices=None)
    gain = _marginal_gain(typical, per_step * targets_per_activation / len(targets), dims)
    return targets_per_activation * float(targets.weights.mean()) * gain


def _marginal_gain(problem: SingleProblem, per_step: float, dims: int) -> float:
    """Return the fall in one target's cost from one more activation, in the steady state.

    Let J be the mean information of an activation in a good schedule. The filter runs with
    `per_step` times J until it settles. The gain is then tr(slope J), with slope = -d cost / d J.
    """
    form = problem.information_form(most=0)  # Drift counts as white noise.
    count = max(int(np.ceil(per_step)), dims + 1)  # enough to see every axis
    may_wake = problem.limits.caps[-1] > 0
    caps = np.tile(np.where(may_wake, form.steps, 0), (form.steps, 1))
    limits = Limits(None, caps).with_counts(np.full(form.steps, count))
    mask = construct(form, limits, Deadline())
    activation_information = form.gains(slots_of(mask)).sum(axis=0) / max(mask.sum(), 1)
    step_information = per_step * activation_information

    covariance = form.covariance
    for _ in range(min(int(_SETTLING_STEPS / min(per_step, 1)), _MAX_SETTLING_STEPS)):
        posterior = form.updated(0, covariance, step_information)[0]
        covariance = form.predicted(0, posterior)
    slopes = form.slopes(np.repeat(step_information[None], form.steps, axis=0), 0, covariance)[1]
    return float((slopes[0] * activation_information).sum())
