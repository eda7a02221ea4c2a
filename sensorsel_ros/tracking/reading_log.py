"""Each sensor's and each target's last reading, and why a sensor's readings are being dropped."""

from collections import Counter

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.recent import remember
from sensorsel_ros.model.events import Reading
from sensorsel_ros.scenario.targets import MAX_TARGETS

_MEMORY = 20  # readings of a sensor, over which its drops are counted
_OFTEN = 0.15  # of those. Sound radios lose a few percent to the gate.
_FEWEST = 2.5  # drops, which fade; so it takes three

_CAUSES = {
    "bad_value": "sends values that are no numbers, or absurd",
    "bad_covariance": "sends a covariance that is not valid",
    "late": "its readings come too late",
    "future_stamp": "its stamps lie in the future",
    "zero_stamp": "its readings have no stamp",
    "unknown_frame": "its readings are in an unknown frame",
    "no_transform": "tf cannot place its readings",
    "duplicate": "sends readings twice",
    "outlier": "{share:.0%} of its readings are outliers",
    "alone": "times emissions that no other sensor does",
    "unknown_target": "reports targets that the scenario does not have",
}
"""In words. Other causes are routine, or are named as the sensor's fault."""


class ReadingLog:
    """Counts fade with a sensor's own readings, so a trouble stays named while the sensor rests."""

    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self.of_sensors: dict[int, Reading] = {}
        self.of_targets: dict[str, Reading] = {}  # by label; the longest unheard first
        self._fresh: Counter[int] = Counter()  # readings since the last count, by sensor
        self._counted: Counter[tuple[int | None, str]] = Counter()  # the drops at that time
        self._readings: dict[int, float] = {}  # faded, and so are the next
        self._dropped: dict[int, dict[str, float]] = {}

    def note(self, reading: Reading) -> None:
        self._fresh[reading.sensor] += 1
        self.of_sensors[reading.sensor] = reading
        remember(self.of_targets, reading.target, reading, MAX_TARGETS)

    def count(self) -> None:
        """Take in the drops since the last call."""
        news: dict[int, dict[str, int]] = {sensor: {} for sensor in self._fresh}
        for (sensor, cause), count in (self._drops.by_sensor - self._counted).items():
            if sensor is not None and cause in _CAUSES:
                news.setdefault(sensor, {})[cause] = count
        for sensor, dropped in news.items():
            # A message that could not be read was dropped before it became a reading.
            readings = max([self._fresh[sensor], *dropped.values()])
            kept = (1 - 1 / _MEMORY) ** readings
            self._readings[sensor] = kept * self._readings.get(sensor, 0.0) + readings
            before = self._dropped.get(sensor, {})
            self._dropped[sensor] = {
                cause: kept * before.get(cause, 0.0) + dropped.get(cause, 0)
                for cause in before.keys() | dropped.keys()
            }
        self._counted = self._drops.by_sensor.copy()
        self._fresh.clear()

    @property
    def troubles(self) -> dict[int, str]:
        """The sensors whose readings are often dropped, each with the main cause in words."""
        found = {}
        for sensor, dropped in self._dropped.items():
            cause = max(sorted(dropped), key=dropped.__getitem__, default="")
            share = dropped.get(cause, 0.0) / self._readings[sensor]
            if share > _OFTEN and dropped[cause] > _FEWEST:
                found[sensor] = _CAUSES[cause].format(share=share)
        return found
