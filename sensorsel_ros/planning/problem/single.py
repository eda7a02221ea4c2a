"""The problem of one target."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, whiten
from sensorsel_ros.filtering.track import shared_states, with_drift
from sensorsel_ros.planning.problem.information_form import InformationForm, slots_of
from sensorsel_ros.planning.problem.problem import Problem

SMALL_DRIFT = 48
"""Methods carry all drift states up to this many; beyond, they choose which to carry."""

MAX_DRIFT = 2000
"""A schedule's value counts drift states up to this many, and the rest as white noise."""


@dataclass(frozen=True, eq=False)
class Drift:
    """Each sensor's Gauss-Markov error, and what the filter already knows of it."""

    variance: Array  # (L, m)
    decay: Array  # (L,), over one step
    tracked: tuple[int, ...]  # the sensors whose drift follows the target in `covariance`
    loadings: Array  # (N, L, m), how much of it shows in a reading, by maps and blocked paths

    @property
    def as_white(self) -> Array:
        """What it adds to each sensor's noise if it is taken for white, (N, L, m, m)."""
        return (self.loadings**2 * self.variance)[..., None] * np.eye(self.variance.shape[1])


class System(NamedTuple):
    """A problem's linear model, whose d states are the target's and some drift."""

    jacobians: Array  # (N, L, m, d)
    shared: Array  # (N, L, m, r)
    noise: Array  # (N, L, m, m)
    covariance: Array  # (d, d)
    transitions: Array  # (N, d, d)
    process_noises: Array  # (N, d, d)
    is_exact: bool = True  # false if some drift is taken for white noise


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

    @property
    def targets(self) -> tuple[Part, ...]:
        total = len(self.ids)
        return (Part("", 1.0, np.arange(total), np.ones(total), np.ones(total, bool), self),)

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


@dataclass(frozen=True, eq=False)
class Part:
    """One target. Its problem's `accuracy` is its own limit on the error, if it has one."""

    name: str
    weight: float
    sensors: Array  # (V,), rising: the places in the scenario of its problem's sensors
    chances: Array  # (V,), of a reading from each in the first step
    is_near: Array  # (V,), that chance is over half of the best one
    problem: SingleProblem


def _sensors_in(masks: Array) -> Array:
    return np.flatnonzero(masks.reshape(-1, masks.shape[-1]).any(axis=0))
