"""Fault detection and isolation: which sensors are stuck, send zeros, or disagree."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.tracking.readings import is_no_reply
from sensorsel_ros.tracking.repeats import Residuals

IN_A_ROW = 3
"""Readings that make a fault a lasting one, and that clear its name again. Outliers come singly."""

_SIGNIFICANCE = 1e-4  # A run of equal values that is less likely than this is no coincidence.
_WHOLE_DECIBELS = 0.6  # the chance that two readings agree, which scatter by half a decibel at rest
_LONGEST_NORMAL_RUN = 10  # repeats that count as normal, so one freeze cannot excuse the next
_WILD_RUN = 1e-6  # the chance of a run of wild values that is a fault: once a day at 10 Hz
_MEMORY = 200  # readings, over which a sensor's share of wild values is kept


class SensorRecord(NamedTuple):
    """One sensor's record."""

    values: tuple[float, ...] = ()  # its last reading
    run: int = 0  # times in a row that it has repeated them
    changes: int = 0  # readings that differed from the one before
    repeats: int = 0  # readings that did not, before this run
    zeros: int = 0  # in a row
    rejections: int = 0  # readings gated since it last plainly agreed with the track
    agreements: int = 0  # in a row
    fault: str | None = None
    by_chance: float = 0.0  # the least chance that a sound sensor would repeat these values
    wild: float = 0.0  # its share of readings that failed the gate, and were followed by good ones

    @property
    def worth(self) -> float:
        """Of one reading in its share of wild values."""
        return 1 / min(self.changes + self.repeats + 10, _MEMORY)

    @property
    def is_repeating(self) -> bool:
        """Tell whether the run is too long for a sensor that repeats as often as this one did."""
        chance = (self.repeats + 0.2) / (self.repeats + self.changes + 2)
        return max(chance, self.by_chance) ** self.run < _SIGNIFICANCE

    @property
    def is_due_a_check(self) -> bool:
        """Tell whether it has stopped changing, and the run has just doubled in length."""
        return self.changes >= IN_A_ROW and self.run.bit_count() == 1

    def after(self, values: tuple[float, ...], by_chance: float) -> SensorRecord:
        """Return the record after a reading that is not a zero."""
        if values == self.values:
            return self._replace(run=self.run + 1, zeros=0, fault=self._unless("zero"))
        changes = self.changes + bool(self.values)
        repeats = self.repeats + min(self.run, _LONGEST_NORMAL_RUN)
        kept = self.rejections, self.agreements, self._unless("zero", "stuck")
        wild = self.wild * (1 - self.worth)
        return SensorRecord(values, 0, changes, repeats, 0, *kept, by_chance, wild)

    def _unless(self, *cleared: str) -> str | None:
        return None if self.fault in cleared else self.fault


_UNHEARD, _NO_RESIDUALS = SensorRecord(), Residuals()


def _chance_of_repeat(network: Network, reading: Reading) -> float:
    """Signal strength in whole decibels often repeats, and at its floor may do so for good."""
    sensor = network.catalogue.sensors[reading.sensor]
    if sensor.kind != "rssi" or reading.values[0] % 0.5:
        return 0.0
    return 1.0 if reading.values[0] < sensor.figures_of(NoiseFloor)[0, 0] + 3 else _WHOLE_DECIBELS


class Screened(NamedTuple):
    """A step's readings, sorted by what their sensors' records say."""

    usable: list[Reading]
    biased: list[Reading]  # tested against the track, never fused
    stale: list[Reading]  # repeats that other sensors contradict
    zeros: list[Reading]
    unverified: list[int]  # usable repeats that want a cross-check

    @property
    def set_aside(self) -> list[Reading]:
        return self.biased + self.stale


