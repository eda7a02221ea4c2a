"""Fit the variances of a problem by their marginal likelihood, under a hierarchical prior.

The unknowns are logarithms of factors. Each type of sensor has one for its white noise, one for its
slow error and one for how long that lasts. Each sensor may differ from its type, under a prior with
heavy tails: alike sensors lend each other their data, and an odd one is still told apart.

A step is Newton's, with the average information matrix of Gilmour, Thompson and Cullis (1995). For
rows with errors r and leverages h, whose log variances have the slopes D in the unknowns:

    gradient = D' (r^2 + h - 1) / 2,    information = Y' M Y / 2,    Y = r D,

where M takes off what the path and the parameters can explain.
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
    # Of the natural logarithms, for a type of sensor or for the whole fit.
    "white": 3.0,  # A guessed deviation is often five times off.
    "slow": 3.0,
    "drift_time": 1.0,  # from two seconds to a quarter of a minute, as a rule
    "shared": 5.0,
    "process": 3.0,
}
# Real errors are no Gauss-Markov process. Left free, they can pass for an endless drift of each
# sensor beside a target that hardly moves, and that fit has no path in it at all.
_LONGEST_DRIFT = 8 * USUAL_DRIFT_TIME
_WITH_TRUTH = 4.0  # times that, as the truth holds the path
_LEAST_PROCESS = 1 / 8
_FARTHEST = 20.0  # in any logarithm, which keeps the arithmetic sound
_SENSOR_DEVIATIONS = {"white": 0.05, "slow": 0.3}  # between sensors of one make
_DEGREES = 2.0  # of Student's t for those differences
_LONGEST_STEP = 2.0  # in any logarithm; the likelihood is far from quadratic beyond that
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
    """One unknown."""

    name: str  # a field of `Variances`
    channels: tuple[int, ...] = ()  # those that it acts on, counted as in an array (L, m)
    is_own: bool = False  # one sensor's difference from its type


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
        """What the freedom of these unknowns adds to minus the log marginal likelihood."""
        self._acts_on = np.zeros((start.white.size + 1, len(self.logs)))  # -1 is no channel.
        for place, component in enumerate(self.components):
            self._acts_on[list(component.channels), place] = 1.0
        self._names = np.array([component.name for component in self.components], dtype=str)
        limits = [self._limits(component) for component in self.components]
        self._least, self._most = np.reshape(limits, (-1, 2)).T

    def resume(self, earlier: "VarianceFit") -> None:
        """Start from where another fit of the same unknowns ended. The prior stays."""
        if earlier.components == self.components:
            self.logs = earlier.logs.clip(self._least, self._most)
            self.covariance = earlier.covariance

    def _limits(self, component: Component) -> tuple[float, float]:
        if component.name == "process":
            return min(np.log(_LEAST_PROCESS / self._start.process), 0.0), _FARTHEST
        if component.name != "drift_time":
            return -_FARTHEST, _FARTHEST
        # An error that lasts less than a step is white.
        step = self._problem.network.motion.dt
        has_truth = all(
            one.truth is not None and np.isfinite(one.truth).any() for one in self._problem.segments
        )
        ends = np.array([step, max(_LONGEST_DRIFT, 8 * step) * (_WITH_TRUTH if has_truth else 1)])
        times = self._start.drift_time.ravel()[list(component.channels)]
        least, most = np.log(ends / [times.min(), times.max()])
        return min(least, 0.0), max(most, 0.0)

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
        is_free = np.where(gradient > 0, self.logs < self._most, self.logs > self._least)
        precision = (information + np.diag(1 / prior_variances))[np.ix_(is_free, is_free)]
        change = np.zeros(len(gradient))
        change[is_free] = np.linalg.solve(precision, gradient[is_free])
        moved = self.logs + _LONGEST_STEP * np.tanh(change / _LONGEST_STEP)
        self.logs = moved.clip(self._least, self._most)
        return float(gradient @ change) / 2

    def _prior_variances(self) -> Array:
        """Return the Gaussians that stand in for the priors, about the present estimate."""
        variances = np.array([_DEVIATIONS[name] ** 2 for name in self._names])
        for place, component in enumerate(self.components):
            if component.is_own:
                usual = _SENSOR_DEVIATIONS[component.name] ** 2
                seen = self.logs[place] ** 2 + self.covariance[place, place]
                variances[place] = (_DEGREES * usual + seen) / (_DEGREES + 1)
        return variances

    def _of(self, name: str, channels: Array) -> Array:
        """Tell which unknowns of a name act on each of some channels, (R, K)."""
        return (self._acts_on * (self._names == name))[channels]

    def _log_variance_slopes(
        self,
        posterior: LinearPosterior,
        rows: Rows,
        block: Block,
        slow: SlowErrors,
        white_shares: Array,
    ) -> Array:
        problem = self._problem
        spans = posterior.spans
        slopes = np.zeros((len(posterior.errors), len(self.logs)))
        slopes[spans[rows.readings]] = white_shares[:, None] * self._of("white", problem.channels)
        slopes[spans[rows.slow_errors]] = self._of("slow", slow.channels.ravel())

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

        acts = self._of("drift_time", slow.channels.ravel())
        surplus = errors**2 + posterior.leverages[span] - 1
        gradient += (of_variance * surplus / 2 + errors * of_slope - covariances) @ acts
        working[span] += (errors * of_variance + 2 * of_slope)[:, None] * acts


def _components(
    problem: Problem, start: Variances, names: Collection[str], per_sensor: bool
) -> list[Component]:
    catalogue = problem.network.catalogue
    heard = np.unique(problem.channels)
    # The variance of a blocked range is a part of its shape, which a factor would only distort.
    is_blocked = catalogue.shapes.is_blocked
    heard = heard[~is_blocked[heard // catalogue.width] | (heard % catalogue.width > 0)]
    sensors, columns = np.divmod(heard, catalogue.width)
    types = catalogue.group[sensors] * catalogue.width + columns
    components = [Component(name) for name in names if name not in _BY_CHANNEL]
    for name in [name for name in _BY_CHANNEL if name in names]:
        applies = (start.white if name == "white" else start.slow).ravel()[heard] > 0
        for kind in np.unique(types[applies]):
            channels = heard[applies & (types == kind)].tolist()
            components.append(Component(name, tuple(channels)))
            if per_sensor and name in _SENSOR_DEVIATIONS and len(channels) > 1:
                components += [Component(name, (channel,), True) for channel in channels]
    return components
