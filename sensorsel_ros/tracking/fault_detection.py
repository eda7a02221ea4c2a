"""Fault detection and isolation: what one target's readings say of each sensor's mode.

A reading that fails the gate counts against its sensor only if the track is right. So such
rejections are held back until the sensor agrees again, or the track has been tested against a new
one; see `hypothesis_test.py`.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.tracking import sensor_modes
from sensorsel_ros.tracking.readings import is_no_reply
from sensorsel_ros.tracking.repeats import Repeats, Residuals
from sensorsel_ros.tracking.sensor_modes import Modes

_WHOLE_DECIBELS = 0.6  # the chance that two readings agree, which scatter by half a decibel at rest
_AT_THE_FLOOR = 3.0  # dB above it, within which a receiver mostly hears its own noise
_BURST = 0.5  # the chance that an outlier comes again, as an error code does
_FRESH = 2  # A value that has been repeated so often may be frozen, and teaches nothing.
_LIVELY = 3  # changes of value, after which a run of repeats is worth a cross-check


class SensorRecord(NamedTuple):
    """One sensor's record."""

    modes: Modes = sensor_modes.UNHEARD
    repeats: Repeats = Repeats()
    rejections: int = 0  # readings gated since it last plainly agreed with the track
    outliers: int = 0  # the different values among those, which its modes do not count yet


class Screened(NamedTuple):
    """A step's readings, sorted by their sensors' modes."""

    usable: Sequence[Reading] = ()
    biased: Sequence[Reading] = ()  # tested against the track, never fused
    stale: Sequence[Reading] = ()  # repeats that other sensors contradict
    zeros: Sequence[Reading] = ()
    unverified: Sequence[int] = ()  # usable repeats that want a cross-check

    @property
    def set_aside(self) -> list[Reading]:
        return [*self.biased, *self.stale]


_UNHEARD = SensorRecord()
_NO_RESIDUALS = Residuals()


