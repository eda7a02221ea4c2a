"""Make the problem of several targets, and that of any scenario from its priors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.model.corrections import corrected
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
from sensorsel_ros.planning.problem.problem import Part, Problem, SingleProblem
from sensorsel_ros.planning.problem.sensing import (
    Sensing,
    at_the_mean,
    is_narrow,
    motion_ahead,
    over_the_belief,
)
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
    found: dict[int, Part] = {}
    for numbers in grouped(target.network for target in planned).values():
        alike = [planned[number] for number in numbers]
        found.update((numbers[n], part) for n, part in _parts(scenario, alike, common))
    parts = tuple(found[number] for number in range(len(planned)))
    if settings.limits_each_target and scenario.targets and not settings.max_error:
        loosest = max(target.max_error or 0.0 for target in scenario.targets.listed)
        common["accuracy"] = accuracy_of(scenario, loosest)
    return JointProblem(**common, parts=parts, rewards=np.zeros(common["limits"].shape))


def _parts(
    scenario: Scenario, targets: Sequence[PlannedTarget], common: dict[str, Any]
) -> Iterator[tuple[int, Part]]:
    """Yield the problems of targets that share a network, each after its place among them."""
    network, settings = targets[0].network, scenario.selection
    chances = _view_chances(network, [target.first for target in targets], settings.horizon)
    detection = np.array([target.detection for target in targets])
    is_own = (chances.max(axis=0) > _IN_VIEW) & (detection > 0)
    is_own[:, 0] |= ~is_own.any(axis=1)  # An empty problem has no shape.
    firsts = [
        _with_own_drift(network, one.first, own) for one, own in zip(targets, is_own, strict=True)
    ]
    for numbers, sensing in _sensings(network, firsts, is_own, chances):
        pairs = numbers[sensing.owners.index], sensing.sensors
        sensing = as_planned(network, sensing, detection[pairs])
        heard = chances[0][pairs] * detection[pairs]
        is_near = heard > sensing.owners.each(sensing.owners.most(heard)) / 2
        ids = [*map(scenario.sensor_ids.__getitem__, sensing.sensors.tolist())]
        caps = common["limits"].caps[:, sensing.sensors]
        for owner, number in enumerate(numbers.tolist()):
            target, own = targets[number], sensing.owners.slices[owner]
            fields = common | {
                "ids": tuple(ids[own]),
                "limits": Limits(None, caps[:, own]),
                "accuracy": accuracy_of(
                    scenario, target.max_error or settings.max_error, target.first.hidden
                ),
            }
            problem = _with_less_drift(problem_of(scenario, network.motion, sensing, fields, owner))
            pair_figures = sensing.sensors[own], heard[own], is_near[own]
            yield number, Part(target.name, target.weight, *pair_figures, problem)


def _with_own_drift(network: Network, first: Track, is_own: Array) -> Track:
    if not first.drifting:
        return first
    kept = tuple(sensor for sensor in sorted(first.drifting) if is_own[sensor])
    # The selector's mixture is of the target's states alone, so it stays as it is.
    track = first.with_belief(first.mean, first.covariance).with_drift_of(network, kept)
    return track.with_belief(track.mean, track.covariance, first.mixture)


def _sensings(
    network: Network, firsts: Sequence[Track], is_own: Array, chances: Array
) -> Iterator[tuple[Array, Sensing]]:
    """Linearise the pairs `is_own`, (K, L), and yield them in groups, after the targets' places.

    Narrow beliefs go together. Wide ones, and any that silences bear on, go alone.
    """
    narrow = is_narrow(network, firsts, np.nonzero(is_own)[1], Owners(is_own.sum(axis=1)))
    is_lone = ~narrow | network.catalogue.has_falloff
    for numbers in filter(len, [np.flatnonzero(~is_lone), *np.argwhere(is_lone)]):
        index, sensors = np.nonzero(is_own[numbers])
        own, tracks = chances[:, numbers[index], sensors], [firsts[n] for n in numbers.tolist()]
        if narrow[numbers[0]]:
            owners = Owners(np.bincount(index))
            yield numbers, at_the_mean(network, tracks, len(chances), sensors, owners, own)
        else:
            sensing = over_the_belief(network, tracks[0], len(chances), sensors)
            yield numbers, replace(sensing, chances=own)


def _view_chances(network: Network, firsts: Sequence[Track], horizon: int) -> Array:
    """Return the chance that each sensor has each target in view at each step, (N, K, L)."""
    motion, catalogue = network.motion, network.catalogue
    shape, size, places = (len(firsts), len(catalogue)), motion.size, motion.position
    if not catalogue.is_limited:
        return np.ones((horizon, *shape))
    beliefs = [
        one.mixture or Mixture.single(one.mean[:size], one.covariance[:size, :size])
        for one in firsts
    ]
    every, owners = Mixture.joined(beliefs), Owners([*map(len, beliefs)])
    picks, noises = motion_ahead(motion, horizon)
    points = motion.point(every.means[:, :size] @ transpose(picks))  # (N, components, 3)
    rows = picks[:, None, places]
    variances = ((rows @ every.covariances[:, :size, :size]) * rows).sum(axis=(2, 3))
    deviations = np.sqrt((variances + noises[:, None, places, places].sum(axis=2)) / len(places))
    reach = np.abs(points - points[0]).sum(axis=2).max(axis=0) + 3 * deviations.max(axis=0)
    is_far = cdist(points[0], network.positions) > catalogue.max_range + reach[:, None]
    component, near = np.nonzero(~is_far)
    each = network.sees(points.take(component, 1), near, deviations.take(component, 1))
    cells = owners.index[component] * shape[1] + near
    sums = [np.bincount(cells, every.weights[component] * own, shape[0] * shape[1]) for own in each]
    return np.reshape(sums, (horizon, *shape))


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
