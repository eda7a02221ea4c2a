"""How a fitted scenario tracks on stretches that it was not fitted to."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.prediction import predicted
from sensorsel_ros.learning.stretch import Heard
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.events import Command
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.estimate import SINGLE

WORSE = 1.2  # times the error before; chance moves it by less
_FOLDS = 4  # Each fit then has three quarters of the data, and is nearly the final one.
_LONGEST = 200  # steps run in a fold, which bounds the time that calibration takes
_SETTLING = 10  # steps at the start of a run that do not count, as it starts at the truth
_MOST_AWAKE = 20  # sensors taking turns in a step; more would take long and choose no better
_BLOCKS = 12  # stretches whose scores are taken as independent, for a standard error
_WORST_NEES = 50.0  # Beyond this a track is simply lost, and one such spell must not decide all.


@dataclass(frozen=True, eq=False)
class Fold:
    """A stretch to track on, and the rest to fit to."""

    held_out: Walk
    rest: list[Walk]

    def places(self, motion: Motion) -> Array:
        """Return x and y in each step that an `Outcome` has, (T, 2)."""
        truth = self.held_out.truth[_SETTLING:]
        is_known = np.isfinite(truth[:, motion.position]).all(axis=1)
        return motion.point(np.nan_to_num(truth[is_known]))[:, :2]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Every held-out step that has truth, along the axes of its covariance."""

    squares: Array  # (T, dims), of the errors
    variances: Array  # (T, dims)
    surprises: Array | float = 0.0  # (T,), minus the log density of the readings held out

    @classmethod
    def of(cls, errors: Array, covariances: Array, doubts: Array | None = None) -> "Outcome":
        """Take errors (T, dims), NaN where there is no truth, and covariances (T, dims, dims).

        A fitted path had all the readings, so its `doubts` add to the squared errors against it.
        """
        known = np.isfinite(errors).all(axis=1)
        variances, axes = np.linalg.eigh(covariances[known])
        squares = (errors[known, None] @ axes)[:, 0] ** 2
        if doubts is not None:
            squares += np.einsum("tia,tij,tja->ta", axes, doubts[known], axes)
        return cls(squares, np.maximum(variances, 1e-300))

    @classmethod
    def joined(cls, parts: Iterable["Outcome"]) -> "Outcome":
        each = ((one.squares, one.variances, one.surprises) for one in parts)
        return cls(*map(np.concatenate, zip(*each, strict=True)))

    def only(self, steps: Array) -> "Outcome":
        surprises = np.broadcast_to(self.surprises, len(steps))
        return Outcome(self.squares[steps], self.variances[steps], surprises[steps])

    def with_hidden_error(self, variance: float) -> "Outcome":
        return replace(self, variances=self.variances + variance)

    @property
    def nees(self) -> Array:
        return (self.squares / self.variances).sum(axis=1)

    @property
    def scores(self) -> Array:
        """Minus the log density of the truth under each estimate, (T,). Lower is better.

        It rewards an estimate that is near, and one that knows how near it is. A fitted path alone
        would favour the model that made it, so the readings held out are then predicted too.
        """
        own = (np.minimum(self.nees, _WORST_NEES) + np.log(self.variances).sum(axis=1)) / 2
        return own + self.surprises

    @property
    def figures(self) -> dict[str, float]:
        rmse = np.sqrt(self.squares.sum(axis=1).mean())
        return {"rmse": float(rmse), "nees": float(self.nees.mean())}

    def hidden_error(self) -> float:
        """Return the variance that must be added on each axis for an honest NEES, if any."""
        dims = self.squares.shape[1]

        def excess(added: float) -> Array:
            nees = self.with_hidden_error(added).nees
            return np.minimum(nees, _WORST_NEES) - dims

        if standard_errors(excess(0.0)) < 1:
            return 0.0
        return float(brentq(lambda added: excess(added).mean(), 0, self.squares.mean(), xtol=1e-30))


