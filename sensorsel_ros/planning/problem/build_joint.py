"""Make the problem of several targets, and that of any scenario from its priors.

Each of K targets is paired with those of the L sensors that may see it. The pairs' readings are
linearised over the N steps of the horizon, into the `JointModel` that `joint.py` describes.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.drift import NO_SENSOR
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.track import prior_track
from sensorsel_ros.model.corrections import corrected
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.build import (
    accuracy_of,
    as_planned,
    common_fields,
    prior_problem,
)
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.joint import ChannelLimits, JointModel, JointProblem
from sensorsel_ros.planning.problem.pairing import Pairs, pairs_in_view
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.sensing import Sensing, at_the_mean, is_narrow, over_the_belief
from sensorsel_ros.planning.problem.targets import TargetTable
from sensorsel_ros.planning.problem.undetected import expected_detections, missed_target_cost
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.intensity_grid import Grid

_MOST_DRIFT = 16  # values a target; the cost of planning grows with the cube of its states
_TRACKED = 3.0
"""Times its score, for a sensor whose drift the filter holds, as it was read lately.

A plan that took that drift for white would think each new reading fresh, and keep the sensor awake.
"""


@dataclass(frozen=True, eq=False)
class PlannedTargets:
    """K targets to plan for."""

    names: Sequence[str]
    networks: Sequence[Network]  # with each one's own motion and parameters
    firsts: Bank  # predicted for the first step
    weights: Sequence[float] | Array
    max_errors: Sequence[float | None]  # each one's own, if it has one
    detections: Mapping[int, Array] = field(default_factory=dict)
    """By row, where it is not the scenario's: the chance (L,) of a reading of a target in view."""
    silences: Mapping[int, Collection[int]] = field(default_factory=dict)
    """By row, the sensors that were asked lately and gave nothing. Only wide beliefs heed them."""


class _Group(NamedTuple):
    """Targets that were linearised together."""

    targets: Array  # their rows among all
    sensing: Sensing
    chances: Array  # of a reading in the first step, for each of their pairs


def make_problem(scenario: Scenario) -> Problem:
    """Return the problem of steps 1 to N, from the scenario's priors and full batteries.

    With `targets` it is that of the named ones, or if there are none, of finding some.
    """
    if scenario.selection.lifetime:  # It is kept step by step, by the running selector.
        scenario = scenario.with_selection(lifetime=None)
    if (targets := scenario.targets) is None:
        return prior_problem(scenario)
    named = [target for target in targets.listed if not target.is_pattern]
    scenarios = [scenario.for_target(target) for target in named]
    priors = [prior_track(own, 0) for own in scenarios]
    bank = Bank.of(scenario.network, priors, [own.motion for own in scenarios])
    planned = PlannedTargets(
        names=[target.id for target in named],
        networks=[corrected(own.network, own.corrections) for own in scenarios],
        firsts=bank.predicted(bank.stamps + scenario.motion.period),
        weights=[target.weight for target in named],
        max_errors=[target.max_error for target in named],
    )
    problem = joint_problem(scenario, planned, Ledger(scenario))
    if named:
        return problem
    grid = Grid(scenario)
    intensity = grid.anywhere(targets.count)
    detection = scenario.catalogue.detection
    found = expected_detections(grid, intensity, scenario.network, problem.limits, detection)
    worth = missed_target_cost(scenario)
    return replace(problem, rewards=worth * found, undetected_cost=worth * targets.count)


def joint_problem(scenario: Scenario, planned: PlannedTargets, ledger: Ledger) -> JointProblem:
    """Return the problem of some targets, with no reward for finding others."""
    settings = scenario.selection
    groups = list(_linearised(planned, settings.horizon))
    targets = _table(scenario, planned, groups)
    model = _joined(planned.firsts, targets, groups, settings.horizon)
    model = replace(model, firsts=model.firsts.with_drift_of(_carried_drift(model, targets)))

    common = common_fields(scenario, ledger)
    if settings.limits_each_target and scenario.targets and not settings.max_error:
        # All targets have limits, so the aim is the least energy. Each is held to its own limit.
        loosest = max(target.max_error or 0.0 for target in scenario.targets.listed)
        common["accuracy"] = accuracy_of(scenario, loosest)
    return JointProblem(
        **common,
        targets=targets,
        model=model,
        state_weights=settings.state_weights,
        rewards=np.zeros(common["limits"].shape),
        channel=_fresh_channel(scenario, planned.names, ledger) if scenario.plans_links else None,
    )


def _fresh_channel(scenario: Scenario, names: Sequence[str], ledger: Ledger) -> ChannelLimits:
    """Return the channel's limits, with no record yet of who was served and who answered."""
    return ChannelLimits(
        slots=scenario.selection.links or 0,
        caps=ledger.targets.caps(names),
        reliability=np.ones(len(scenario.catalogue)),
        waited=np.zeros(len(names), dtype=int),
        used=np.zeros(len(names), dtype=int),
    )


