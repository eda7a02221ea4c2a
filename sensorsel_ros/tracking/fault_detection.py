"""Fault detection and isolation: estimate each sensor's mode from one target's readings.

Each sensor has a hidden Markov model of its mode (`sensor_modes`), which a step updates twice:

1. Before the filter's update, `screen` observes whether a value is new, repeated or zero. It sets
   aside the readings of sensors that are probably faulty.
2. After it, `note_gating` observes whether the reading agreed with the track or failed the gate.

A gated reading is evidence against its sensor only if the track is right. So these rejections are
pending until the sensor agrees again, or the track has been tested (`hypothesis_test`).
`fault_tests` makes those calls in order.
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

# The probability that a working sensor repeats its last value:
_QUANTISED_REPEAT = 0.6  # for RSSI in whole decibels, which scatters by half a decibel at rest
_OUTLIER_REPEAT = 0.5  # after an outlier, which may be an error code

_FLOOR_MARGIN = 3.0  # dB above the noise floor, within which a receiver mostly reads its own noise
_SUSPECT_RUN = 2  # repeats, from which on a value may be frozen, and is kept from the learner
_MIN_CHANGES = 3  # of a sensor's value, before a run of repeats is unusual enough to cross-check


class SensorRecord(NamedTuple):
    """What is known of one sensor."""

    modes: Modes = sensor_modes.UNHEARD
    repeats: Repeats = Repeats()
    rejections: int = 0  # readings gated since it last clearly agreed with the track
    outliers: int = 0  # the distinct values among those, which `modes` does not include yet


class Screened(NamedTuple):
    """A step's readings, sorted by their sensors' modes."""

    usable: Sequence[Reading] = ()
    biased: Sequence[Reading] = ()  # tested against the track, never fused
    frozen: Sequence[Reading] = ()  # stuck, or repeats that other sensors contradict
    zeros: Sequence[Reading] = ()  # values that mean "no reply"
    unverified: Sequence[int] = ()  # sensors whose repeats are usable, but need a cross-check

    @property
    def set_aside(self) -> list[Reading]:
        return [*self.biased, *self.frozen]


_NEW_RECORD = SensorRecord()
_NO_RESIDUALS = Residuals()


class FaultDetector:
    """A record of each sensor that has reported on one target.

    A closed step's detector must not change, as the next step may be done again. So each step works
    on a `copy`.
    """

    def __init__(self) -> None:
        self._records: dict[int, SensorRecord] = {}
        self._suspects: set[int] = set()  # sensors with rejections or a fault
        self.repeating: set[int] = set()  # sensors that are either steady or stuck
        self._residuals = _NO_RESIDUALS  # of the other sensors, while any is repeating
        self._has_seen_change = False  # whether any working sensor's value has ever changed

    def copy(self) -> FaultDetector:
        duplicate = FaultDetector()
        duplicate._records.update(self._records)
        duplicate._suspects |= self._suspects
        duplicate.repeating |= self.repeating
        duplicate._residuals = self._residuals if self.repeating else _NO_RESIDUALS
        duplicate._has_seen_change = self._has_seen_change
        return duplicate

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
        """The number of pending rejections of each sensor that is not already faulty."""
        if not self._suspects:
            return {}
        records = ((sensor, self._records[sensor]) for sensor in sorted(self._suspects))
        return {sensor: record.rejections for sensor, record in records if not record.modes.fault}

    def is_fresh(self, sensor: int) -> bool:
        """Tell whether a sensor's last value has been repeated too few times to be frozen."""
        return self._records[sensor].repeats.run < _SUSPECT_RUN

    # Before the update

    def screen(self, network: Network, step: int, readings: Sequence[Reading]) -> Screened:
        """Update the modes with the values of a step's readings, and sort the readings by mode.

        A target at rest makes working sensors repeat themselves. So a repeat is set aside only if
        its sensor is stuck, or while other sensors contradict it.
        """
        usable, biased, frozen, zeros, unverified = [], [], [], [], []
        for reading in readings:
            if is_no_reply(network, reading):
                record = self._records.get(reading.sensor, _NEW_RECORD)
                modes = record.modes.after_reading(sensor_modes.NO_REPLY)
                self._set(reading.sensor, record._replace(modes=modes))
                zeros.append(reading)
                continue
            modes, repeats, _, _ = self._note_value(network, reading)
            is_contradicted = modes.is_repeating and step <= self._residuals.alarm_until
            if modes.fault == "stuck" or is_contradicted:
                frozen.append(reading)
            elif modes.fault == "biased":
                biased.append(reading)
            else:
                usable.append(reading)
                if modes.is_repeating and self._needs_cross_check(repeats):
                    unverified.append(reading.sensor)
        return Screened(usable, biased, frozen, zeros, unverified)

    def _note_value(self, network: Network, reading: Reading) -> SensorRecord:
        """Update a sensor's record with whether its value is new or repeated, and return it."""
        modes, old_repeats, rejections, outliers = self._records.get(reading.sensor, _NEW_RECORD)
        repeats = old_repeats.after(reading.values)
        if repeats.run:
            probability = max(repeats.chance, _quantised_repeat_probability(network, reading))
            if rejections >= repeats.run:  # The value was gated when it first came.
                probability = max(probability, _OUTLIER_REPEAT)
            likelihoods = sensor_modes.repeat(probability)
        else:
            likelihoods = sensor_modes.NEW_VALUE
        record = SensorRecord(modes.after_reading(likelihoods), repeats, rejections, outliers)
        self._set(reading.sensor, record)
        self._has_seen_change |= repeats.changes > old_repeats.changes and not record.modes.fault
        return record

    def _needs_cross_check(self, repeats: Repeats) -> bool:
        """A check is due whenever the run doubles, and when other sensors begin to disagree."""
        has_doubled = repeats.run.bit_count() == 1  # a power of two
        return (has_doubled and repeats.changes >= _MIN_CHANGES) or self._residuals.is_unusual

    # After the update

    def note_gating(self, agreed: Collection[int], gated: Collection[int]) -> None:
        """Record which sensors clearly agreed with the track, and which failed the gate."""
        for sensor in agreed:
            modes, repeats, _, outliers = self._records[sensor]
            # Agreement shows that any pending outliers were transient, and clears them.
            modes = modes.given(sensor_modes.PASSING_OUTLIER, outliers).given(sensor_modes.AGREES)
            self._set(sensor, SensorRecord(modes, repeats))
        for sensor in gated:
            modes, repeats, rejections, outliers = self._records[sensor]
            # The outlier counts at once if the sensor is faulty already, or repeats itself although
            # values have been seen to change. Otherwise it waits for a test of the track.
            if modes.fault or (modes.is_repeating and self._has_seen_change):
                modes = modes.given(sensor_modes.OUTLIER)
            elif not (rejections and repeats.run):  # A repeated outlier counts once.
                outliers += 1
            self._set(sensor, SensorRecord(modes, repeats, rejections + 1, outliers))

    def test_repeats(
        self, network: Network, step: int, track: Track, readings: Sequence[Reading]
    ) -> None:
        """Test the repeating sensors, by how well the other `readings` agree with the track."""
        changing = [reading for reading in readings if reading.sensor not in self.repeating]
        self._residuals = self._residuals.after(network, track, step, changing)

    # After a test of the track

    @property
    def biased_if_track_is_right(self) -> set[int]:
        """The sensors that would be biased if their pending outliers were counted."""
        return {
            sensor
            for sensor in self.rejections
            if self._modes_with_outliers(sensor).fault == "biased"
        }

    def count_rejections(self) -> None:
        """Accept the track as right, and count the pending outliers against their sensors."""
        for sensor in self.rejections:
            modes = self._modes_with_outliers(sensor)
            self._set(sensor, SensorRecord(modes, self._records[sensor].repeats))

    def _modes_with_outliers(self, sensor: int) -> Modes:
        """Return a sensor's modes with its pending outliers counted."""
        record = self._records[sensor]
        return record.modes.given(sensor_modes.OUTLIER, record.outliers)

    def forget_rejections(self, kept: Collection[int] = ()) -> None:
        """Clear rejections and bias verdicts, as the track or the parameters have proved wrong.

        The sensors in `kept` keep theirs.
        """
        for sensor in self._suspects.difference(kept):
            modes, repeats, _, _ = self._records[sensor]
            if modes.fault == "biased":
                modes = sensor_modes.UNHEARD
            self._set(sensor, SensorRecord(modes, repeats))

    def _set(self, sensor: int, record: SensorRecord) -> None:
        """Store a record, and keep the sets of repeating and suspect sensors in step with it."""
        self._records[sensor] = record
        if record.modes.is_repeating:
            self.repeating.add(sensor)
        else:
            self.repeating.discard(sensor)
        if record.rejections or record.modes.fault:
            self._suspects.add(sensor)
        else:
            self._suspects.discard(sensor)


def _quantised_repeat_probability(network: Network, reading: Reading) -> float:
    """Return the probability of a repeat that quantisation alone explains.

    RSSI in whole or half decibels often repeats, and at the noise floor may do so indefinitely.
    """
    sensor = network.catalogue.sensors[reading.sensor]
    if sensor.kind != "rssi" or reading.values[0] % 0.5:
        return 0.0
    floor = sensor.parameters_of(NoiseFloor)[0, 0]
    return 1.0 if reading.values[0] < floor + _FLOOR_MARGIN else _QUANTISED_REPEAT
