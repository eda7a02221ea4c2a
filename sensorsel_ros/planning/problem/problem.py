"""The base class of selection problems, and the problem of a single target.

N  steps of the horizon     L  sensors            K  targets
n  states of a target       m  values a reading   r  noise signals that sensors share

A schedule is a boolean mask, (N, L). An activation is one sensor awake in one step.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import sparse

from sensorsel_ros.common.arrays import Array, whiten
from sensorsel_ros.filtering.owners import all_of_one
from sensorsel_ros.planning.problem.information_form import InformationForm, slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.system import (
    MAX_DRIFT,
    SMALL_DRIFT,
    Drift,
    System,
    common_states,
    with_drift,
)
from sensorsel_ros.planning.problem.targets import TargetTable, variance_limits


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The goal under `max_error`: the least energy that keeps the position error within it."""

    max_error: float  # metres
    position: Array  # (n,), 1 for the states of the position and 0 for the others
    hidden: float  # m^2, summed over the axes: the variance that no reading can remove
    energy: Array  # (L,), of an activation

    @property
    def variance(self) -> float:
        """The limit on the trace of the position covariance, in m^2."""
        return float(variance_limits(self.max_error, self.hidden))


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC):
    """L sensors to schedule over N steps. Make one with `make_problem` or `linear_problem`."""

    ids: tuple[str, ...]
    limits: Limits
    objective: str
    weights: Array  # (N,), of the steps, for the objective `information`
    elapsed: int = 0  # steps commanded before this plan
    activations: int = 0  # activations in those steps
    samples: int = 100  # the default number of randomisations
    accuracy: Accuracy | None = None  # if set, it replaces the objective
    prices: Array | None = None  # (L,), that an activation adds to the cost

    def __new__(cls, **_: Any) -> Problem:
        """Make `Problem(...)` give a `SingleProblem`, as this class is the public one."""
        if cls is not Problem:
            return super().__new__(cls)
        return super().__new__(SingleProblem)

    if TYPE_CHECKING:  # Each is a field of one kind of problem, and a property of the other.

        @property
        def distances(self) -> Array:
            """How near each sensor is to a target, (N, L); NaN where unknown."""

        @property
        def targets(self) -> TargetTable:
            """The K targets, and the sensors that may see each."""

    @property
    def sign(self) -> float:
        """Methods minimise cost = sign * value."""
        return -1.0 if self.objective == "information" else 1.0

    @cached_property
    def step_weights(self) -> Array:
        """Each step's weight in the objective, (N,)."""
        steps = len(self.weights)
        if self.objective == "information":
            return self.weights
        if self.objective == "final":
            return np.eye(steps)[-1]
        return np.full(steps, 1 / steps)

    def with_limits(self: _Self, limits: Limits) -> _Self:
        return self if limits is self.limits else replace(self, limits=limits)

    @property
    @abstractmethod
    def has_shared_noise(self) -> bool:
        """Whether any signal, such as a jammer's, reaches several sensors."""

    @abstractmethod
    def alone(self, target: int) -> SingleProblem:
        """Return the problem of just one of the targets, over the sensors that may see it."""

    @abstractmethod
    def costs(self, masks: Array) -> Array:
        """Return the costs (...) of masks (..., N, L) under the whole model, drift included."""

    @abstractmethod
    def position_variances(self, masks: Array) -> Array:
        """Return the trace of each position's covariance, (..., K, N), under a `max_error`."""

    @cached_property
    def most_variances(self) -> Array:
        """The limit in m^2 on the trace of each position covariance, (K,); infinite if none."""
        return variance_limits(self.targets.max_errors, self.targets.hidden)

    @cached_property
    def views(self) -> sparse.csr_matrix:
        """Which targets each sensor may see, (L, K)."""
        targets = self.targets
        indices = (targets.sensors, targets.owners.index)
        shape = (len(self.ids), len(targets))
        return sparse.csr_matrix((np.ones(len(targets.sensors)), indices), shape=shape)


_Self = TypeVar("_Self", bound=Problem)