def _linearised(planned: PlannedTargets, horizon: int) -> Iterator[_Group]:
    """Linearise the narrow beliefs that share a network in one go, and each wide one alone.

    If the chance of a reading falls with distance, every belief is integrated over, and goes alone.
    """
    for network, rows in grouped(planned.networks).items():
        targets = np.array(rows)
        firsts = planned.firsts.only(targets)
        own = planned.detections
        detections = {place: own[row] for place, row in enumerate(rows) if row in own}
        pairs = pairs_in_view(network, firsts, horizon, detections)

        narrow = is_narrow(network, firsts, pairs.sensors, pairs.owners)
        is_lone = ~narrow | network.catalogue.has_falloff
        together = np.flatnonzero(~is_lone)
        one_by_one = np.flatnonzero(is_lone)[:, None]
        for places in filter(len, [together, *one_by_one]):
            chosen = pairs.of_targets(places)
            bank = firsts.only(places)
            if narrow[places[0]]:
                sensing = _of_narrow(network, bank, chosen)
            else:
                sensing = _of_wide(network, bank, chosen, planned.silences.get(rows[places[0]], ()))
            chances = sensing.chances[0] * chosen.detection
            yield _Group(targets[places], as_planned(network, sensing, chosen.detection), chances)


def _of_narrow(network: Network, firsts: Bank, pairs: Pairs) -> Sensing:
    horizon = len(pairs.in_view)
    return at_the_mean(network, firsts, horizon, pairs.sensors, pairs.owners, pairs.in_view)


def _of_wide(network: Network, first: Bank, pairs: Pairs, silent: Collection[int]) -> Sensing:
    """Sigma points give coarser chances of a view than the pairs have, but can heed silences."""
    sensing = over_the_belief(network, first, len(pairs.in_view), pairs.sensors, silent)
    return sensing if silent else replace(sensing, chances=pairs.in_view)


def _table(scenario: Scenario, planned: PlannedTargets, groups: Sequence[_Group]) -> TargetTable:
    """List the groups' pairs in the order of their targets."""
    counts = np.zeros(len(planned.names), dtype=int)
    for group in groups:
        counts[group.targets] = group.sensing.owners.counts
    owners = Owners(counts)
    sensors = np.zeros(counts.sum(), dtype=int)
    chances = np.zeros(counts.sum())
    for group in groups:
        pairs = owners.members(group.targets)
        sensors[pairs] = group.sensing.sensors
        chances[pairs] = group.chances

    hidden_on_an_axis = scenario.fusion.hidden_error + planned.firsts.hidden  # m^2
    usual_limit = scenario.selection.max_error or np.inf
    return TargetTable(
        names=tuple(planned.names),
        weights=np.array(planned.weights, dtype=float),
        max_errors=np.array([own or usual_limit for own in planned.max_errors], dtype=float),
        hidden=scenario.motion.dims * hidden_on_an_axis,
        owners=owners,
        sensors=sensors,
        chances=chances,
    )


def _joined(firsts: Bank, targets: TargetTable, groups: Sequence[_Group], steps: int) -> JointModel:
    """Put the groups' pairs in that order too. Those with fewer signals are padded with zeros."""
    catalogue = firsts.network.catalogue
    shape = (steps, len(targets.sensors), catalogue.width)
    signals = max((group.sensing.shared.shape[3] for group in groups), default=0)
    model = JointModel(
        firsts=firsts,
        jacobians=np.zeros((*shape, firsts.network.motion.size)),
        noise=np.zeros((*shape, catalogue.width)),
        shared=np.zeros((*shape, signals)),
        loadings=np.zeros(shape),
        drift_variances=catalogue.drift_variance[targets.sensors],
        distances=np.zeros(shape[:2]),
    )
    for rows, sensing, _ in groups:
        pairs = targets.owners.members(rows)
        model.jacobians[:, pairs] = sensing.jacobians
        model.noise[:, pairs] = sensing.noise
        model.shared[:, pairs, :, : sensing.shared.shape[3]] = sensing.shared
        model.loadings[:, pairs] = sensing.loadings
        model.distances[:, pairs] = sensing.distances
    return model


def _carried_drift(model: JointModel, targets: TargetTable) -> Array:
    """Return the sensors (K, D) whose drift each target carries: the most informative."""
    has_drift = model.drift_variances.any(axis=1)
    if not has_drift.any():
        return np.zeros((len(targets), 0), dtype=int)

    # tr(H' R^-1 H) at its best step, with all of a sensor's errors taken for its own white noise
    noise = model.noise + model.shared @ transpose(model.shared) + model.drift_as_white
    scores = (model.jacobians * np.linalg.solve(noise, model.jacobians)).sum(axis=(2, 3))
    scores = scores.max(axis=0) * has_drift
    index = targets.owners.index
    is_tracked = model.firsts.drift_slots(index, targets.sensors).any(axis=1)
    scores[is_tracked] *= _TRACKED

    most = np.full(len(targets), _MOST_DRIFT // model.noise.shape[-1])
    pairs = np.sort(targets.owners.best(scores, most))  # None has a score of 0.
    carriers = Owners(np.bincount(index[pairs], minlength=len(targets)))
    drifting = np.full((len(targets), carriers.counts.max()), NO_SENSOR)
    drifting[carriers.index, carriers.places] = targets.sensors[pairs]
    return drifting
