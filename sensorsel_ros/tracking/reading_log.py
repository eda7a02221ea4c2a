"""Each sensor's and each target's last reading, and why a sensor's readings are being dropped."""

from collections import Counter

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.recent import remember
from sensorsel_ros.model.events import Reading
from sensorsel_ros.scenario.targets import MAX_TARGETS

_MEMORY = 20  # readings of a sensor, over which its drops are counted
_MIN_DROP_RATE = 0.15  # that is reported. Healthy radios lose a few percent to the gate.
_MIN_DROPS = 2.5  # that are reported. The counts fade, so this takes three.

_DESCRIPTIONS = {
    "bad_value": "sends values that are no numbers, or absurd",
    "bad_covariance": "sends a covariance that is not valid",
    "late": "its readings come too late",
    "future_stamp": "its stamps lie in the future",
    "zero_stamp": "its readings have no stamp",
    "unknown_frame": "its readings are in an unknown frame",
    "no_transform": "tf cannot place its readings",
    "duplicate": "sends readings twice",
    "outlier": "{rate:.0%} of its readings are outliers",
    "alone": "times emissions that no other sensor does",
    "unknown_target": "reports targets that the scenario does not have",
}
"""By cause of a drop. Other causes are routine, or are reported as a fault of the sensor."""


class ReadingLog:
    """Counts fade with a sensor's readings, not with time, so a problem shows while it sleeps."""

    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self.of_sensors: dict[int, Reading] = {}
        self.of_targets: dict[str, Reading] = {}  # by label; the longest unheard first
        self._new_readings: Counter[int] = Counter()  # since the last `count`, by sensor
        self._counted_drops: Counter[tuple[int | None, str]] = Counter()  # at the last `count`
        self._faded_readings: dict[int, float] = {}  # by sensor
        self._faded_drops: dict[int, dict[str, float]] = {}  # by sensor and by cause

    def note(self, reading: Reading) -> None:
        self._new_readings[reading.sensor] += 1
        self.of_sensors[reading.sensor] = reading
        remember(self.of_targets, reading.target, reading, MAX_TARGETS)

    def count(self) -> None:
        """Add the readings and the drops since the last call to the fading counts."""
        new_drops: dict[int, dict[str, int]] = {sensor: {} for sensor in self._new_readings}
        for (sensor, cause), count in (self._drops.by_sensor - self._counted_drops).items():
            if sensor is not None and cause in _DESCRIPTIONS:
                new_drops.setdefault(sensor, {})[cause] = count
        for sensor, by_cause in new_drops.items():
            # A message that could not be read was dropped before it became a reading.
            readings = max([self._new_readings[sensor], *by_cause.values()])
            decay = (1 - 1 / _MEMORY) ** readings
            self._faded_readings[sensor] = decay * self._faded_readings.get(sensor, 0.0) + readings
            earlier = self._faded_drops.get(sensor, {})
            self._faded_drops[sensor] = {
                cause: decay * earlier.get(cause, 0.0) + by_cause.get(cause, 0)
                for cause in earlier.keys() | by_cause.keys()
            }
        self._counted_drops = self._drops.by_sensor.copy()
        self._new_readings.clear()

    @property
    def troubles(self) -> dict[int, str]:
        """The sensors whose readings are often dropped, each with the main cause in words."""
        descriptions = {}
        for sensor, by_cause in self._faded_drops.items():
            if not by_cause:
                continue
            main_cause = max(sorted(by_cause), key=by_cause.__getitem__)
            rate = by_cause[main_cause] / self._faded_readings[sensor]
            if rate > _MIN_DROP_RATE and by_cause[main_cause] > _MIN_DROPS:
                descriptions[sensor] = _DESCRIPTIONS[main_cause].format(rate=rate)
        return descriptions
