"""What every selection problem has, and the problem of one target."""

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
    shared_states,
    with_drift,
)
from sensorsel_ros.planning.problem.targets import TargetTable, most_variances


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The aim of spending as little energy as keeps the position's error within a limit."""

    max_error: float  # metres
    position: Array  # (n,), 1 for the states of the position and 0 for the others
    hidden: float  # the variance, over all axes, that no reading can remove
    energy: Array  # (L,), of an activation

    @property
    def variance(self) -> float:
        """The most that the trace of the position's covariance may be."""
        return float(most_variances(self.max_error, self.hidden))


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC):
    """L sensors to schedule over N steps. Make one with `make_problem` or `linear_problem`."""

    ids: tuple[str, ...]
    limits: Limits
    objective: str
    weights: Array  # (N,), for `information`
    elapsed: int = 0  # steps commanded before this plan
    activations: int = 0  # in those
    samples: int = 100  # the default number of randomisations
    accuracy: Accuracy | None = None  # if set, it is the aim, in place of the objective
    prices: Array | None = None  # (L,), that an activation adds to the cost

    def __new__(cls, **_: Any) -> Problem:
        """`Problem(...)` itself makes one target's, as the class is public."""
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
        """What each step counts for in the objective, (N,)."""
        steps = len(self.weights)
        if self.objective == "information":
            return self.weights
        return np.eye(steps)[-1] if self.objective == "final" else np.full(steps, 1 / steps)

    def with_limits(self: _Self, limits: Limits) -> _Self:
        return self if limits is self.limits else replace(self, limits=limits)

    @property
    @abstractmethod
    def has_shared_noise(self) -> bool:
        """Whether any signal, such as a jammer's, reaches several sensors."""

    @abstractmethod
    def alone(self, target: int) -> SingleProblem:
        """Return one target's own problem, over the sensors that may see it."""

    @abstractmethod
    def costs(self, masks: Array) -> Array:
        """Return the costs (...) of masks (..., N, L) under the whole model, drift included."""

    @abstractmethod
    def position_variances(self, masks: Array) -> Array:
        """Return the trace of each position's covariance, (..., K, N), under a `max_error`."""

    @cached_property
    def most_variances(self) -> Array:
        """The limit on each target's position trace, (K,); infinite where it has none."""
        return most_variances(self.targets.max_errors, self.targets.hidden)

    @cached_property
    def views(self) -> sparse.csr_matrix:
        """Which targets each sensor may see, (L, K)."""
        targets = self.targets
        pairs = np.ones(len(targets.sensors)), (targets.sensors, targets.owners.index)
        return sparse.csr_matrix(pairs, shape=(len(self.ids), len(targets)))


_Self = TypeVar("_Self", bound=Problem)


@dataclass(frozen=True, eq=False, kw_only=True)
class SingleProblem(Problem):
    """One target with a linear Gaussian model.

    Step n has x = F x + w from step n - 1 (unused at n = 0), and sensor i reads H x + v + G u,
    where v is its own noise and u, of unit variance, is shared by all.
    """

    covariance: Array  # predicted for the first step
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
        total = len(self.ids)
        return TargetTable(
            names=("",),
            weights=np.ones(1),
            max_errors=np.array([self.accuracy.max_error if self.accuracy else np.inf]),
            hidden=np.array([self.accuracy.hidden if self.accuracy else 0.0]),
            owners=all_of_one(total),
            sensors=np.arange(total),
            chances=np.ones(total),
        )

    @property
    def has_shared_noise(self) -> bool:
        return self.shared.shape[3] > 0

    def alone(self, target: int) -> SingleProblem:
        return self

    def costs(self, masks: Array) -> Array:
        used = _sensors_in(masks)
        return self.information_form(used, MAX_DRIFT).costs(slots_of(masks[..., used]))

    def position_variances(self, masks: Array) -> Array:
        used = _sensors_in(masks)
        form = self.on_position().information_form(used, MAX_DRIFT)
        return form.traces(slots_of(masks[..., used]))[..., None, :]

    def on_position(self) -> SingleProblem:
        """Return the problem whose cost is the mean trace of the position's covariance."""
        assert self.accuracy is not None
        weights = self.accuracy.position
        return replace(self, objective="average", state_weights=weights, accuracy=None, prices=None)

    @cached_property
    def form(self) -> InformationForm:
        return self.information_form()

    @cached_property
    def position_form(self) -> InformationForm:
        return self.on_position().form

    @property
    def optimistic_form(self) -> InformationForm:
        """A form in which no schedule costs more than it truly does, for bounds."""
        return self.form if self.form.is_exact else replace(self, drift=None).form

    def system(
        self, objective: str, sensors: Array | None = None, most: int = SMALL_DRIFT
    ) -> System:
        """Return the model of all or some sensors, with drift states if at most `most`."""
        part: Array | slice = slice(None) if sensors is None else sensors
        jacobians, drift = self.jacobians[:, part], self.drift
        _, count, width, size = jacobians.shape
        plain = System(
            jacobians,
            self.shared[:, part],
            self.noise[:, part],
            self.covariance[:size, :size],
            self.transitions,
            self.process_noises,
        )
        if drift is None:
            return plain
        places = np.flatnonzero(drift.variance[part].any(axis=1))
        if objective == "information" or len(places) * width > most:
            noise = plain.noise + drift.as_white[:, part]
            return plain._replace(noise=noise, is_exact=objective == "information")
        carried = places if sensors is None else sensors[places]
        variance, decay = drift.variance[carried], drift.decay[carried]
        old, new = shared_states(size, width, drift.tracked, carried.tolist())
        covariance = np.diag(np.concatenate([np.zeros(size), variance.ravel()]))
        covariance[np.ix_(new, new)] = self.covariance[np.ix_(old, old)]
        own = np.zeros((count, width, variance.size))
        own[places] = np.eye(variance.size).reshape(len(places), width, variance.size)
        own = own * drift.loadings[:, part, :, None] * jacobians.any(axis=(2, 3), keepdims=True)
        motion = with_drift(self.transitions, self.process_noises, decay, variance)
        return System(np.concatenate([jacobians, own], axis=3), *plain[1:3], covariance, *motion)

    def information_form(
        self, sensors: Array | None = None, most: int = SMALL_DRIFT
    ) -> InformationForm:
        """Return that system with its rows whitened."""
        part: Array | slice = slice(None) if sensors is None else sensors
        system, size = self.system(self.objective, sensors, most), len(self.state_weights)
        stacked = np.concatenate([system.jacobians, system.shared], axis=3)
        rows = np.zeros((len(stacked), stacked.shape[1] + 1, *stacked.shape[2:]))
        whiten(system.noise, stacked, out=rows[:, :-1])
        state_weights = np.zeros(len(system.covariance))
        state_weights[:size] = self.state_weights
        return InformationForm(
            rows,
            system.covariance,
            system.transitions,
            system.process_noises,
            self.objective,
            self.step_weights,
            state_weights,
            size,
            system.is_exact,
            None if self.prices is None else np.append(self.prices[part], 0.0),
        )


def _sensors_in(masks: Array) -> Array:
    return np.flatnonzero(masks.reshape(-1, masks.shape[-1]).any(axis=0))
