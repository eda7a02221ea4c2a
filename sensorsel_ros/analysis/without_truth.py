"""Ways to score a run without ground truth: by the smoothed path, and by held-out readings."""

from collections.abc import Iterable

import numpy as np

from sensorsel_ros.analysis.smoothing import SmoothedPath
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.prediction import normalised_squared_residuals
from sensorsel_ros.fitting.segment import FilteredStep
from sensorsel_ros.loop import Loop
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.points import Points
from sensorsel_ros.model.events import Reading
from sensorsel_ros.tracking.bank_tracker import BankTracker
from sensorsel_ros.tracking.emissions import as_ranges
from sensorsel_ros.tracking.readings import by_target, is_no_reply, is_valid

_STEP_STRIDE = 3  # Errors are correlated in time, so more steps would cost time and add little.
_BATCH_STEPS = 50  # that are scored in one call, to share its overhead
_MAX_SQUARED_RESIDUAL = 16.0  # 4 standard deviations, about the gate; an outlier counts no more


class HeldOutNis:
    """The mean NIS of the sleeping sensors' readings under a loop's estimates.

    The loop never fused those readings, so they test it independently. A consistent filter gives 1.
    """

    def __init__(self, loop: Loop) -> None:
        self._tracker = loop.tracker
        self._targets = loop.history.scenario.targets
        self._pending: list[FilteredStep] = []
        self._step_count = 0
        self._square_sum = 0.0
        self._square_count = 0

    def add(self, readings: Iterable[Reading]) -> None:
        """Take the sleeping sensors' readings of the step just done."""
        self._step_count += 1
        tracker = self._tracker
        if self._step_count % _STEP_STRIDE or not isinstance(tracker, BankTracker):
            return
        network = tracker.network
        valid = (
            reading
            for reading in readings
            if is_valid(network, reading) and not is_no_reply(network, reading)
        )
        readings_by_target = by_target(self._targets, valid)
        for name, (track, step) in tracker.last_steps.items():
            if held_out := as_ranges(network, readings_by_target.get(name, ()))[0]:
                self._pending.append(FilteredStep.of(track, step.network, held_out))
        if len(self._pending) >= _BATCH_STEPS:
            self._score_pending()

    def mean(self) -> float | None:
        """Return the mean so far, or None if no reading was held out."""
        self._score_pending()
        return self._square_sum / self._square_count if self._square_count else None

    def _score_pending(self) -> None:
        if not self._pending:
            return
        squares = normalised_squared_residuals(self._pending)
        self._pending = []
        self._square_sum += float(np.fmin(squares, _MAX_SQUARED_RESIDUAL).sum())
        self._square_count += len(squares)


def as_reference(path: SmoothedPath, stamps: Array) -> Points:
    """Return a smoothed path as the reference of a run whose steps have these `stamps` (T,)."""
    names = list(dict.fromkeys(path.targets))
    index_of = {name: index for index, name in enumerate(names)}
    steps = np.searchsorted(stamps, path.stamps)
    targets = np.array([index_of[name] for name in path.targets])
    is_covered = np.isin(np.arange(len(stamps)), steps)
    return Points(names, steps, targets, path.positions, is_covered)


def nees_from_reference(history: History, reference: Points, covariances: Array) -> float:
    """Return how much a run's NEES against the truth should exceed that against a smoothed path.

    The path is the mean given all readings, so its error is uncorrelated with the run's distance
    from it. The excess is the mean of trace(P^-1 C), where P is the run's covariance and C is the
    path's, from `covariances` (R, dims, dims).
    """
    reference_rows = history.tracks.rows_in(reference)
    is_matched = reference_rows >= 0
    precisions = np.linalg.pinv(history.covariances[is_matched], hermitian=True)
    trace_sum = np.einsum("tij,tij->", precisions, covariances[reference_rows[is_matched]])
    return float(trace_sum / max(len(precisions), 1))
