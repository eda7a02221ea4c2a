"""Fit the variances of a problem by their marginal likelihood, under a hierarchical prior.

The K unknowns are logarithms of factors. Each type of sensor has one for its white noise, one for
its slow error and one for that error's time constant. Each sensor may differ from its type, under a
heavy-tailed prior, so similar sensors pool their data and an unusual one still stands out.

A step is Newton's, with the average information matrix of Gilmour, Thompson and Cullis (1995). For
rows with residuals r and leverages h, whose log variances have the Jacobian D in the unknowns:

    gradient = D' (r^2 + h - 1) / 2,    information = Y' M Y / 2,    Y = r D,

where M is the identity minus the hat matrix.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import LinearPosterior, Residuals
from sensorsel_ros.fitting.problem import Block, Problem
from sensorsel_ros.fitting.slow_errors import SlowErrors
from sensorsel_ros.fitting.variances import USUAL_DRIFT_TIME, Variances

_DEVIATIONS = {
    # The prior standard deviations of the logarithms, for a type of sensor or for the whole fit.
    "white": 3.0,  # A guessed deviation is often five times off.
    "slow": 3.0,
    "drift_time": 1.0,  # from two seconds to a quarter of a minute, as a rule
    "shared": 5.0,
    "process": 3.0,
}
# Real errors are not exactly Gauss-Markov. Without limits, the fit can explain the readings by an
# endless drift of each sensor and a target that hardly moves. So the time constant has a ceiling,
# and the factor on the process noise has a floor.
_MAX_DRIFT_TIME = 8 * USUAL_DRIFT_TIME  # seconds
_TRUTH_FACTOR = 4.0  # on that ceiling, if truth fixes the path
_MIN_PROCESS_FACTOR = 1 / 8

_MAX_LOG = 20.0  # of any factor, either way, which keeps the arithmetic well within range
_SENSOR_DEVIATIONS = {"white": 0.05, "slow": 0.3}  # of the logarithms, between sensors of one make
_DEGREES = 2.0  # of freedom of Student's t for those differences
_MAX_STEP = 2.0  # in any logarithm; the likelihood is far from quadratic beyond that
_BY_CHANNEL = ("white", "slow", "drift_time")


class Rows(NamedTuple):
    """The rows of one linear problem, by kind."""

    readings: Residuals
    slow_errors: Residuals
    signals: Residuals
    motion: Residuals
    truth: Residuals
    walls: Residuals


class Component(NamedTuple):
    """One unknown: the logarithm of a factor on a variance or a time constant."""

    name: str  # a field of `Variances`
    channels: tuple[int, ...] = ()  # those that it acts on, as flat indices into (L, m)
    is_per_sensor: bool = False  # one sensor's difference from its type


class VarianceFit:
    """Fits the named fields of some `start`, which are also the prior's centre."""

    def __init__(
        self,
        problem: Problem,
        start: Variances,
        names: Collection[str],
        *,
        per_sensor: bool = False,
    ) -> None:
        self._problem = problem
        self._start = start
        self.components = _components(problem, start, names, per_sensor)
        self.logs = np.zeros(len(self.components))
        self.covariance: Array = np.zeros((len(self.logs), len(self.logs)))
        self.cost = 0.0
        """The Occam penalty of these unknowns, to add to the negative log marginal likelihood."""
        # (L m + 1, K). The last row is zeros, for the channel -1 of a free slot.
        self._acts_on = np.zeros((start.white.size + 1, len(self.logs)))
        for index, component in enumerate(self.components):
            self._acts_on[list(component.channels), index] = 1.0
        self._names = np.array([component.name for component in self.components], dtype=str)
        limits = [self._limits(component) for component in self.components]
        self._lower, self._upper = np.reshape(limits, (-1, 2)).T

    def resume(self, earlier: "VarianceFit") -> None:
        """Start from where another fit of the same unknowns ended. The prior stays."""
        if earlier.components == self.components:
            self.logs = earlier.logs.clip(self._lower, self._upper)
            self.covariance = earlier.covariance

    def _limits(self, component: Component) -> tuple[float, float]:
        """Return the bounds of a component's logarithm. They always include 0, the start."""
        if component.name == "process":
            return min(np.log(_MIN_PROCESS_FACTOR / self._start.process), 0.0), _MAX_LOG
        if component.name != "drift_time":
            return -_MAX_LOG, _MAX_LOG
        # An error that lasts less than a step is white.
        dt = self._problem.network.motion.dt
        has_truth = all(
            segment.truth is not None and np.isfinite(segment.truth).any()
            for segment in self._problem.segments
        )
        longest = max(_MAX_DRIFT_TIME, 8 * dt)
        if has_truth:
            longest *= _TRUTH_FACTOR
        ends = np.array([dt, longest])
        times = self._start.drift_time.ravel()[list(component.channels)]
        lower, upper = np.log(ends / [times.min(), times.max()])
        return min(lower, 0.0), max(upper, 0.0)

    @property
    def variances(self) -> Variances:
        changes = {}
        for name in set(self._names.tolist()):
            logs = self.logs * (self._names == name)
            if name in _BY_CHANNEL:
                factors = np.exp(self._acts_on[:-1] @ logs).reshape(self._start.white.shape)
            else:
                factors = np.exp(logs.sum())
            changes[name] = getattr(self._start, name) * factors
        return replace(self._start, **changes)

    def step(
        self,
        posterior: LinearPosterior,
        rows: Rows,
        block: Block,
        slow: SlowErrors,
        white_shares: Array,
    ) -> float:
        """Improve the variances, and return the log likelihood that this is expected to gain.

        `white_shares` (v,) is how much of each value's variance is its white noise.
        """
        slopes = self._log_variance_slopes(posterior, rows, block, slow, white_shares)  # D
        gradient = (posterior.errors**2 + posterior.leverages - 1) @ slopes / 2
        working = posterior.errors[:, None] * slopes  # Y
        if "drift_time" in self._names:
            self._add_change_of_decay(posterior, rows.slow_errors, slow, gradient, working)
        information = posterior.unexplained_products(working) / 2

        prior_variances = self._prior_variances()
        self.covariance = np.linalg.inv(information + np.diag(1 / prior_variances))
        self.cost = (
            (self.logs**2 / prior_variances + np.log(prior_variances)).sum()
            - np.linalg.slogdet(self.covariance)[1]
        ) / 2
        gradient -= self.logs / prior_variances

        # An unknown at its limit stays there while the gradient pushes it outwards.
        is_free = np.where(gradient > 0, self.logs < self._upper, self.logs > self._lower)
        precision = (information + np.diag(1 / prior_variances))[np.ix_(is_free, is_free)]
        change = np.zeros(len(gradient))
        change[is_free] = np.linalg.solve(precision, gradient[is_free])
        moved = self.logs + _MAX_STEP * np.tanh(change / _MAX_STEP)
        self.logs = moved.clip(self._lower, self._upper)
        return float(gradient @ change) / 2

    def _prior_variances(self) -> Array:
        """Return the prior variances (K,). Student's t is replaced by its Gaussian, as in EM."""
        variances = np.array([_DEVIATIONS[name] ** 2 for name in self._names])
        for index, component in enumerate(self.components):
            if component.is_per_sensor:
                usual = _SENSOR_DEVIATIONS[component.name] ** 2
                expected_square = self.logs[index] ** 2 + self.covariance[index, index]
                variances[index] = (_DEGREES * usual + expected_square) / (_DEGREES + 1)
        return variances

    def _incidence(self, name: str, channels: Array) -> Array:
        """Return 1 where an unknown of this name acts on a channel, for R channels: (R, K)."""
        return (self._acts_on * (self._names == name))[channels]

    def _log_variance_slopes(
        self,
        posterior: LinearPosterior,
        rows: Rows,
        block: Block,
        slow: SlowErrors,
        white_shares: Array,
    ) -> Array:
        """Return D, (R, K): the derivative of each row's log variance in each unknown."""
        problem = self._problem
        spans = posterior.spans
        slopes = np.zeros((len(posterior.errors), len(self.logs)))
        slopes[spans[rows.readings]] = white_shares[:, None] * self._incidence(
            "white", problem.channels
        )
        slopes[spans[rows.slow_errors]] = self._incidence("slow", slow.channels.ravel())

        is_joint = np.arange(block.signals) < problem.network.joint_signals
        is_joint = np.tile(is_joint, len(problem.guess))
        slopes[spans[rows.signals]] = np.outer(is_joint, self._names == "shared")
        is_moving = problem.motion_prior.is_moving.repeat(block.states)
        slopes[spans[rows.motion]] = np.outer(is_moving, self._names == "process")
        return slopes

    def _add_change_of_decay(
        self,
        posterior: LinearPosterior,
        rows: Residuals,
        slow: SlowErrors,
        gradient: Array,
        working: Array,
    ) -> None:
        """Add the time constants' parts to the gradient and to Y.

        In a row (d[t] - a d[t-1]) / sqrt((1 - a^2) factor), the log of the time constant changes a
        at the rate -a log a. That changes the variance, and also the slope in d[t-1].
        """
        span = posterior.spans[rows]
        decays = slow.decays(self.variances).ravel()
        rates = -np.log(np.where(decays > 0, decays, 1.0))  # of log a
        errors = posterior.errors[span]
        of_variance = -2 * decays**2 * rates / (1 - decays**2)
        changed = replace(rows, slopes=rows.slopes * np.outer(rates, [1, 0]))
        of_slope = (changed.slopes * posterior.step.ravel()[rows.columns]).sum(axis=1)
        covariances = posterior.covariances_with(rows, changed)

        incidence = self._incidence("drift_time", slow.channels.ravel())
        surplus = errors**2 + posterior.leverages[span] - 1
        gradient += (of_variance * surplus / 2 + errors * of_slope - covariances) @ incidence
        working[span] += (errors * of_variance + 2 * of_slope)[:, None] * incidence


def _components(
    problem: Problem, start: Variances, names: Collection[str], per_sensor: bool
) -> list[Component]:
    """List the unknowns: those of the whole fit, of each type, and if wanted of each sensor."""
    catalogue = problem.network.catalogue
    measured = np.unique(problem.channels)
    # The variance of an NLOS range is part of its distribution, which a factor would distort.
    is_blocked = catalogue.shapes.is_blocked
    is_nlos_range = is_blocked[measured // catalogue.width] & (measured % catalogue.width == 0)
    measured = measured[~is_nlos_range]
    sensors, columns = np.divmod(measured, catalogue.width)
    types = catalogue.group[sensors] * catalogue.width + columns
    components = [Component(name) for name in names if name not in _BY_CHANNEL]
    for name in [name for name in _BY_CHANNEL if name in names]:
        applies = (start.white if name == "white" else start.slow).ravel()[measured] > 0
        for kind in np.unique(types[applies]):
            channels = measured[applies & (types == kind)].tolist()
            components.append(Component(name, tuple(channels)))
            if per_sensor and name in _SENSOR_DEVIATIONS and len(channels) > 1:
                components += [
                    Component(name, (channel,), is_per_sensor=True) for channel in channels
                ]
    return components
