"""Injects a scenario's `faults` into what the simulated sensors send."""

from math import ceil, inf, nan

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.events import NoiseReport, Reading, Report
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.faults import Fault
from sensorsel_ros.scenario.scenario import Scenario

_BAD_VALUES = {"nan": nan, "infinity": inf, "huge": 1e308}
_A_DAY = 86_400 * NANOSECONDS


class FaultInjector:
    """Corrupts, delays and drops readings. Steps are counted from 1."""

    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        self._faults = scenario.faults
        self._catalogue = scenario.catalogue
        self._random = random
        self._delayed: dict[int, list[Reading]] = {}  # by the step in which they are sent
        # The values at which a fault holds each pair of a sensor and a target.
        self._stuck_values: dict[tuple[Fault, int, str], tuple[float, ...]] = {}

    def amount(self, kind: str, step: int) -> float:
        """Return the total `amount` of the faults of one kind that occur in a step, or 0."""
        return sum(
            fault.amount
            for fault in self._faults
            if fault.kind == kind and self._occurs(fault, step)
        )

    def spoil(self, step: int, readings: list[Reading]) -> tuple[list[Reading], list[Report]]:
        """Return the readings to send in a step, delayed ones included, and any bad reports."""
        reports: list[Report] = []
        for fault in self._faults:
            if fault.kind.endswith("_jump"):  # The field applies these, by `amount`.
                continue
            sent = []
            for reading in readings:
                if reading.sensor not in fault.sensors or not self._occurs(fault, step):
                    sent.append(reading)
                elif fault.kind.endswith("_covariance"):
                    sent.append(reading)
                    matrix = _bad_covariance(fault.kind, self._catalogue.sizes[reading.sensor])
                    reports.append(NoiseReport(reading.sensor, matrix.ravel()))
                elif fault.kind == "stuck":
                    key = (fault, reading.sensor, reading.target)
                    values = self._stuck_values.setdefault(key, reading.values)
                    sent.append(reading._replace(values=values))
                elif fault.kind == "late":
                    due_step = step + max(ceil(fault.amount), 1)
                    self._delayed.setdefault(due_step, []).append(reading)
                else:
                    sent += self._corrupted(fault, reading)
            readings = sent
        return readings + self._delayed.pop(step, []), reports

    def _occurs(self, fault: Fault, step: int) -> bool:
        return fault.first <= step <= fault.last and self._random.random() < fault.probability

    def _corrupted(self, fault: Fault, reading: Reading) -> list[Reading]:
        """Return what is sent in the place of a reading."""
        catalogue = self._catalogue
        match fault.kind:
            case "silent":
                return []
            case "zero":
                return [reading._replace(values=(0.0,) * len(reading.values))]
            case "duplicate":
                return [reading, reading]
            case "zero_stamp":
                return [reading._replace(stamp=0)]
            case "future_stamp":
                return [reading._replace(stamp=reading.stamp + _A_DAY)]
            case "unknown_id":
                return [reading, reading._replace(sensor=len(catalogue))]
            case "unknown_frame":
                return [reading._replace(frame="?")]

        # The other kinds replace the first value, or add `amount` to it. An empty scan has none.
        is_timed = reading.sensor < len(catalogue) and catalogue.is_timed[reading.sensor]
        offset = fault.amount / catalogue.speed if is_timed else fault.amount  # metres to seconds
        first_value = _BAD_VALUES.get(fault.kind, sum(reading.values[:1]) + offset)
        return [reading._replace(values=(first_value, *reading.values[1:]))]


def _bad_covariance(kind: str, size: int) -> Array:
    if kind == "zero_covariance":
        return np.zeros((size, size))
    if kind == "indefinite_covariance":
        return np.eye(size) - 2.0
    if kind == "asymmetric_covariance":
        return np.tri(max(size, 2))
    return np.eye(size + 1)  # wrong_size_covariance
