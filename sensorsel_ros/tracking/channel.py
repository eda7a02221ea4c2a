"""Which sensors measure which targets, given a step's slots on the radio channel."""

from collections.abc import Iterable, Iterator, Sequence

from sensorsel_ros.common.recent import remember
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.events import ANYONE, EMISSION, Reading, Slots
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS

_MAX_NAMES = 4 * MAX_TARGETS  # that are remembered. One that is forgotten only counts as new again.


def links_of(catalogue: Catalogue, awake: Sequence[int], slots: Slots) -> Iterator[tuple[int, str]]:
    """Yield the slots as pairs of a sensor and a target. An emission has one for each listener."""
    listeners = [sensor for sensor in awake if catalogue.listens[sensor]]
    for sensor, target in slots:
        if sensor == EMISSION:
            for listener in listeners:
                yield listener, target
        else:
            yield sensor, target


def asked_sensors(
    catalogue: Catalogue, awake: Sequence[int], slots: Slots
) -> dict[str, tuple[int, ...]]:
    """Return the sensors that measure each target in a step. Open slots are listed under ANYONE."""
    asked: dict[str, set[int]] = {}
    for sensor, target in links_of(catalogue, awake, slots):
        asked.setdefault(target, set()).add(sensor)
    return {target: tuple(sorted(sensors)) for target, sensors in asked.items()}


class Channel:
    """Stands in for the radios in a simulation or a replay: it passes the readings that had a slot.

    An open slot goes to the target in range that has gone longest without one. That is what tags
    do which announce themselves until they are polled.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._catalogue = scenario.catalogue
        self._targets = scenario.targets
        self._last_heard: dict[str, int] = {}  # each name's last `_step`; the longest ago first
        self._step = 0

    def passed(self, readings: Iterable[Reading], slots: Slots) -> list[Reading]:
        """Return those of the awake sensors' readings that a step's slots carry."""
        self._step += 1
        offered: dict[int, dict[str, list[Reading]]] = {}  # by a slot's sensor, and by target
        for reading in readings:
            by_target = offered.setdefault(self._slot_sensor(reading.sensor), {})
            by_target.setdefault(self._name_of(reading.target), []).append(reading)

        passed = []
        open_slots_last = sorted(slots, key=lambda slot: slot.target == ANYONE)
        for sensor, target in open_slots_last:
            in_range = offered.get(sensor, {})
            name = target or min(in_range, key=self._last_step_of, default=ANYONE)
            if name in in_range:
                passed += in_range.pop(name)
                remember(self._last_heard, name, self._step, _MAX_NAMES)
        return passed

    def _slot_sensor(self, sensor: int) -> int:
        """Return the sensor as a slot names it, which is EMISSION for a listener."""
        is_known = 0 <= sensor < len(self._catalogue)
        return EMISSION if is_known and self._catalogue.listens[sensor] else sensor

    def _name_of(self, label: str) -> str:
        """A reading without a label is that of the only target, as in the tracker."""
        assert self._targets is not None
        if not label and len(self._targets.listed) == 1:
            return self._targets.listed[0].id
        return self._targets.name_of(label)

    def _last_step_of(self, name: str) -> int:
        return self._last_heard.get(name, 0)