class FaultDetector:
    """The records of the sensors heard so far. A step that may be done again works on a `copy`."""

    def __init__(self) -> None:
        self._records: dict[int, SensorRecord] = {}
        self._suspects: set[int] = set()  # those with rejections or a fault
        self.repeating: set[int] = set()  # those that are steady or stuck
        self._residuals = _NO_RESIDUALS
        self._has_changed = False  # any trusted sensor's value, ever

    def copy(self) -> FaultDetector:
        other = FaultDetector()
        other._records.update(self._records)
        other._suspects |= self._suspects
        other.repeating |= self.repeating
        other._residuals = self._residuals if self.repeating else _NO_RESIDUALS
        other._has_changed = self._has_changed
        return other

    @property
    def faults(self) -> tuple[tuple[int, str], ...]:
        """Each sensor that is more likely faulty than not, with its fault's name."""
        if not self._suspects:
            return ()
        named = ((sensor, self._records[sensor].modes.fault) for sensor in sorted(self._suspects))
        return tuple((sensor, fault) for sensor, fault in named if fault)

    @property
    def biased(self) -> set[int]:
        return {sensor for sensor, fault in self.faults if fault == "biased"}

    @property
    def rejections(self) -> Mapping[int, int]:
        """The gated readings that no fault explains yet, by sensor."""
        if not self._suspects:
            return {}
        records = ((sensor, self._records[sensor]) for sensor in sorted(self._suspects))
        return {sensor: record.rejections for sensor, record in records if not record.modes.fault}

    def is_fresh(self, sensor: int) -> bool:
        """Tell whether its last value is too new to be a frozen one."""
        return self._records[sensor].repeats.run < _FRESH

    # Before the update

    def screen(self, network: Network, step: int, readings: Sequence[Reading]) -> Screened:
        """Note the values of a step's readings, and sort the readings.

        A target at rest makes sound sensors repeat themselves. So a repeat is set aside only while
        other sensors contradict it.
        """
        usable, biased, stale, zeros, unverified = [], [], [], [], []
        for reading in readings:
            if is_no_reply(network, reading):
                record = self._records.get(reading.sensor, _UNHEARD)
                modes = record.modes.after_reading(sensor_modes.NO_REPLY)
                self._set(reading.sensor, record._replace(modes=modes))
                zeros.append(reading)
                continue
            modes, repeats, _, _ = self._note_value(network, reading)
            is_contradicted = modes.is_repeating and step <= self._residuals.alarm_until
            if modes.fault == "stuck" or is_contradicted:
                stale.append(reading)
            elif modes.fault == "biased":
                biased.append(reading)
            else:
                usable.append(reading)
                if modes.is_repeating and self._wants_a_check(repeats):
                    unverified.append(reading.sensor)
        return Screened(usable, biased, stale, zeros, unverified)

    def _note_value(self, network: Network, reading: Reading) -> SensorRecord:
        modes, before, rejections, outliers = self._records.get(reading.sensor, _UNHEARD)
        repeats = before.after(reading.values)
        if repeats.run:
            chance = max(repeats.chance, _chance_of_repeat(network, reading))
            is_burst = rejections >= repeats.run  # The value was gated when it first came.
            likelihoods = sensor_modes.repeat(max(chance, _BURST) if is_burst else chance)
        else:
            likelihoods = sensor_modes.NEW_VALUE
        record = SensorRecord(modes.after_reading(likelihoods), repeats, rejections, outliers)
        self._set(reading.sensor, record)
        self._has_changed |= repeats.changes > before.changes and not record.modes.fault
        return record

    def _wants_a_check(self, repeats: Repeats) -> bool:
        """One is due each time that the run doubles, and when other sensors begin to disagree."""
        has_doubled = repeats.changes >= _LIVELY and repeats.run.bit_count() == 1
        return has_doubled or self._residuals.is_unusual

    # After the update

    def note_gating(self, agreed: Collection[int], gated: Collection[int]) -> None:
        """Note whose readings plainly agreed with the track, and whose failed the gate."""
        for sensor in agreed:
            modes, repeats, _, outliers = self._records[sensor]
            modes = modes.given(sensor_modes.PASSING_OUTLIER, outliers).given(sensor_modes.AGREES)
            self._set(sensor, SensorRecord(modes, repeats))
        for sensor in gated:
            modes, repeats, rejections, outliers = self._records[sensor]
            # While other values change and this one does not, the track needs no test.
            if modes.fault or (modes.is_repeating and self._has_changed):
                modes = modes.given(sensor_modes.OUTLIER)
            elif not (rejections and repeats.run):  # The same outlier again is no news.
                outliers += 1
            self._set(sensor, SensorRecord(modes, repeats, rejections + 1, outliers))

    def test_repeats(
        self, network: Network, step: int, track: Track, readings: Sequence[Reading]
    ) -> None:
        """Note how well those of the usable readings that did change agree with a step's track."""
        changing = [reading for reading in readings if reading.sensor not in self.repeating]
        self._residuals = self._residuals.after(network, track, step, changing)

    # After a test of the track

    @property
    def biased_if_track_is_right(self) -> set[int]:
        return {sensor for sensor in self.rejections if self._counted(sensor).fault == "biased"}

    def count_rejections(self) -> None:
        """Take the track for right, and count the outliers that were held back."""
        for sensor in self.rejections:
            self._set(sensor, SensorRecord(self._counted(sensor), self._records[sensor].repeats))

    def _counted(self, sensor: int) -> Modes:
        record = self._records[sensor]
        return record.modes.given(sensor_modes.OUTLIER, record.outliers)

    def forget_rejections(self, kept: Collection[int] = ()) -> None:
        """Forget what was concluded from a track or parameters that proved wrong, but of some."""
        for sensor in self._suspects.difference(kept):
            modes, repeats, _, _ = self._records[sensor]
            modes = sensor_modes.UNHEARD if modes.fault == "biased" else modes
            self._set(sensor, SensorRecord(modes, repeats))

    def _set(self, sensor: int, record: SensorRecord) -> None:
        self._records[sensor] = record
        if record.modes.is_repeating:
            self.repeating.add(sensor)
        else:
            self.repeating.discard(sensor)
        if record.rejections or record.modes.fault:
            self._suspects.add(sensor)
        else:
            self._suspects.discard(sensor)


def _chance_of_repeat(network: Network, reading: Reading) -> float:
    """Signal strength in whole decibels often repeats, and at its floor may do so for good."""
    sensor = network.catalogue.sensors[reading.sensor]
    if sensor.kind != "rssi" or reading.values[0] % 0.5:
        return 0.0
    floor = sensor.parameters_of(NoiseFloor)[0, 0]
    return 1.0 if reading.values[0] < floor + _AT_THE_FLOOR else _WHOLE_DECIBELS
