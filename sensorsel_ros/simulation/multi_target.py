"""Several simulated targets, which may come and go, and the sensors that watch them."""

import re
from dataclasses import replace
from itertools import count as counting
from math import ceil

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.loop import Frame
from sensorsel_ros.model.corrections import corrected
from sensorsel_ros.model.events import Reading
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import Target
from sensorsel_ros.simulation.faults import FaultInjector
from sensorsel_ros.simulation.field import EPOCH, SimulatedField

_ROUNDS = 20  # of drawing clutter, which give up only on a view of next to nothing of the area
_DRAWS = 50  # for each false reading, in a round


def field_for(
    scenario: Scenario, seed: int, steps: int | None
) -> "SimulatedField | MultiTargetField":
    return (SimulatedField if scenario.targets is None else MultiTargetField)(scenario, seed, steps)


class MultiTargetField:
    """Each target is a field of its own, with its own draws of drift and of shared noise.

    The named ones stay for good. Of the others, `population.count` are there at first, and they
    leave and arrive at random so as to keep that number on average.
    """

    def __init__(self, scenario: Scenario, seed: int, steps: int | None) -> None:
        assert scenario.targets is not None
        self._scenario, self._targets = scenario, scenario.targets
        self._seed, self._steps = seed, steps
        self._random, self._numbers = np.random.default_rng([seed, 0]), counting(1)
        self._faults = FaultInjector(scenario, np.random.default_rng([seed, 1]))
        self._done, self._made, self.step = 0, 0, ceil(EPOCH / scenario.motion.dt)
        listed = scenario.targets.listed
        self._patterns = [target for target in listed if target.is_pattern]
        self._named = {target.id: self._field(target) for target in listed if not target.is_pattern}
        self._others: dict[str, SimulatedField] = {}
        self._arrive(max(round(self._targets.count), 1))

    def _field(self, target: Target | None) -> SimulatedField:
        jumps = tuple(fault for fault in self._scenario.faults if fault.kind == "target_jump")
        self._made += 1
        own = replace(self._scenario.for_target(target), faults=() if self._done else jumps)
        own = replace(own, network=corrected(own.network, own.corrections))
        return SimulatedField(own, self._seed, None, self._made)

    def _arrive(self, count: int) -> None:
        for _ in range(count if self._patterns or self._targets.is_unlabelled else 0):
            number = next(self._numbers)
            target = self._patterns[number % len(self._patterns)] if self._patterns else None
            name = _name_like(target.id, number) if target else f"t{number}"
            if name not in self._named and name not in self._others:
                self._others[name] = self._field(target)

    def next_step(self) -> int | None:
        if self._done == self._steps:
            return None
        self._done += 1
        self.step += 1
        leaving = -np.expm1(-self._scenario.motion.dt / self._targets.stay)
        self._others = {
            n: one for n, one in self._others.items() if self._random.random() >= leaving
        }
        self._arrive(self._random.poisson(self._targets.count * leaving))
        for field in (*self._named.values(), *self._others.values()):
            field.step = self.step - 1
            field.next_step()
        return self.step

    def frame(self, active: tuple[int, ...]) -> Frame:
        fields = {**self._named, **self._others}
        truth = {name: field.point for name, field in fields.items()}
        heard: dict[int, list[Reading]] = {sensor: [] for sensor in active}
        names, each = list(fields), dict[str, list[Reading]]()
        for numbers in grouped(field.network for field in fields.values()).values():
            own = [names[number] for number in numbers]
            found = SimulatedField.readings_of([fields[name] for name in own], active, own)
            each.update(zip(own, found, strict=True))
        for name in names:
            for reading in each[name]:
                heard[reading.sensor].append(reading)
        if self._targets.is_unlabelled:
            heard = {sensor: self._scan(sensor, one, truth) for sensor, one in heard.items()}
        readings = [reading for own in heard.values() for reading in own]
        readings, reports = self._faults.spoil(self._done, readings)
        for name, field in fields.items() if self._scenario.robots else ():
            reports += field.odometry(name)
        return Frame(readings, reports, truth)

    def _scan(self, sensor: int, readings: list[Reading], truth: dict[str, Array]) -> list[Reading]:
        """Hide some readings behind others, add clutter, and take away their names and order."""
        network, points = self._scenario.network, np.reshape(list(truth.values()), (-1, 3))
        random = np.random.default_rng([self._seed, 2, self._done, sensor])  # whoever else is awake
        clear = network.unhidden(sensor, points, np.zeros(len(points)), np.ones(len(points)))
        is_clear = dict(zip(truth, random.random(len(points)) < clear, strict=True))
        true = [reading.values for reading in readings if is_clear[reading.target]]
        values = [*true, *self._clutter(sensor, random)]
        slope, middle = network.catalogue.sensors[sensor].detection.scores
        signs = np.where(np.arange(len(values)) < len(true), 1.0, -1.0)
        # Scores from two Gaussians, two deviations apart, have the odds that `scores` states.
        scores = middle + 2 * (signs + random.standard_normal(len(values))) / (slope or 1.0)
        empty = Reading(sensor, self.step * network.motion.period, (), None, network.frame)
        return [
            empty._replace(values=values[n], score=float(scores[n]) if slope else None)
            for n in random.permutation(len(values))
        ] or [empty]

    def _clutter(self, sensor: int, random: np.random.Generator) -> list[tuple[float, ...]]:
        """Draw false readings evenly over the part of the area that a sensor sees."""
        network, motion, area = self._scenario.network, self._scenario.motion, self._scenario.area
        assert area is not None
        own, sensors = network.catalogue.sensors[sensor], np.array([sensor])
        count = random.poisson(own.detection.clutter)
        place = np.nan_to_num(own.position[: motion.dims])
        low, high = (np.clip(place + side * own.detection.max_range, *area.T) for side in (-1, 1))
        found: Array = np.zeros((0, motion.size))
        for _ in range(_ROUNDS):
            if len(found) < count:
                states = motion.at_rest(random.uniform(low, high, (_DRAWS * count, motion.dims)))
                is_seen = network.sees(motion.point(states)[:, None], sensors)[:, 0] >= 0.5
                found = np.vstack([found, states[is_seen]])
        values = network.expect(found[:count, None], sensors)[0][:, 0, : own.size]
        return [tuple(row) for row in values.tolist()]


def _name_like(pattern: str, number: int) -> str:
    """Return a name that a pattern admits, and a different one for each number if it can."""
    # A set such as [a-f] gives its first member. Brackets around a wildcard are text.
    name = re.sub(r"\[([^\]*?])[^\]*?]*\]", r"\1", pattern)
    name = name.replace("*", str(number), 1).replace("*", "")
    digits = iter(str(number).zfill(name.count("?"))[-name.count("?") :])
    return re.sub(r"\?", lambda _: next(digits), name)