class FaultDetector:
    """The records of the sensors heard so far. A step that may be done again works on a `copy`."""

    def __init__(self) -> None:
        self._records: dict[int, SensorRecord] = {}
        self._suspects: set[int] = set()  # those with rejections or a fault
        self._repeating: set[int] = set()
        self._residuals = _NO_RESIDUALS
        self._has_changed = False  # any trusted sensor's value, ever

    def copy(self) -> FaultDetector:
        other = FaultDetector()
        other._residuals, other._has_changed = self._residuals, self._has_changed
        other._records, other._suspects = self._records.copy(), self._suspects.copy()
        other._repeating = self._repeating.copy()
        return other

    @property
    def faults(self) -> tuple[tuple[int, str], ...]:
        if not self._suspects:
            return ()
        named = ((sensor, self._records[sensor].fault) for sensor in sorted(self._suspects))
        return tuple((sensor, fault) for sensor, fault in named if fault)

    @property
    def rejections(self) -> Mapping[int, int]:
        """The gated readings that no fault explains yet, by sensor."""
        if not self._suspects:
            return {}
        records = ((sensor, self._records[sensor]) for sensor in sorted(self._suspects))
        return {
            sensor: one.rejections for sensor, one in records if one.rejections and not one.fault
        }

    @property
    def contradicting(self) -> set[int]:
        """The sensors whose run of gated readings is too long to be wild values."""
        runs = self.rejections.items()
        return {s for s, run in runs if self._is_lasting(self._records[s], run)}

    def _is_lasting(self, record: SensorRecord, run: int) -> bool:
        """Sensors of one make send wild values alike, so a short record borrows from the others."""
        if 0 < record.run < min(record.rejections, _LONGEST_NORMAL_RUN):
            return False  # It was wrong from the first, as a burst of an error code is.
        usual = sum(one.wild for one in self._records.values()) / len(self._records)
        return run >= IN_A_ROW and max(record.wild, usual) ** run < _WILD_RUN

    def is_fresh(self, sensor: int) -> bool:
        """Tell whether its last value is too new to be a frozen one."""
        return self._records[sensor].run + 1 < IN_A_ROW

    def screen(self, network: Network, step: int, readings: Sequence[Reading]) -> Screened:
        """Note a step's readings, and sort them.

        A target at rest makes sound sensors repeat themselves. So a repeat is set aside only while
        other sensors contradict it.
        """
        result = Screened([], [], [], [], [])
        for reading in readings:
            before = self._records.get(reading.sensor, _UNHEARD)
            if is_no_reply(network, reading):
                fault = "zero" if before.zeros + 1 >= IN_A_ROW else before.fault
                self._set(reading.sensor, before._replace(zeros=before.zeros + 1, fault=fault))
                result.zeros.append(reading)
                continue
            now = before.after(reading.values, _chance_of_repeat(network, reading))
            self._set(reading.sensor, now)
            self._has_changed |= now.changes > before.changes and not now.fault
            is_repeat = reading.sensor in self._repeating
            if now.fault == "stuck" or (is_repeat and step <= self._residuals.alarm_until):
                result.stale.append(reading)
                continue
            (result.biased if now.fault == "biased" else result.usable).append(reading)
            if is_repeat and (now.is_due_a_check or self._residuals.is_unusual):
                result.unverified.append(reading.sensor)
        return result

    def test_repeats(
        self, network: Network, step: int, track: Track, readings: Sequence[Reading]
    ) -> None:
        """Note how well the usable readings that did change agree with a step's track."""
        if not self._repeating:
            self._residuals = _NO_RESIDUALS
            return
        changing = [reading for reading in readings if reading.sensor not in self._repeating]
        self._residuals = self._residuals.after(network, track, step, changing)

    def note_gating(self, agreed: Collection[int], gated: Collection[int]) -> None:
        """Note whose readings plainly agreed with the track, and whose failed the gate."""
        for sensor in gated:
            now = self._records[sensor]
            now = now._replace(rejections=now.rejections + 1, agreements=0)
            is_stuck = now.is_repeating and self._has_changed and self._is_lasting(now, now.run + 1)
            self._set(sensor, now._replace(fault="stuck") if is_stuck else now)
        for sensor in self._suspects.intersection(agreed):
            now = self._records[sensor]
            is_cleared = now.fault == "biased" and now.agreements + 1 >= IN_A_ROW
            fault = None if is_cleared else now.fault
            wild = min(now.wild + now.worth * now.rejections * (not now.fault), 0.5)
            now = now._replace(rejections=0, agreements=now.agreements + 1, fault=fault, wild=wild)
            self._set(sensor, now)

    def isolate(self, sensors: Collection[int]) -> None:
        """Call these sensors biased, and drop the rejections of all others."""
        for sensor in list(self.rejections):
            fault = "biased" if sensor in sensors else None
            self._set(sensor, self._records[sensor]._replace(rejections=0, fault=fault))

    def clear(self, kept: Collection[int] = ()) -> None:
        """Forget what was concluded of the sensors from a track or figures that proved wrong."""
        for sensor in self._suspects.difference(kept):
            now = self._records[sensor]
            fault = None if now.fault == "biased" else now.fault
            self._set(sensor, now._replace(rejections=0, fault=fault))

    def _set(self, sensor: int, record: SensorRecord) -> None:
        self._records[sensor] = record
        if record.run and record.is_repeating and not record.fault:
            self._repeating.add(sensor)
        else:
            self._repeating.discard(sensor)
        if record.rejections or record.fault:
            self._suspects.add(sensor)
        else:
            self._suspects.discard(sensor)
