"""Make the problem of several targets, and that of any scenario from its priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.model.corrections import corrected
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.build import (
    accuracy_of,
    as_planned,
    common_fields,
    prior_problem,
    problem_of,
)
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.joint import JointProblem
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.sensing import quickest
from sensorsel_ros.planning.problem.single import Part, SingleProblem
from sensorsel_ros.planning.problem.surrogates import information_scores
from sensorsel_ros.planning.problem.undetected import expected_detections, missed_target_cost
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.intensity_grid import Grid

_IN_VIEW = 0.01  # A sensor less likely to see a target in any step is no part of its problem.
_MOST_DRIFT = 16  # values a target; the cost of planning grows with the cube of its states
_USED = 3.0  # times its score, for a sensor used lately: taken for white, it would never rest


@dataclass(frozen=True, eq=False)
class PlannedTarget:
    """A target to plan for."""

    name: str
    network: Network  # with its own figures
    first: Track  # predicted for the first step
    weight: float
    max_error: float | None  # its own
    detection: Array  # (L,), the chance of a reading from a sensor that has it in view


def make_problem(scenario: Scenario) -> Problem:
    """Return the problem of steps 1 to N, from the scenario's priors and full batteries.

    With `targets` it is that of all the named ones, and of finding those that are unlabelled.
    """
    if scenario.selection.lifetime:  # It is kept step by step, by the running selector.
        scenario = scenario.with_selection(lifetime=None)
    if (targets := scenario.targets) is None:
        return prior_problem(scenario)
    network, detection = scenario.network, scenario.catalogue.detection
    planned = []
    for one in (target for target in targets.listed if not target.is_pattern):
        alone = scenario.for_target(one)
        own = corrected(alone.network, one.corrections)
        first = prior_track(alone, 0).predicted(own, scenario.motion.period)
        planned.append(PlannedTarget(one.id, own, first, one.weight, one.max_error, detection))
    problem = joint_problem(scenario, planned, Ledger(scenario))
    if planned:
        return problem
    grid = Grid(scenario)
    intensity = grid.anywhere(targets.count)
    found = expected_detections(grid, intensity, network, problem.limits, detection)
    worth = missed_target_cost(scenario)
    return replace(problem, rewards=worth * found, undetected_cost=worth * targets.count)


def joint_problem(
    scenario: Scenario, planned: Sequence[PlannedTarget], ledger: Ledger
) -> JointProblem:
    """Return the problem of some targets, with no reward for finding others."""
    common, settings = common_fields(scenario, ledger), scenario.selection
    parts = tuple(_part(scenario, target, common) for target in planned)
    if settings.limits_each_target and scenario.targets and not settings.max_error:
        loosest = max(target.max_error or 0.0 for target in scenario.targets.listed)
        common["accuracy"] = accuracy_of(scenario, loosest)
    limits = common["limits"]
    ranks = _ranks(parts, limits, common["activations"])
    return JointProblem(**common, parts=parts, distances=ranks, rewards=np.zeros(limits.shape))


def _part(scenario: Scenario, target: PlannedTarget, common: dict[str, Any]) -> Part:
    network = target.network
    chances = _view_chances(network, target.first, scenario.selection.horizon)
    sensors = np.flatnonzero((chances.max(axis=0) > _IN_VIEW) & (target.detection > 0))
    sensors = sensors if len(sensors) else np.zeros(1, dtype=int)  # An empty problem has no shape.
    first, detection = target.first, target.detection[sensors]
    if first.drifting:
        kept = tuple(np.intersect1d(first.drifting, sensors).tolist())
        # The selector's mixture is of the target's states alone, so it stays as it is.
        first = replace(
            replace(first, mixture=None).with_drift_of(network, kept), mixture=first.mixture
        )
    sensing = quickest(network, first, len(chances), sensors, chances[:, sensors])
    sensing = as_planned(network, first, sensing, detection)
    own = {
        "ids": tuple(map(scenario.sensor_ids.__getitem__, sensors.tolist())),
        "limits": Limits(None, common["limits"].caps[:, sensors]),
        "accuracy": accuracy_of(scenario, target.max_error or scenario.selection.max_error),
    }
    problem = _with_less_drift(
        problem_of(scenario, network.motion, first, sensing, {**common, **own})
    )
    return Part(target.name, target.weight, sensors, chances[0, sensors] * detection, problem)


def _view_chances(network: Network, first: Track, horizon: int) -> Array:
    """Return the chance that each sensor has the target in view at each step, (N, L)."""
    motion, catalogue = network.motion, network.catalogue
    chances = np.full((horizon, len(catalogue)), float(not catalogue.is_limited))
    if not catalogue.is_limited:
        return chances
    belief, size, places = first.components, motion.size, motion.position
    picks, noises = _ahead(motion, horizon)
    points = motion.point(belief.means[:, :size] @ transpose(picks))  # (N, components, 3)
    rows = picks[:, None, places]
    variances = ((rows @ belief.covariances[:, :size, :size]) * rows).sum(axis=(2, 3))
    deviations = np.sqrt((variances + noises[:, None, places, places].sum(axis=2)) / len(places))
    reach = np.abs(points - points[0, 0]).sum(axis=-1).max() + 3 * deviations.max()
    apart = np.abs(network.positions - points[0, 0]).max(axis=1)  # at most the distance
    near = np.flatnonzero(~(apart > catalogue.max_range + reach))
    each = network.sees(points[:, :, None], near, deviations[..., None])
    chances[:, near] = belief.weights @ each
    return chances


@lru_cache(maxsize=64)
def _ahead(motion: Motion, horizon: int) -> tuple[Array, Array]:
    """Return F and Q from the first step to each, (N, n, n)."""
    transitions, noises = zip(
        *(motion.over(n * motion.period) for n in range(horizon)), strict=True
    )
    return np.array(transitions), np.array(noises)


def _with_less_drift(problem: SingleProblem) -> SingleProblem:
    """Return the problem in which all but the most informative sensors' drift is white noise."""
    drift, size = problem.drift, len(problem.state_weights)
    if drift is None:
        return problem
    width = drift.variance.shape[1]
    scores = information_scores(problem).max(axis=0) * drift.variance.any(axis=1)
    scores[list(drift.tracked)] *= _USED
    is_white = np.ones(len(scores), dtype=bool)
    is_white[np.argsort(-scores)[: _MOST_DRIFT // width]] = False
    carried = np.repeat(~is_white[list(drift.tracked)], width)
    states = np.flatnonzero(np.append(np.ones(size), carried))
    return replace(
        problem,
        covariance=problem.covariance[np.ix_(states, states)],
        noise=problem.noise + drift.as_white * is_white[:, None, None],
        drift=replace(
            drift,
            variance=drift.variance * ~is_white[:, None],
            tracked=tuple(sensor for sensor in drift.tracked if not is_white[sensor]),
        ),
    )


def _ranks(parts: Sequence[Part], limits: Limits, activations: int) -> Array:
    """Return each sensor's best rank by distance to a target, (N, L). Targets take turns first."""
    ranks = np.full(limits.shape, np.nan)
    counts = np.ones(len(ranks), dtype=int) if limits.counts is None else limits.counts
    before = (activations + counts.cumsum() - counts)[:, None]
    for number, part in enumerate(parts):
        is_far = part.chances <= part.chances.max() / 2
        own = np.where(is_far, np.nan, part.problem.distances).argsort(axis=1).argsort(axis=1)
        turn = (number - before) % len(parts) / len(parts)
        ranks[:, part.sensors] = np.fmin(ranks[:, part.sensors], own + turn)
    return ranks
