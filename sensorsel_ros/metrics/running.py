"""Running sums over a run of any length, for a line of status."""

from collections.abc import Mapping

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.numbers import short
from sensorsel_ros.metrics.history import History
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import Estimate

_BATCH = 500  # steps that are kept, and then judged at once


class RunningStatistics:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._recent = scenario, History(scenario)
        self.steps = self._activations = 0
        self._error_count = self._nees_count = 0
        self._squared_errors = self._nees = 0.0

    def add(
        self, estimate: Estimate, active: tuple[int, ...], truth: Mapping[str, Array] | None
    ) -> None:
        self.steps += 1
        self._activations += len(active)
        self._recent.add(estimate, active, truth)
        if len(self._recent) >= _BATCH:
            self._settle()

    def _settle(self) -> None:
        if len(self._recent):
            errors, nees = (own[np.isfinite(own)] for own in self._recent.errors())
            self._error_count += len(errors)
            self._squared_errors += errors @ errors
            self._nees_count += len(nees)
            self._nees += nees.sum()
            self._recent = History(self._scenario)

    @property
    def has_truth(self) -> bool:
        self._settle()
        return bool(self._error_count)

    def __str__(self) -> str:
        total, dims = len(self._scenario.sensor_ids), self._scenario.motion.dims
        awake = self._activations / max(self.steps, 1)
        text = f"{self.steps} steps, {short(awake)} of {total} sensors awake"
        if not self.has_truth:
            return text
        error = (self._squared_errors / self._error_count) ** 0.5
        nees = self._nees / max(self._nees_count, 1)
        name = self._recent.metric.name
        return f"{text}, {name} {short(error)} m, NEES {short(nees)} (honest at {dims})"
