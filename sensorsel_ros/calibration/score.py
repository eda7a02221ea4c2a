"""Score a scenario by how likely a reference path is under a filter's estimates of it.

This is the logarithmic scoring rule. It rewards estimates that are both accurate and consistent,
meaning that their normalised estimation error squared (NEES) averages the number of dimensions.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.solver import Solution, filtered
from sensorsel_ros.scenario.scenario import Scenario

SCORE_TOLERANCE = 0.05
"""Mean scores that differ by less count as equal. The path is then 5% less likely in a step."""

SETTLING_STEPS = 10
"""Steps at the start of a run that are not scored, as the filter starts on the reference path."""

BATCH_COUNT = 12
"""Batches of steps whose means are taken as independent, for a standard error."""

_SIGNIFICANT_Z_SCORE = 2.0  # standard errors
_MAX_AWAKE = 20  # sensors in a step of a round robin; more would be slow, and choose no better
_MAX_NEES = 50.0  # Beyond this a track is simply lost, and one such spell must not decide all.
_MIN_START_COVARIANCE = 1e-4  # of the prior's, for a motion model without process noise
_MAX_SCORED_STEPS = 1000  # which bounds the time that a score takes
# Rounds of the solver. The first score needs more, to forget the path that it starts from.
_FIRST_ROUNDS = 6
_LATER_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class TrackErrors:
    """The position errors of T estimates, along the principal axes of their covariances."""

    squared_errors: Array  # (T, dims), in m^2
    variances: Array  # (T, dims), the covariances' eigenvalues

    @classmethod
    def of(
        cls, errors: Array, covariances: Array, reference_covariances: Array | None = None
    ) -> TrackErrors:
        """Take errors (T, dims) and covariances (T, dims, dims), and drop steps with NaN errors.

        If the reference is a fitted path, it used all the readings. Its covariances then add to
        the squared errors, to give the expected squared error from the unknown truth.
        """
        is_known = np.isfinite(errors).all(axis=1)
        variances, axes = np.linalg.eigh(covariances[is_known])
        squares = (errors[is_known, None] @ axes)[:, 0] ** 2
        if reference_covariances is not None:
            squares += np.einsum("tia,tij,tja->ta", axes, reference_covariances[is_known], axes)
        return cls(squares, np.maximum(variances, 1e-300))

    @classmethod
    def along(
        cls, scenario: Scenario, walk: Walk, positions: Array, covariances: Array
    ) -> TrackErrors:
        """Compare estimates (T, dims) with a walk's path, in its `scored_steps`."""
        position = list(scenario.motion.position)
        errors = np.where(scored_steps(walk)[:, None], positions - walk.path[:, position], np.nan)
        return cls.of(errors, covariances, walk.covariances[:, position][:, :, position])

    @classmethod
    def joined(cls, parts: Iterable[TrackErrors]) -> TrackErrors:
        parts = list(parts)
        squares = np.concatenate([part.squared_errors for part in parts])
        return cls(squares, np.concatenate([part.variances for part in parts]))

    def only(self, steps: Array) -> TrackErrors:
        return TrackErrors(self.squared_errors[steps], self.variances[steps])

    def with_hidden_error(self, variance: float) -> TrackErrors:
        """Return these errors with a variance added to the estimates' on each axis."""
        return replace(self, variances=self.variances + variance)

    def with_reference_error(self, variance: float) -> TrackErrors:
        """Return these errors with a variance of the reference path added on each axis."""
        return replace(self, squared_errors=self.squared_errors + variance)

    @property
    def consistent(self) -> TrackErrors:
        """These errors, with the covariances inflated by `hidden_error()`."""
        return self.with_hidden_error(self.hidden_error())

    @property
    def nees(self) -> Array:
        return (self.squared_errors / self.variances).sum(axis=1)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.squared_errors.sum(axis=1).mean()))

    @property
    def scores(self) -> Array:
        """The path's negative log density, (NEES + log det P) / 2, (T,). Lower is better."""
        return (np.minimum(self.nees, _MAX_NEES) + np.log(self.variances).sum(axis=1)) / 2

    @property
    def metrics(self) -> dict[str, float]:
        return {"rmse": self.rmse, "nees": float(self.nees.mean())}

    def is_clearly_better_than(self, other: TrackErrors) -> bool:
        """Tell whether the scores of the same steps are lower, by enough and beyond chance."""
        gains = other.scores - self.scores
        return bool(gains.mean() > SCORE_TOLERANCE and z_score(gains) > _SIGNIFICANT_Z_SCORE)

    def hidden_error(self) -> float:
        """Return the variance to add on each axis for the mean NEES to equal the dimension.

        It is 0 unless the NEES is too high by at least one standard error.
        """
        dims = self.squared_errors.shape[1]

        def excess_nees(added: float) -> Array:
            return np.minimum(self.with_hidden_error(added).nees, _MAX_NEES) - dims

        if z_score(excess_nees(0.0)) < 1:
            return 0.0
        upper_bound = self.squared_errors.mean()
        return float(brentq(lambda added: excess_nees(added).mean(), 0, upper_bound, xtol=1e-30))


