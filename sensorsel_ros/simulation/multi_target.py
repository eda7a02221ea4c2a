"""Several simulated targets, which may come and go, and the sensors that watch them."""

import itertools
import re
from dataclasses import replace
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

# Clutter is drawn by rejection sampling. It falls short only if a sensor sees under about 1 / 1000
# of the box around its range.
_CLUTTER_ROUNDS = 20
_DRAWS_PER_CLUTTER = 50  # in each round


def field_for(
    scenario: Scenario, seed: int, steps: int | None
) -> "SimulatedField | MultiTargetField":
    """Return the simulation that suits the scenario's kind of target."""
    if scenario.targets is None:
        return SimulatedField(scenario, seed, steps)
    return MultiTargetField(scenario, seed, steps)


class MultiTargetField:
    """Each target is a `SimulatedField`, with its own draws of drift and of shared noise.

    The named targets stay for good. Of the others, `population.count` are there at first, and they
    leave and arrive at random so as to keep that number on average (a birth-death process).
    """

    def __init__(self, scenario: Scenario, seed: int, steps: int | None) -> None:
        assert scenario.targets is not None
        self._scenario = scenario
        self._targets = scenario.targets
        self._seed = seed
        self._steps = steps
        self._random = np.random.default_rng([seed, 0])
        self._faults = FaultInjector(scenario, np.random.default_rng([seed, 1]))
        self._name_numbers = itertools.count(1)
        self._fields_made = 0
        self._steps_done = 0
        self.step = ceil(EPOCH / scenario.motion.dt)

        listed = scenario.targets.listed
        self._patterns = [target for target in listed if target.is_pattern]
        self._named = {
            target.id: self._new_field(target) for target in listed if not target.is_pattern
        }
        self._visitors: dict[str, SimulatedField] = {}  # the targets that come and go
        self._add_visitors(max(round(self._targets.count), 1))

    def _new_field(self, target: Target | None) -> SimulatedField:
        # A field counts steps from its own start, so only the first targets get the jumps. All
        # other faults are injected in `frame`.
        jumps = tuple(fault for fault in self._scenario.faults if fault.kind == "target_jump")
        faults = () if self._steps_done else jumps
        scenario = replace(self._scenario.for_target(target), faults=faults)
        scenario = replace(scenario, network=corrected(scenario.network, scenario.corrections))
        self._fields_made += 1
        return SimulatedField(scenario, self._seed, None, self._fields_made)

    def _add_visitors(self, count: int) -> None:
        """Add targets, named by each pattern in turn. One whose name is taken is left out."""
        if not self._patterns and not self._targets.is_unlabelled:
            return
        for _ in range(count):
            number = next(self._name_numbers)
            target = self._patterns[number % len(self._patterns)] if self._patterns else None
            name = _name_like(target.id, number) if target else f"t{number}"
            if name not in self._named and name not in self._visitors:
                self._visitors[name] = self._new_field(target)

    def next_step(self) -> int | None:
        """Let targets leave, arrive and move. Returns the step's number, or None at the end."""
        if self._steps_done == self._steps:
            return None
        self._steps_done += 1
        self.step += 1
        leave_probability = -np.expm1(-self._scenario.motion.dt / self._targets.stay)
        self._visitors = {
            name: field
            for name, field in self._visitors.items()
            if self._random.random() >= leave_probability
        }
        self._add_visitors(self._random.poisson(self._targets.count * leave_probability))
        for field in (*self._named.values(), *self._visitors.values()):
            field.step = self.step - 1
            field.next_step()
        return self.step

    def frame(self, active: tuple[int, ...]) -> Frame:
        """Return what the `active` sensors send in this step, faults included."""
        fields = {**self._named, **self._visitors}
        truth = {name: field.point for name, field in fields.items()}
        names = list(fields)

        # Targets that share a network are measured together.
        by_target: dict[str, list[Reading]] = {}
        for indices in grouped(field.network for field in fields.values()).values():
            group_names = [names[index] for index in indices]
            group_fields = [fields[name] for name in group_names]
            group_readings = SimulatedField.readings_of(group_fields, active, group_names)
            by_target.update(zip(group_names, group_readings, strict=True))

        scans: dict[int, list[Reading]] = {sensor: [] for sensor in active}
        for name in names:
            for reading in by_target[name]:
                scans[reading.sensor].append(reading)
        if self._targets.is_unlabelled:
            scans = {
                sensor: self._unlabelled_scan(sensor, scan, truth) for sensor, scan in scans.items()
            }

        readings = [reading for scan in scans.values() for reading in scan]
        readings, reports = self._faults.spoil(self._steps_done, readings)
        if self._scenario.robots:
            for name, field in fields.items():
                reports += field.odometry(name)
        return Frame(readings, reports, truth)

    def _unlabelled_scan(
        self, sensor: int, readings: list[Reading], truth: dict[str, Array]
    ) -> list[Reading]:
        """Drop the readings of occluded targets, add clutter, and remove names and order."""
        network = self._scenario.network
        # A stream for each step and sensor, so that a scan does not depend on who else is awake.
        random = np.random.default_rng([self._seed, 2, self._steps_done, sensor])
        points = np.reshape(list(truth.values()), (-1, 3))
        visibility = network.occlusion_factors(
            sensor, points, deviations=np.zeros(len(points)), existence=np.ones(len(points))
        )
        is_visible = dict(zip(truth, random.random(len(points)) < visibility, strict=True))
        true_values = [reading.values for reading in readings if is_visible[reading.target]]
        values = [*true_values, *self._clutter(sensor, random)]

        # True and false scores come from two Gaussians, two standard deviations apart. A score's
        # log likelihood ratio is then slope * (score - middle), as the sensor's `scores` states.
        slope, middle = network.catalogue.sensors[sensor].detection.scores
        signs = np.where(np.arange(len(values)) < len(true_values), 1.0, -1.0)
        scores = middle + 2 * (signs + random.standard_normal(len(values))) / (slope or 1.0)

        empty = Reading(sensor, self.step * network.motion.period, (), None, network.frame)
        scan = [
            empty._replace(values=values[index], score=float(scores[index]) if slope else None)
            for index in random.permutation(len(values))
        ]
        return scan or [empty]

    def _clutter(self, sensor: int, random: np.random.Generator) -> list[tuple[float, ...]]:
        """Draw a Poisson number of false readings, evenly over the area that a sensor sees."""
        network = self._scenario.network
        motion = self._scenario.motion
        area = self._scenario.area
        assert area is not None
        description = network.catalogue.sensors[sensor]
        sensors = np.array([sensor])
        count = random.poisson(description.detection.clutter)

        position = np.nan_to_num(description.position[: motion.dims])
        low = np.clip(position - description.detection.max_range, *area.T)
        high = np.clip(position + description.detection.max_range, *area.T)
        states: Array = np.zeros((0, motion.size))
        for _ in range(_CLUTTER_ROUNDS):
            if len(states) >= count:
                break
            positions = random.uniform(low, high, (_DRAWS_PER_CLUTTER * count, motion.dims))
            candidates = motion.at_rest(positions)
            is_seen = network.sees(motion.point(candidates)[:, None], sensors)[:, 0] >= 0.5
            states = np.vstack([states, candidates[is_seen]])
        values, _ = network.expect(states[:count, None], sensors)
        return [tuple(row) for row in values[:, 0, : description.size].tolist()]


def _name_like(pattern: str, number: int) -> str:
    """Return a name that matches a glob pattern, and a different one for each number if it can."""
    # A set such as [a-f] gives its first member. Brackets around a wildcard are text.
    name = re.sub(r"\[([^\]*?])[^\]*?]*\]", r"\1", pattern)
    # The first * gets the number, and the ? marks get its last digits.
    name = name.replace("*", str(number), 1).replace("*", "")
    marks = name.count("?")
    digits = iter(str(number).zfill(marks)[-marks:])
    return re.sub(r"\?", lambda _: next(digits), name)