def standard_errors(values: Array) -> float:
    """Return how many of its standard errors the mean of a series (T,) lies above zero."""
    blocks = np.array([part.mean() for part in np.array_split(values, _BLOCKS)])
    return float(values.mean() / max(blocks.std(ddof=1) / np.sqrt(_BLOCKS), 1e-12))


def folds_of(scenario: Scenario, walks: Sequence[Walk]) -> list[Fold]:
    """Hold out each quarter of the steps in turn. Returns none if they are too short to judge."""
    starts, folds = np.cumsum([0, *map(len, walks)]), []
    x = scenario.motion.position[0]
    for low, high in pairwise(np.linspace(0, starts[-1], _FOLDS + 1).astype(int)):
        spans = [
            (max(low - s, 0), min(high - s, len(w))) for s, w in zip(starts, walks, strict=False)
        ]
        place = int(np.argmax([end - start for start, end in spans]))
        walk, (start, end) = walks[place], spans[place]
        known = start + np.flatnonzero(np.isfinite(walk.truth[start:end, x]))
        if len(known) >= _SETTLING + _BLOCKS:
            start, end = int(known[0]), min(int(known[0]) + _LONGEST, end)
            ends = walk.part(0, start), walk.part(end, len(walk))
            rest = [part for part in (*walks[:place], *ends, *walks[place + 1 :]) if len(part)]
            folds.append(Fold(walk.part(start, end), rest))
    counted = sum(np.isfinite(f.held_out.truth[_SETTLING:, x]).sum() for f in folds)
    return folds if counted >= _BLOCKS and all(fold.rest for fold in folds) else []


def taking_turns(steps: Iterable[Iterable[int]], count: int) -> Iterator[tuple[int, ...]]:
    """Yield the next few of each step's sensors, going on from where the last step stopped."""
    turn = 0
    for sensors in steps:
        awake = sorted(sensors, key=lambda sensor: (sensor < turn, sensor))[: max(count, 1)]
        turn = awake[-1] + 1 if awake else turn
        yield tuple(awake)


def tracked(scenario: Scenario, walk: Walk, planned: bool) -> Outcome:
    """Track a stretch, and judge it once it is settled. Sensors take turns, unless `planned`."""
    start = np.where(np.isfinite(walk.truth[0]), walk.truth[0], scenario.prior_mean)
    fusion = replace(scenario.fusion, learn=scenario.fusion.learn and planned)
    loop = Loop(replace(scenario, prior_mean=start, fusion=fusion))
    count = min(round(float(np.mean(scenario.selection.count or _MOST_AWAKE))), _MOST_AWAKE)
    is_blind = walk.doubts.any() and not planned
    asked = (np.flatnonzero(row).tolist() for row in walk.asked)
    steps, heard, track = [], set(walk.sensors.tolist()), None
    for row, awake in enumerate(taking_turns(asked, count)):
        command = None if planned else Command(walk.first + row, (awake,))
        estimate = loop.step(walk.first + row, partial(walk.frame, scenario, row), command)
        if is_blind and track:
            # From the step before, or following the noise that all sensors share would pay.
            track = track.predicted(loop.tracker.network, estimate.stamp)
            unseen = walk.frame(scenario, row, heard.difference(awake) or heard).readings
            unseen = as_ranges(scenario.network, unseen)[0]
            steps.append(Heard.of(track, loop.tracker.network, unseen))
        track = estimate.targets[SINGLE].track
    surprises: Array = np.zeros(len(walk))
    if any(step.readings for step in steps):
        rows, sites = predicted(steps)
        surprises = np.bincount(rows + 1, -sites.logs, len(walk))
    errors = loop.history.positions - walk.truth[:, scenario.motion.position]
    found = Outcome.of(
        *(one[_SETTLING:] for one in (errors, loop.history.covariances, walk.doubts))
    )
    is_known = np.isfinite(errors[_SETTLING:]).all(axis=1)
    return replace(found, surprises=surprises[_SETTLING:][is_known])
