"""Make a problem from a scenario, or from the arrays of any time-varying linear system."""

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
    along_the_path,
    as_gaussian,
    at_the_mean,
    is_narrow,
    over_the_belief,
    with_skew,
)
from sensorsel_ros.planning.problem.system import Drift
from sensorsel_ros.scenario.scenario import Scenario, parse_scenario


def prior_problem(scenario: Scenario) -> SingleProblem:
    """Return the problem of one target from its prior, with full batteries.

    Nonlinear sensors are linearised along the predicted path, as in the paper. With an `area` the
    prior may say too little for that, and they are regressed over all of it, as in the loop.
    """
    network, everyone = scenario.network, np.arange(len(scenario.catalogue))
    first = predicted(network, prior_track(scenario, 0), scenario.motion.period)
    horizon = scenario.selection.horizon
    linearised = along_the_path if scenario.area is None else over_the_belief
    sensing = linearised(network, Bank.of(network, [first]), horizon, everyone)
    sensing = as_planned(network, sensing, scenario.catalogue.detection)
    return _problem_of(scenario, first, sensing, common_fields(scenario, Ledger(scenario)))


def problem_at(
    scenario: Scenario,
    network: Network,
    bank: Bank,
    ledger: Ledger,
    detection: Array,
    silent: Collection[int] = (),
) -> SingleProblem:
    """Return the problem whose first step has the predicted track in a bank's one row.

    `detection`, (L,), is the chance of a reading from each sensor that has the target in view.
    The `silent` ones were asked lately, and gave nothing.
    """
    horizon, everyone = scenario.selection.horizon, np.arange(len(detection))
    owners = all_of_one(len(everyone))
    first = bank.track(0)
    is_simple = first.mixture is None and not network.catalogue.is_limited
    if is_simple and is_narrow(network, bank, everyone, owners)[0]:
        sensing = at_the_mean(network, bank, horizon, everyone, owners)
    else:
        sensing = over_the_belief(network, bank, horizon, everyone, silent)
    sensing = as_planned(network, sensing, detection)
    fields = common_fields(scenario, ledger)
    if first.hidden:
        fields["accuracy"] = accuracy_of(scenario, scenario.selection.max_error, first.hidden)
    return _problem_of(scenario, first, sensing, fields)


def as_planned(network: Network, sensing: Sensing, detection: Array) -> Sensing:
    """Return linear Gaussian sensors that are worth what these are, with silences and all."""
    sensing = with_skew(network, sensing)  # first, as `with_detections` puts whole variances in
    if network.catalogue.has_falloff:
        sensing, detection = with_detections(network, sensing, detection)
    return as_gaussian(network, sensing, detection)


def common_fields(scenario: Scenario, ledger: Ledger) -> dict[str, Any]:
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


def _problem_of(
    scenario: Scenario, first: Track, sensing: Sensing, common: dict[str, Any]
) -> SingleProblem:
    """Return one target's problem over all sensors."""
    catalogue = scenario.catalogue
    (motion,) = sensing.firsts.motions
    transitions, noises = _repeated(motion, scenario.selection.horizon)
    if share := first.resting_share(motion):
        noises = share * motion.fidget(motion.period) + (1 - share) * noises
    if first.drive.is_driven:
        transitions, noises = (
            np.broadcast_to(matrices[:, : motion.size, : motion.size], transitions.shape)
            for matrices in sensing.firsts.step_dynamics()
        )
    drift = None
    if catalogue.has_drift:
        decay = np.exp(-motion.dt / catalogue.drift_time)
        drift = Drift(catalogue.drift_variance, decay, first.drifting, sensing.loadings)
    return SingleProblem(
        **common,
        covariance=first.covariance,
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
def _repeated(motion: Motion, horizon: int) -> tuple[Array, Array]:
    """Return F and Q for each step, which must not be changed."""
    shape = (horizon, *motion.transition.shape)
    return np.broadcast_to(motion.transition, shape), np.broadcast_to(motion.process_noise, shape)


def accuracy_of(
    scenario: Scenario, max_error: float | None, learnt: float = 0.0
) -> Accuracy | None:
    """`learnt` is the variance on each axis that the learner adds to a track's."""
    if max_error is None:
        return None
    motion = scenario.motion
    hidden = motion.dims * (scenario.fusion.hidden_error + learnt)
    return Accuracy(max_error, motion.position_matrix.sum(axis=0), hidden, scenario.catalogue.cost)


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
    size, energies = len(np.atleast_2d(covariance)), [1] * len(names) if costs is None else costs
    motion = {"model": "linear", "dt": 1, "F": np.eye(size).tolist(), "Q": 0}
    shell = parse_scenario(  # Checks the prior, the ids and the selection as a file's would be.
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
    steps = shell.selection.horizon
    transitions = _per_step("transition", transition, steps, size, size)
    process_noises = _per_step("process_noise", process_noise, steps, size, size)
    matrices = [
        _per_step("measurement_matrices", h, steps, None, size) for h in measurement_matrices
    ]
    sizes = np.array([matrix.shape[1] for matrix in matrices])
    used = np.arange(sizes.max()) < sizes[:, None]
    jacobians = np.zeros((steps, *used.shape, size))
    jacobians[:, used] = np.concatenate(matrices, axis=1)
    for matrix in process_noises:
        if fault := covariance_fault(matrix, definite=False):
            raise InputError(f"process_noise {fault}; give a covariance matrix")
    own, shared = _split(_per_step("noise", noise, steps, sizes.sum(), sizes.sum()), used)
    return SingleProblem(
        **common_fields(shell, Ledger(shell)),
        covariance=transitions[0] @ shell.prior_covariance @ transitions[0].T + process_noises[0],
        transitions=transitions,
        process_noises=process_noises,
        jacobians=jacobians,
        noise=own,
        shared=shared,
        distances=np.full((steps, len(names)), np.nan),
        state_weights=shell.selection.state_weights,
    )


def _per_step(name: str, value: ArrayLike, steps: int, rows: int | None, columns: int) -> Array:
    array = np.asarray(value, dtype=float)
    shape = (steps, rows or (array.shape[-2] if array.ndim > 1 else 1), columns)
    if array.shape not in (shape, shape[1:]) or not (np.abs(array) <= LARGEST).all():
        raise InputError(
            f"{name} has shape {array.shape}; give finite values of shape {shape[1:]} or {shape}"
        )
    return np.array(np.broadcast_to(array, shape))


def _split(noises: Array, used: Array) -> tuple[Array, Array]:
    padding = np.eye(used.shape[1]) * ~used[..., None]
    try:
        parts = [split_noise(padding, noise, used) for noise in noises]
    except ValueError as error:
        raise InputError(f"noise {error}; give a covariance matrix") from None
    shared = np.zeros((len(parts), *used.shape, max(part.shape[2] for _, part in parts)))
    for step, (_, part) in enumerate(parts):
        shared[step, ..., : part.shape[2]] = part
    return np.array([own for own, _ in parts]), shared
