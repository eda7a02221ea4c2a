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
    """Spoils readings. Steps are counted from 1."""

    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        self._faults, self._catalogue, self._random = scenario.faults, scenario.catalogue, random
        self._held: dict[int, list[Reading]] = {}
        self._frozen: dict[tuple[Fault, int, str], tuple[float, ...]] = {}

    def amount(self, kind: str, step: int) -> float:
        """Return how hard a fault of the whole field strikes in a step, or 0."""
        return sum(f.amount for f in self._faults if f.kind == kind and self._strikes(f, step))

    def spoil(self, step: int, readings: list[Reading]) -> tuple[list[Reading], list[Report]]:
        """Return the readings to send in a step, held ones included, and any bad reports."""
        reports: list[Report] = []
        for fault in self._faults:
            if fault.kind.endswith("_jump"):
                continue
            sent = []
            for reading in readings:
                if reading.sensor not in fault.sensors or not self._strikes(fault, step):
                    sent.append(reading)
                elif fault.kind.endswith("_covariance"):
                    sent.append(reading)
                    matrix = _bad_covariance(fault.kind, self._catalogue.sizes[reading.sensor])
                    reports.append(NoiseReport(reading.sensor, matrix.ravel()))
                elif fault.kind == "stuck":
                    values = self._frozen.setdefault(
                        (fault, reading.sensor, reading.target), reading.values
                    )
                    sent.append(reading._replace(values=values))
                elif fault.kind == "late":
                    self._held.setdefault(step + max(ceil(fault.amount), 1), []).append(reading)
                else:
                    sent += self._spoilt(fault, reading)
            readings = sent
        return readings + self._held.pop(step, []), reports

    def _strikes(self, fault: Fault, step: int) -> bool:
        return fault.first <= step <= fault.last and self._random.random() < fault.probability

    def _spoilt(self, fault: Fault, reading: Reading) -> list[Reading]:
        catalogue = self._catalogue
        is_timed = reading.sensor < len(catalogue) and catalogue.is_timed[reading.sensor]
        amount = fault.amount / catalogue.speed if is_timed else fault.amount
        first = _BAD_VALUES.get(fault.kind, sum(reading.values[:1]) + amount)
        return {
            "silent": [],
            "zero": [reading._replace(values=(0.0,) * len(reading.values))],
            "duplicate": [reading, reading],
            "zero_stamp": [reading._replace(stamp=0)],
            "future_stamp": [reading._replace(stamp=reading.stamp + _A_DAY)],
            "unknown_id": [reading, reading._replace(sensor=len(self._catalogue))],
            "unknown_frame": [reading._replace(frame="?")],
        }.get(fault.kind, [reading._replace(values=(first, *reading.values[1:]))])


def _bad_covariance(kind: str, size: int) -> Array:
    if kind == "zero_covariance":
        return np.zeros((size, size))
    if kind == "indefinite_covariance":
        return np.eye(size) - 2.0
    if kind == "asymmetric_covariance":
        return np.tri(max(size, 2))
    return np.eye(size + 1)