def scored_steps(walk: Walk) -> Array:
    """Tell which steps (T,) are scored: those of known position, once the filter has settled."""
    return walk.has_position & (np.arange(len(walk)) >= SETTLING_STEPS)


def start_covariance(scenario: Scenario) -> Array:
    """Return the prior covariance of a run that starts on the path, as if it had coasted."""
    motion = scenario.motion
    process_noise = motion.over(SETTLING_STEPS * motion.period)[1]
    return process_noise + _MIN_START_COVARIANCE * scenario.prior_covariance


def z_score(series: Array) -> float:
    """Return the mean of a correlated series (T,) over its standard error, by batch means."""
    batches = np.array_split(series, min(BATCH_COUNT, len(series)))
    means = np.array([batch.mean() for batch in batches])
    standard_error = means.std() / np.sqrt(max(len(means) - 1, 1))
    return float(series.mean() / max(standard_error, 1e-12))


def round_robin(available: Iterable[Iterable[int]], count: int) -> Iterator[tuple[int, ...]]:
    """Yield `count` of each step's available sensors, going on from where the last step stopped."""
    next_sensor = 0
    for sensors in available:
        in_turn = sorted(sensors, key=lambda sensor: (sensor < next_sensor, sensor))
        awake = in_turn[: max(count, 1)]
        if awake:
            next_sensor = awake[-1] + 1
        yield tuple(awake)


def first_steps(walks: Sequence[Walk]) -> list[Walk]:
    """Return the start of each walk, so that a score takes a bounded time."""
    share = min(_MAX_SCORED_STEPS / sum(map(len, walks)), 1.0)
    parts = [walk.part(0, max(int(share * len(walk)), 4 * BATCH_COUNT)) for walk in walks]
    return [part for part in parts if len(part.rows)] or list(walks)


def with_round_robin(scenario: Scenario, walk: Walk) -> Walk:
    """Return a walk with only the readings of a round robin of `selection.count` sensors a step."""
    count = min(round(float(np.mean(scenario.selection.count or _MAX_AWAKE))), _MAX_AWAKE)
    available = (np.flatnonzero(awake).tolist() for awake in walk.awake)
    is_chosen = np.zeros(walk.awake.shape, dtype=bool)
    for row, sensors in enumerate(round_robin(available, count)):
        is_chosen[row, list(sensors)] = True
    is_kept = is_chosen[walk.rows, walk.sensors]
    return walk.only(is_kept) if is_kept.any() else walk


class Scorer:
    """Scores one scenario after another on the same walks, each starting from the last solution."""

    def __init__(self, walks: Sequence[Walk]) -> None:
        self._walks = walks
        self._last_solution: Solution | None = None

    def track_errors(self, scenario: Scenario) -> TrackErrors:
        """Return the errors of the solver's filtered estimates, which use only past readings."""
        scenario = scenario.as_tracked()
        covariance = start_covariance(scenario)
        segments = []
        for walk in self._walks:
            segment = walk.segment(scenario.network)
            segments.append(replace(segment, truth=None, prior=(segment.guess[0], covariance)))
        problem = Problem(scenario, segments)
        rounds = _LATER_ROUNDS if self._last_solution else _FIRST_ROUNDS
        self._last_solution, states, covariances = filtered(problem, self._last_solution, rounds)

        position = list(scenario.motion.position)
        by_walk = zip(
            self._walks,
            problem.split(states[:, position]),
            problem.split(covariances[:, position][:, :, position]),
            strict=True,
        )
        return TrackErrors.joined(
            TrackErrors.along(scenario, walk, positions, position_covariances)
            for walk, positions, position_covariances in by_walk
        )
