"""Running totals over a run of any length, for a status line."""

from collections.abc import Mapping

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.numbers import short
from sensorsel_ros.metrics.history import History
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import Estimate

_BATCH_STEPS = 500  # steps that are buffered and then evaluated in one call; this bounds the memory


class RunningStatistics:
    """The mean number of awake sensors, the error and the NEES. `str` gives the status line."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._recent = History(scenario)  # the steps that are not yet in the error totals
        self.steps = 0
        self._activations = 0
        self._error_count = 0
        self._squared_error_sum = 0.0
        self._nees_count = 0
        self._nees_sum = 0.0

    def add(
        self, estimate: Estimate, active: tuple[int, ...], truth: Mapping[str, Array] | None
    ) -> None:
        """Add a step: its estimate, its awake sensors, and any true positions by name."""
        self.steps += 1
        self._activations += len(active)
        self._recent.add(estimate, active, truth)
        if len(self._recent) >= _BATCH_STEPS:
            self._flush()

    def _flush(self) -> None:
        """Move the buffered steps into the error totals."""
        if len(self._recent):
            errors, nees = self._recent.errors()
            errors = errors[np.isfinite(errors)]
            nees = nees[np.isfinite(nees)]
            self._error_count += len(errors)
            self._squared_error_sum += errors @ errors
            self._nees_count += len(nees)
            self._nees_sum += nees.sum()
            self._recent = History(self._scenario)

    @property
    def has_truth(self) -> bool:
        self._flush()
        return bool(self._error_count)

    def __str__(self) -> str:
        sensor_count = len(self._scenario.sensor_ids)
        awake = self._activations / max(self.steps, 1)
        text = f"{self.steps} steps, {short(awake)} of {sensor_count} sensors awake"
        if not self.has_truth:
            return text
        error = (self._squared_error_sum / self._error_count) ** 0.5
        nees = self._nees_sum / max(self._nees_count, 1)
        name = self._recent.metric.name
        dims = self._scenario.motion.dims  # the mean NEES of a consistent filter
        return f"{text}, {name} {short(error)} m, NEES {short(nees)} (consistent at {dims})"
