"""What stands in for ground truth: the smoothed path, and the readings of sleeping sensors."""

from collections.abc import Iterable

import numpy as np

from sensorsel_ros.analysis.smoothing import SmoothedPath
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.prediction import normalised_squares
from sensorsel_ros.fitting.segment import FilteredStep
from sensorsel_ros.loop import Loop
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.model.events import Reading
from sensorsel_ros.tracking.bank_tracker import BankTracker
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.readings import by_target, is_no_reply, is_sound

_EVERY = 3  # steps; errors last, so more would cost time and add little
_BATCH = 50  # steps that are judged in one call
_WILD = 16.0  # squared deviations, about the gate; an outlier counts for no more


class HeldOut:
    """The NIS of readings that a loop never got, under its estimates. 1 is honest."""

    def __init__(self, loop: Loop) -> None:
        self._tracker, self._targets = loop.tracker, loop.history.scenario.targets
        self._steps: list[FilteredStep] = []
        self._seen, self._sum, self._count = 0, 0.0, 0

    def add(self, readings: Iterable[Reading]) -> None:
        """Take the sleeping sensors' readings of the step just done."""
        self._seen, tracker = self._seen + 1, self._tracker
        if self._seen % _EVERY or not isinstance(tracker, BankTracker):
            return
        network = tracker.network
        sound = (r for r in readings if is_sound(network, r) and not is_no_reply(network, r))
        each = by_target(self._targets, sound)
        for name, (track, step) in tracker.last_steps.items():
            if own := as_ranges(network, each.get(name, ()))[0]:
                self._steps.append(FilteredStep.of(track, step.network, own))
        if len(self._steps) >= _BATCH:
            self._judge()

    def _judge(self) -> None:
        if self._steps:
            squares = normalised_squares(self._steps)
            self._steps = []
            self._sum += float(np.fmin(squares, _WILD).sum())
            self._count += len(squares)

    def nis(self) -> float | None:
        self._judge()
        return self._sum / self._count if self._count else None


def as_points(path: SmoothedPath, stamps: Array) -> Points:
    """Return a path as the reference of a run with these stamps."""
    names = list(dict.fromkeys(path.targets))
    places = {name: place for place, name in enumerate(names)}
    steps, who = np.searchsorted(stamps, path.stamps), np.array([places[n] for n in path.targets])
    return Points(names, steps, who, path.positions, np.isin(np.arange(len(stamps)), steps))


def unseen_nees(history: History, reference: Points, doubts: Array) -> float:
    """Return what a smoothed path's own doubt (R, dims, dims) adds to the NEES against it.

    The path is the mean given all readings, so the truth's error from it is independent of a run's.
    """
    rows = history.tracks.rows_in(reference)
    precisions = np.linalg.pinv(history.covariances[rows >= 0], hermitian=True)
    return float(
        np.einsum("tij,tij->", precisions, doubts[rows[rows >= 0]]) / max(len(precisions), 1)
    )
