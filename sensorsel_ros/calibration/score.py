"""One score for any scenario: how likely the path is under a filter's estimates of it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.problem import Problem
from sensorsel_ros.fitting.solver import Solution, filtered
from sensorsel_ros.scenario.scenario import Scenario

SCORE_TOLERANCE = 0.05  # in the score: the path is then 5% less likely under a step's estimate
SETTLING_STEPS = 10  # steps at the start of a run that do not count, as it starts at the truth
BATCH_COUNT = 12  # runs of steps whose scores are taken as independent, for a standard error

_SURE = 2.0  # standard errors
_MOST_AWAKE = 20  # sensors taking turns in a step; more would take long and choose no better
_WORST_NEES = 50.0  # Beyond this a track is simply lost, and one such spell must not decide all.
_LEAST_START = 1e-4  # of the prior's covariance, for a motion that has no noise
_MOST_STEPS = 1000  # that are scored
_FIRST_ROUNDS = 6  # of the solver, so that it forgets the path that it starts from
_LATER_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class TrackErrors:
    """T estimates' errors, along the axes of their covariances."""

    squared_errors: Array  # (T, dims)
    variances: Array  # (T, dims)

    @classmethod
    def of(cls, errors: Array, covariances: Array, of_path: Array | None = None) -> "TrackErrors":
        """Take errors (T, dims), NaN where there is no truth, and covariances (T, dims, dims).

        A fitted path had all the readings, so its own covariances add to the squared errors.
        """
        known = np.isfinite(errors).all(axis=1)
        variances, axes = np.linalg.eigh(covariances[known])
        squares = (errors[known, None] @ axes)[:, 0] ** 2
        if of_path is not None:
            squares += np.einsum("tia,tij,tja->ta", axes, of_path[known], axes)
        return cls(squares, np.maximum(variances, 1e-300))

    @classmethod
    def along(
        cls, scenario: Scenario, walk: Walk, positions: Array, covariances: Array
    ) -> "TrackErrors":
        """Judge estimates of a walk's steps, once they have settled and where its path is known."""
        position = list(scenario.motion.position)
        errors = np.where(scored_steps(walk)[:, None], positions - walk.path[:, position], np.nan)
        return cls.of(errors, covariances, walk.covariances[:, position][:, :, position])

    @classmethod
    def joined(cls, parts: Iterable["TrackErrors"]) -> "TrackErrors":
        parts = list(parts)
        squares = np.concatenate([part.squared_errors for part in parts])
        return cls(squares, np.concatenate([part.variances for part in parts]))

    def only(self, steps: Array) -> "TrackErrors":
        return TrackErrors(self.squared_errors[steps], self.variances[steps])

    def with_hidden_error(self, variance: float) -> "TrackErrors":
        return replace(self, variances=self.variances + variance)

    @property
    def consistent(self) -> "TrackErrors":
        return self.with_hidden_error(self.hidden_error())

    @property
    def nees(self) -> Array:
        return (self.squared_errors / self.variances).sum(axis=1)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.squared_errors.sum(axis=1).mean()))

    @property
    def scores(self) -> Array:
        """Minus the log density of the path under each estimate, (T,). Lower is better.

        It rewards an estimate that is near, and one that knows how near it is.
        """
        return (np.minimum(self.nees, _WORST_NEES) + np.log(self.variances).sum(axis=1)) / 2

    @property
    def metrics(self) -> dict[str, float]:
        return {"rmse": self.rmse, "nees": float(self.nees.mean())}

    def is_clearly_better_than(self, other: "TrackErrors") -> bool:
        lead = other.scores - self.scores
        return bool(lead.mean() > SCORE_TOLERANCE and z_score(lead) > _SURE)

    def hidden_error(self) -> float:
        """Return the variance that must be added on each axis for an honest NEES, if any."""
        dims = self.squared_errors.shape[1]

        def excess(added: float) -> Array:
            nees = self.with_hidden_error(added).nees
            return np.minimum(nees, _WORST_NEES) - dims

        if z_score(excess(0.0)) < 1:
            return 0.0
        return float(
            brentq(lambda added: excess(added).mean(), 0, self.squared_errors.mean(), xtol=1e-30)
        )


def scored_steps(walk: Walk) -> Array:
    """Tell which steps (T,) count in an outcome."""
    is_known = walk.has_truth | walk.covariances.any(axis=(1, 2))
    return is_known & (np.arange(len(walk)) >= SETTLING_STEPS)


def start_covariance(scenario: Scenario) -> Array:
    """Return that of a run which starts on the path, as if it had coasted for some steps."""
    motion = scenario.motion
    coasted = motion.over(SETTLING_STEPS * motion.period)[1]
    return coasted + _LEAST_START * scenario.prior_covariance


def z_score(values: Array) -> float:
    """Return how many of its standard errors the mean of a series (T,) lies above zero."""
    blocks = np.array(
        [part.mean() for part in np.array_split(values, min(BATCH_COUNT, len(values)))]
    )
    return float(values.mean() / max(blocks.std() / np.sqrt(max(len(blocks) - 1, 1)), 1e-12))


def round_robin(steps: Iterable[Iterable[int]], count: int) -> Iterator[tuple[int, ...]]:
    """Yield the next few of each step's sensors, going on from where the last step stopped."""
    turn = 0
    for sensors in steps:
        awake = sorted(sensors, key=lambda sensor: (sensor < turn, sensor))[: max(count, 1)]
        turn = awake[-1] + 1 if awake else turn
        yield tuple(awake)


def first_steps(walks: Sequence[Walk]) -> list[Walk]:
    """Return the start of each walk, so that a score takes a bounded time."""
    share = min(_MOST_STEPS / sum(map(len, walks)), 1.0)
    parts = [walk.part(0, max(int(share * len(walk)), 4 * BATCH_COUNT)) for walk in walks]
    return [part for part in parts if len(part.rows)] or list(walks)


def with_round_robin(scenario: Scenario, walk: Walk) -> Walk:
    """Return a walk with only the readings of sensors that take turns, as many as `count`."""
    count = min(round(float(np.mean(scenario.selection.count or _MOST_AWAKE))), _MOST_AWAKE)
    is_awake = np.zeros(walk.awake.shape, dtype=bool)
    asked = (np.flatnonzero(row).tolist() for row in walk.awake)
    for row, awake in zip(is_awake, round_robin(asked, count), strict=True):
        row[list(awake)] = True
    is_kept = is_awake[walk.rows, walk.sensors]
    return walk.only(is_kept) if is_kept.any() else walk


class Scorer:
    """Scores one scenario after another on the same walks, from their readings alone."""

    def __init__(self, walks: Sequence[Walk]) -> None:
        self._walks = walks
        self._last: Solution | None = None

    def outcome(self, scenario: Scenario) -> TrackErrors:
        """Return that of the solver's estimates given the past alone, as a filter's would be."""
        scenario = scenario.as_tracked()
        segments = [replace(walk.segment(scenario.network), truth=None) for walk in self._walks]
        starts = [(one.guess[0], start_covariance(scenario)) for one in segments]
        segments = [replace(one, prior=start) for one, start in zip(segments, starts, strict=True)]
        problem = Problem(scenario, segments)
        rounds = _LATER_ROUNDS if self._last else _FIRST_ROUNDS
        self._last, states, covariances = filtered(problem, self._last, rounds)
        position = list(scenario.motion.position)
        positions = problem.split(states[:, position])
        spreads = problem.split(covariances[:, position][:, :, position])
        each = zip(self._walks, positions, spreads, strict=True)
        return TrackErrors.joined(TrackErrors.along(scenario, *own) for own in each)
