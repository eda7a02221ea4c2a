"""Build one target's problem, from a scenario or from any time-varying linear system."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensorsel_ros.common.arrays import LARGEST, Array, covariance_fault
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.filtering.bank import Bank, predicted
from sensorsel_ros.filtering.owners import all_of_one
from sensorsel_ros.filtering.track import Track, prior_track
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.noise import split_noise
from sensorsel_ros.planning.problem.constraints import limits_after
from sensorsel_ros.planning.problem.detections import with_detections
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.problem import Accuracy, SingleProblem
from sensorsel_ros.planning.problem.sensing import (
    Sensing,
    as_gaussian,
    is_narrow,
    linearise_along_path,
    linearise_at_mean,
    linearise_over_belief,
    with_skew,
)
from sensorsel_ros.planning.problem.system import Drift
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario


def prior_problem(scenario: Scenario) -> SingleProblem:
    """Return the problem of one target from its prior, with full batteries.

    Nonlinear sensors are linearised along the predicted path, as in the paper. With an `area` the
    prior may be too wide for that, so they are linearised statistically over it, as in the loop.
    """
    network = scenario.network
    sensors = np.arange(len(scenario.catalogue))
    track = predicted(network, prior_track(scenario, 0), scenario.motion.period)
    horizon = scenario.selection.horizon
    linearise = linearise_along_path if scenario.area is None else linearise_over_belief
    sensing = linearise(network, Bank.of(network, [track]), horizon, sensors)
    sensing = as_linear_gaussian(network, sensing, scenario.catalogue.detection)
    return _single_problem(
        scenario, track, sensing, target_independent_fields(scenario, Ledger(scenario))
    )


def problem_at(
    scenario: Scenario,
    network: Network,
    bank: Bank,
    ledger: Ledger,
    detection: Array,
    silent: Collection[int] = (),
) -> SingleProblem:
    """Return one target's problem. `bank` has one row: its track, predicted for the first step.

    `detection`, (L,), is each sensor's probability of a reading when the target is in view.
    The `silent` sensors were woken recently and gave no reading.
    """
    horizon = scenario.selection.horizon
    sensors = np.arange(len(detection))
    owners = all_of_one(len(sensors))
    track = bank.track(0)
    is_gaussian_and_in_view = track.mixture is None and not network.catalogue.is_limited
    if is_gaussian_and_in_view and is_narrow(network, bank, sensors, owners)[0]:
        sensing = linearise_at_mean(network, bank, horizon, sensors, owners)
    else:
        sensing = linearise_over_belief(network, bank, horizon, sensors, silent)
    sensing = as_linear_gaussian(network, sensing, detection)
    fields = target_independent_fields(scenario, ledger)
    if track.hidden:
        fields["accuracy"] = accuracy_of(scenario, scenario.selection.max_error, track.hidden)
    return _single_problem(scenario, track, sensing, fields)


def as_linear_gaussian(network: Network, sensing: Sensing, detection: Array) -> Sensing:
    """Return an equivalent Gaussian model, allowing for skew, outliers and missed readings.

    `detection`, (L,), is each sensor's probability of a reading when the target is in view.
    """
    sensing = with_skew(network, sensing)  # first, as `with_detections` overwrites variances
    if network.catalogue.has_falloff:
        sensing, detection = with_detections(network, sensing, detection)
    return as_gaussian(network, sensing, detection)


def target_independent_fields(scenario: Scenario, ledger: Ledger) -> dict[str, Any]:
    """Return the fields of a `Problem` that do not depend on any target."""
    settings = scenario.selection
    return {
        "ids": scenario.sensor_ids,
        "limits": limits_after(scenario, ledger),
        "objective": settings.objective,
        "weights": settings.weights,
        "elapsed": ledger.steps,
        "activations": int(ledger.spent.sum()),
        "samples": settings.samples,
        "accuracy": accuracy_of(scenario, settings.max_error),
    }


def _single_problem(
    scenario: Scenario, track: Track, sensing: Sensing, fields: dict[str, Any]
) -> SingleProblem:
    """Return one target's problem over all sensors."""
    catalogue = scenario.catalogue
    (motion,) = sensing.predicted_bank.motions
    transitions, noises = _constant_dynamics(motion, scenario.selection.horizon)
    if resting_share := track.resting_share(motion):
        noises = resting_share * motion.rest_noise(motion.period) + (1 - resting_share) * noises
    if track.drive.is_driven:
        transitions, noises = (
            np.broadcast_to(matrices[:, : motion.size, : motion.size], transitions.shape)
            for matrices in sensing.predicted_bank.step_dynamics()
        )
    drift = None
    if catalogue.has_drift:
        decay = np.exp(-motion.dt / catalogue.drift_time)
        drift = Drift(catalogue.drift_variance, decay, track.drifting, sensing.loadings)
    return SingleProblem(
        **fields,
        covariance=track.covariance,
        transitions=transitions,
        process_noises=noises,
        jacobians=sensing.jacobians,
        noise=sensing.noise,
        shared=sensing.shared,
        distances=sensing.distances,
        state_weights=scenario.selection.state_weights,
        drift=drift,
    )


@lru_cache(maxsize=64)
def _constant_dynamics(motion: Motion, horizon: int) -> tuple[Array, Array]:
    """Return F and Q for each step, (N, n, n), as read-only views."""
    shape = (horizon, *motion.transition.shape)
    return np.broadcast_to(motion.transition, shape), np.broadcast_to(motion.process_noise, shape)