@dataclass(frozen=True, eq=False, kw_only=True)
class SingleProblem(Problem):
    """One target with a linear Gaussian model.

    Step n has x = F x + w from step n - 1 (unused at n = 0), and sensor i reads H x + v + G u,
    where v is independent between sensors, and u, of unit variance, is shared by all.
    """

    covariance: Array  # predicted for the first step: the n states, then those of `drift.tracked`
    transitions: Array  # F, (N, n, n)
    process_noises: Array  # Q, (N, n, n)
    jacobians: Array  # H, (N, L, m, n)
    noise: Array  # Cov(v), (N, L, m, m)
    shared: Array  # G, (N, L, m, r)
    state_weights: Array  # (n,), for `final` and `average`
    distances: Array  # (N, L), to the predicted target; NaN where unknown
    drift: Drift | None = None

    @cached_property
    def targets(self) -> TargetTable:
        sensor_count = len(self.ids)
        return TargetTable(
            names=("",),
            weights=np.ones(1),
            max_errors=np.array([self.accuracy.max_error if self.accuracy else np.inf]),
            hidden=np.array([self.accuracy.hidden if self.accuracy else 0.0]),
            owners=all_of_one(sensor_count),
            sensors=np.arange(sensor_count),
            chances=np.ones(sensor_count),
        )

    @property
    def has_shared_noise(self) -> bool:
        return self.shared.shape[3] > 0

    def alone(self, target: int) -> SingleProblem:
        return self

    def costs(self, masks: Array) -> Array:
        used = _used_sensors(masks)
        return self.information_form(used, MAX_DRIFT).costs(slots_of(masks[..., used]))

    def position_variances(self, masks: Array) -> Array:
        used = _used_sensors(masks)
        form = self.on_position().information_form(used, MAX_DRIFT)
        return form.traces(slots_of(masks[..., used]))[..., None, :]

    def on_position(self) -> SingleProblem:
        """Return the problem whose cost is the mean trace of the position's covariance."""
        assert self.accuracy is not None
        weights = self.accuracy.position
        return replace(self, objective="average", state_weights=weights, accuracy=None, prices=None)

    @cached_property
    def form(self) -> InformationForm:
        """The information form of all sensors, with drift states if there are few enough."""
        return self.information_form()

    @cached_property
    def position_form(self) -> InformationForm:
        """The same, with the trace of the position covariance as its cost."""
        return self.on_position().form

    @property
    def optimistic_form(self) -> InformationForm:
        """A form that never overestimates a schedule's cost, as lower bounds need."""
        return self.form if self.form.is_exact else replace(self, drift=None).form

    def system(
        self, objective: str, sensors: Array | None = None, most: int = SMALL_DRIFT
    ) -> System:
        """Return the linear model of all sensors, or of those given.

        Drift joins the state if that takes at most `most` states. Otherwise, and always for the
        objective `information`, it is treated as white noise.
        """
        selection: Array | slice = slice(None) if sensors is None else sensors
        jacobians = self.jacobians[:, selection]
        drift = self.drift
        _, count, width, size = jacobians.shape
        without_drift = System(
            jacobians,
            self.shared[:, selection],
            self.noise[:, selection],
            self.covariance[:size, :size],
            self.transitions,
            self.process_noises,
        )
        if drift is None:
            return without_drift
        # These are indices within `selection`.
        drifting = np.flatnonzero(drift.variance[selection].any(axis=1))
        if objective == "information" or len(drifting) * width > most:
            noise = without_drift.noise + drift.as_white[:, selection]
            return without_drift._replace(noise=noise, is_exact=objective == "information")

        # Drift that the filter tracks keeps its covariance. The rest starts at its steady variance.
        carried = drifting if sensors is None else sensors[drifting]
        variance = drift.variance[carried]
        old, new = common_states(size, width, drift.tracked, carried.tolist())
        covariance = np.diag(np.concatenate([np.zeros(size), variance.ravel()]))
        covariance[np.ix_(new, new)] = self.covariance[np.ix_(old, old)]

        drift_jacobians = np.zeros((count, width, variance.size))
        drift_jacobians[drifting] = np.eye(variance.size).reshape(
            len(drifting), width, variance.size
        )
        sees_target = jacobians.any(axis=(2, 3), keepdims=True)  # If not, it gives no reading.
        drift_jacobians = drift_jacobians * drift.loadings[:, selection, :, None] * sees_target
        transitions, process_noises = with_drift(
            self.transitions, self.process_noises, drift.decay[carried], variance
        )
        return System(
            jacobians=np.concatenate([jacobians, drift_jacobians], axis=3),
            shared=without_drift.shared,
            noise=without_drift.noise,
            covariance=covariance,
            transitions=transitions,
            process_noises=process_noises,
        )

    def information_form(
        self, sensors: Array | None = None, most: int = SMALL_DRIFT
    ) -> InformationForm:
        """Return the model that `system` gives, with its rows whitened by R^(-1/2)."""
        selection: Array | slice = slice(None) if sensors is None else sensors
        system = self.system(self.objective, sensors, most)
        size = len(self.state_weights)
        stacked = np.concatenate([system.jacobians, system.shared], axis=3)
        rows = np.zeros((len(stacked), stacked.shape[1] + 1, *stacked.shape[2:]))
        whiten(system.noise, stacked, out=rows[:, :-1])
        state_weights = np.zeros(len(system.covariance))
        state_weights[:size] = self.state_weights
        return InformationForm(
            rows=rows,
            covariance=system.covariance,
            transitions=system.transitions,
            process_noises=system.process_noises,
            objective=self.objective,
            step_weights=self.step_weights,
            state_weights=state_weights,
            target=size,
            is_exact=system.is_exact,
            prices=None if self.prices is None else np.append(self.prices[selection], 0.0),
        )


def _used_sensors(masks: Array) -> Array:
    """Return the sensors that are awake anywhere in masks (..., N, L)."""
    return np.flatnonzero(masks.reshape(-1, masks.shape[-1]).any(axis=0))
