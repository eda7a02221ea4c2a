"""Build the problem of several targets, and that of any scenario from its priors.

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
    as_linear_gaussian,
    prior_problem,
    target_independent_fields,
)
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.joint import ChannelLimits, JointModel, JointProblem
from sensorsel_ros.planning.problem.pairing import Pairs, pairs_in_view
from sensorsel_ros.planning.problem.problem import Problem
from sensorsel_ros.planning.problem.sensing import (
    Sensing,
    is_narrow,
    linearise_at_mean,
    linearise_over_belief,
)
from sensorsel_ros.planning.problem.targets import TargetTable
from sensorsel_ros.planning.problem.undetected import expected_detections, missed_target_cost
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.intensity_grid import Grid

_MAX_DRIFT_STATES = 16  # per target; planning time grows with the cube of its states
_TRACKED_DRIFT_BONUS = 3.0
"""A factor on the score of a sensor that was read recently, so that the filter tracks its drift.

A plan that treated that drift as white would overrate each new reading, and keep the sensor awake.
"""


@dataclass(frozen=True, eq=False)
class PlannedTargets:
    """K targets to plan for."""

    names: Sequence[str]
    networks: Sequence[Network]  # with each target's motion model and parameters
    predicted_bank: Bank  # their beliefs, predicted for the first step
    weights: Sequence[float] | Array  # in the objective
    max_errors: Sequence[float | None]  # metres; None leaves it to `selection.max_error`
    detections: Mapping[int, Array] = field(default_factory=dict)
    """Detection probabilities (L,), for the rows where they differ from the scenario's."""
    silences: Mapping[int, Collection[int]] = field(default_factory=dict)
    """By row, the sensors that were woken recently and gave nothing. Used only for wide beliefs."""


class _Group(NamedTuple):
    """Targets that were linearised together."""

    targets: Array  # their rows in `PlannedTargets`
    sensing: Sensing
    chances: Array  # the probability of a reading in the first step, for each of their pairs


def make_problem(scenario: Scenario) -> Problem:
    """Return the problem of steps 1 to N, from the scenario's priors and full batteries.

    With `targets`, it is the problem of tracking the named ones. If none is named, it is that of
    searching for targets.
    """
    if scenario.selection.lifetime:  # It is kept step by step, by the running selector.
        scenario = scenario.with_selection(lifetime=None)
    targets = scenario.targets
    if targets is None:
        return prior_problem(scenario)
    named = [target for target in targets.listed if not target.is_pattern]
    single_scenarios = [scenario.for_target(target) for target in named]
    priors = [prior_track(single, 0) for single in single_scenarios]
    bank = Bank.of(scenario.network, priors, [single.motion for single in single_scenarios])
    planned = PlannedTargets(
        names=[target.id for target in named],
        networks=[corrected(single.network, single.corrections) for single in single_scenarios],
        predicted_bank=bank.predicted(bank.stamps + scenario.motion.period),
        weights=[target.weight for target in named],
        max_errors=[target.max_error for target in named],
    )
    problem = joint_problem(scenario, planned, Ledger(scenario))
    if named:
        return problem
    grid = Grid(scenario)
    intensity = grid.anywhere(targets.count)
    detection = scenario.catalogue.detection
    detections = expected_detections(grid, intensity, scenario.network, problem.limits, detection)
    miss_cost = missed_target_cost(scenario)
    return replace(
        problem, rewards=miss_cost * detections, undetected_cost=miss_cost * targets.count
    )


def joint_problem(scenario: Scenario, planned: PlannedTargets, ledger: Ledger) -> JointProblem:
    """Return the problem of tracking some targets, with no reward for finding others."""
    settings = scenario.selection
    groups = list(_linearise_in_groups(planned, settings.horizon))
    targets = _target_table(scenario, planned, groups)
    model = _joint_model(planned.predicted_bank, targets, groups, settings.horizon)
    model = replace(
        model, predicted_bank=model.predicted_bank.with_drift_of(_carried_drift(model, targets))
    )

    fields = target_independent_fields(scenario, ledger)
    if settings.limits_each_target and scenario.targets and not settings.max_error:
        # All targets have limits, so minimise energy. `TargetTable` has each target's limit.
        loosest = max(target.max_error or 0.0 for target in scenario.targets.listed)
        fields["accuracy"] = accuracy_of(scenario, loosest)
    return JointProblem(
        **fields,
        targets=targets,
        model=model,
        state_weights=settings.state_weights,
        rewards=np.zeros(fields["limits"].shape),
        channel=_initial_channel(scenario, planned.names, ledger) if scenario.plans_links else None,
    )


def _initial_channel(scenario: Scenario, names: Sequence[str], ledger: Ledger) -> ChannelLimits:
    """Return the channel's limits, with no history of served targets or of answers."""
    return ChannelLimits(
        slots=scenario.selection.links or 0,
        caps=ledger.targets.caps(names),
        reliability=np.ones(len(scenario.catalogue)),
        waited=np.zeros(len(names), dtype=int),
        used=np.zeros(len(names), dtype=int),
    )


