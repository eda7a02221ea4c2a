"""Which sensors have gone silent, and when to try them again."""

from sensorsel_ros.estimation.track import Estimate

MISSES = 3
"""Commanded this many times in a row with nothing usable, a sensor counts as silent."""

FIRST_REST, LONGEST_REST = 5, 80  # steps; the rest doubles with each further miss


class Health:
    """Follows the tracker's word on who answered."""

    def __init__(self) -> None:
        self._misses: dict[int, int] = {}
        self._rest: dict[int, int] = {}  # steps left before the next try

    @property
    def silent(self) -> list[int]:
        """The sensors that have not answered since they were first rested."""
        return sorted(sensor for sensor, misses in self._misses.items() if misses >= MISSES)

    @property
    def resting(self) -> list[int]:
        """The silent sensors to plan around for now."""
        return list(self._rest)

    def note(self, estimate: Estimate) -> None:
        """Take in one step."""
        self._rest = {sensor: left - 1 for sensor, left in self._rest.items() if left > 1}
        for sensor in estimate.missed:
            misses = self._misses[sensor] = self._misses.get(sensor, 0) + 1
            if misses >= MISSES and sensor not in self._rest:
                self._rest[sensor] = min(FIRST_REST << min(misses - MISSES, 10), LONGEST_REST)
        self.forgive(*estimate.heard)

    def forgive(self, *sensors: int) -> None:
        """Wipe these sensors' records."""
        for sensor in sensors:
            self._misses.pop(sensor, None)
            self._rest.pop(sensor, None)