def accuracy_of(
    scenario: Scenario, max_error: float | None, learnt: float = 0.0
) -> Accuracy | None:
    """Return the goal for a `max_error` in metres, or None without one.

    `learnt` is the variance, in m^2 on each axis, that online learning adds to a track's.
    """
    if max_error is None:
        return None
    motion = scenario.motion
    return Accuracy(
        max_error=max_error,
        position=motion.position_matrix.sum(axis=0),
        hidden=motion.dims * (scenario.fusion.hidden_error + learnt),
        energy=scenario.catalogue.cost,
    )


def linear_problem(
    *,
    covariance: ArrayLike,
    transition: ArrayLike,
    process_noise: ArrayLike,
    measurement_matrices: Sequence[ArrayLike],
    noise: ArrayLike,
    horizon: int,
    ids: Sequence[str] | None = None,
    position: Sequence[int] | None = None,
    costs: Sequence[float] | None = None,
    **selection: Any,
) -> SingleProblem:
    """Return the paper's general problem, in which F, Q, H and R may differ at every step.

    `covariance` (n, n) is that of step 0. `transition` and `process_noise` (n, n) lead into a
    step. `measurement_matrices` holds an (m, n) matrix per sensor, and `noise` is the covariance
    of all their values stacked. Each matrix but `covariance` may have a leading axis of N steps.
    Other arguments are keys of a scenario's `selection`; ids default to s1, s2 and so on.
    For `max_error`, `position` lists the states that it is about (by default as in a scenario's
    `linear` motion), and `costs` the energy of each sensor's activation.
    """
    if not len(measurement_matrices):
        raise InputError("measurement_matrices is empty; give a matrix for each sensor")
    names = [f"s{i + 1}" for i in range(len(measurement_matrices))] if ids is None else list(ids)
    if len(names) != len(measurement_matrices):
        raise InputError("ids and measurement_matrices differ in length; give one id per sensor")
    if costs is not None and len(costs) != len(names):
        raise InputError("costs and measurement_matrices differ in length; give one per sensor")
    size = len(np.atleast_2d(covariance))
    energies = [1] * len(names) if costs is None else costs
    motion = {"model": "linear", "dt": 1, "F": np.eye(size).tolist(), "Q": 0}
    scenario = parse_scenario(  # A stand-in, to check the arguments as a file's are.
        {
            "motion": {**motion, "position": None if position is None else list(position)},
            "prior": {"mean": [0] * size, "covariance": np.atleast_2d(covariance).tolist()},
            "sensors": [
                {"id": name, "type": "position", "noise": 1, "cost": cost}
                for name, cost in zip(names, energies, strict=True)
            ],
            "selection": {"horizon": horizon, **selection},
        },
        source="linear_problem",
    )
    steps = scenario.selection.horizon
    transitions = _per_step("transition", transition, steps, size, size)
    process_noises = _per_step("process_noise", process_noise, steps, size, size)
    matrices = [
        _per_step("measurement_matrices", matrix, steps, None, size)
        for matrix in measurement_matrices
    ]
    sizes = np.array([matrix.shape[1] for matrix in matrices])
    is_value = np.arange(sizes.max()) < sizes[:, None]  # (L, m), false for padding
    jacobians = np.zeros((steps, *is_value.shape, size))
    jacobians[:, is_value] = np.concatenate(matrices, axis=1)
    for matrix in process_noises:
        if fault := covariance_fault(matrix, definite=False):
            raise InputError(f"process_noise {fault}; give a covariance matrix")
    noises = _per_step("noise", noise, steps, sizes.sum(), sizes.sum())
    independent, shared = _split_noises(noises, is_value)
    first_covariance = transitions[0] @ scenario.prior_covariance @ transitions[0].T
    return SingleProblem(
        **target_independent_fields(scenario, Ledger(scenario)),
        covariance=first_covariance + process_noises[0],
        transitions=transitions,
        process_noises=process_noises,
        jacobians=jacobians,
        noise=independent,
        shared=shared,
        distances=np.full((steps, len(names)), np.nan),
        state_weights=scenario.selection.state_weights,
    )


def _per_step(name: str, value: ArrayLike, steps: int, rows: int | None, columns: int) -> Array:
    """Check a matrix argument, and return it as (steps, rows, columns). `rows` None allows any."""
    array = np.asarray(value, dtype=float)
    if not rows:
        rows = array.shape[-2] if array.ndim > 1 else 1
    shape = (steps, rows, columns)
    if array.shape not in (shape, shape[1:]) or not (np.abs(array) <= LARGEST).all():
        raise InputError(
            f"{name} has shape {array.shape}; give finite values of shape {shape[1:]} or {shape}"
        )
    return np.array(np.broadcast_to(array, shape))


def _split_noises(noises: Array, is_value: Array) -> tuple[Array, Array]:
    """Factor each step's R as blockdiag(Cov(v)) + G G'.

    Returns Cov(v), (N, L, m, m), and G, (N, L, m, r). `is_value`, (L, m), is false for padding.
    """
    padding = np.eye(is_value.shape[1]) * ~is_value[..., None]
    try:
        splits = [split_noise(padding, noise, is_value) for noise in noises]
    except ValueError as error:
        raise InputError(f"noise {error}; give a covariance matrix") from None
    signals = max(loadings.shape[2] for _, loadings in splits)
    shared = np.zeros((len(splits), *is_value.shape, signals))
    for step, (_, loadings) in enumerate(splits):
        shared[step, ..., : loadings.shape[2]] = loadings
    return np.array([blocks for blocks, _ in splits]), shared