def _linearise_in_groups(planned: PlannedTargets, horizon: int) -> Iterator[_Group]:
    """Linearise the narrow beliefs that share a network in one batch, and each wide one alone.

    If detection falls off with distance, it is integrated over each belief, so none is batched.
    """
    for network, rows in grouped(planned.networks).items():
        targets = np.array(rows)
        predicted_bank = planned.predicted_bank.only(targets)
        detections = {
            index: planned.detections[row]
            for index, row in enumerate(rows)
            if row in planned.detections
        }
        pairs = pairs_in_view(network, predicted_bank, horizon, detections)

        narrow = is_narrow(network, predicted_bank, pairs.sensors, pairs.owners)
        is_unbatched = ~narrow | network.catalogue.has_falloff
        together = np.flatnonzero(~is_unbatched)
        one_by_one = np.flatnonzero(is_unbatched)[:, None]
        for batch in filter(len, [together, *one_by_one]):
            batch_pairs = pairs.of_targets(batch)
            bank = predicted_bank.only(batch)
            if narrow[batch[0]]:
                sensing = _linearise_narrow(network, bank, batch_pairs)
            else:
                silent = planned.silences.get(rows[batch[0]], ())
                sensing = _linearise_wide(network, bank, batch_pairs, silent)
            chances = sensing.chances[0] * batch_pairs.detection
            sensing = as_linear_gaussian(network, sensing, batch_pairs.detection)
            yield _Group(targets[batch], sensing, chances)


def _linearise_narrow(network: Network, predicted_bank: Bank, pairs: Pairs) -> Sensing:
    horizon = len(pairs.in_view)
    return linearise_at_mean(
        network, predicted_bank, horizon, pairs.sensors, pairs.owners, pairs.in_view
    )


def _linearise_wide(
    network: Network, first: Bank, pairs: Pairs, silent: Collection[int]
) -> Sensing:
    """Linearise one wide belief statistically.

    The pairs' probabilities of being in view are finer than those from sigma points, so they are
    kept, unless there are silences, which only the sigma points allow for.
    """
    sensing = linearise_over_belief(network, first, len(pairs.in_view), pairs.sensors, silent)
    return sensing if silent else replace(sensing, chances=pairs.in_view)


def _target_table(
    scenario: Scenario, planned: PlannedTargets, groups: Sequence[_Group]
) -> TargetTable:
    """Merge the groups' pairs into one table, in the order of their targets."""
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

    hidden_per_axis = scenario.fusion.hidden_error + planned.predicted_bank.hidden  # m^2
    default_limit = scenario.selection.max_error or np.inf
    return TargetTable(
        names=tuple(planned.names),
        weights=np.array(planned.weights, dtype=float),
        max_errors=np.array([limit or default_limit for limit in planned.max_errors], dtype=float),
        hidden=scenario.motion.dims * hidden_per_axis,
        owners=owners,
        sensors=sensors,
        chances=chances,
    )


def _joint_model(
    predicted_bank: Bank, targets: TargetTable, groups: Sequence[_Group], steps: int
) -> JointModel:
    """Merge the groups' models in the table's order. G is padded with zeros to one width."""
    catalogue = predicted_bank.network.catalogue
    shape = (steps, len(targets.sensors), catalogue.width)
    signals = max((group.sensing.shared.shape[3] for group in groups), default=0)
    model = JointModel(
        predicted_bank=predicted_bank,
        jacobians=np.zeros((*shape, predicted_bank.network.motion.size)),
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
    """Return each target's most informative drifting sensors, (K, D), padded with `NO_SENSOR`.

    Their drift joins the target's state.
    """
    has_drift = model.drift_variances.any(axis=1)
    if not has_drift.any():
        return np.zeros((len(targets), 0), dtype=int)

    # tr(H' R^-1 H) at its best step, with all errors treated as independent white noise
    noise = model.noise + model.shared @ transpose(model.shared) + model.drift_as_white
    scores = (model.jacobians * np.linalg.solve(noise, model.jacobians)).sum(axis=(2, 3))
    scores = scores.max(axis=0) * has_drift
    target_of_pair = targets.owners.index
    is_tracked = model.predicted_bank.drift_slots(target_of_pair, targets.sensors).any(axis=1)
    scores[is_tracked] *= _TRACKED_DRIFT_BONUS

    max_sensors = np.full(len(targets), _MAX_DRIFT_STATES // model.noise.shape[-1])
    pairs = np.sort(targets.owners.best(scores, max_sensors))  # only positive scores
    carriers = Owners(np.bincount(target_of_pair[pairs], minlength=len(targets)))
    drifting = np.full((len(targets), carriers.counts.max()), NO_SENSOR)
    drifting[carriers.index, carriers.places] = targets.sensors[pairs]
    return drifting
