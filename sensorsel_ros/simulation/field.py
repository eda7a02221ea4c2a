"""A simulated target and the sensors that watch it."""

from collections.abc import Sequence
from math import ceil, copysign, remainder, tau

import numpy as np

from sensorsel_ros.common.arrays import Array, psd_root
from sensorsel_ros.loop import Frame
from sensorsel_ros.model.events import OdometryReading, Reading, Report
from sensorsel_ros.model.kinds.arrival import CYCLE
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.simulation.faults import FaultInjector
from sensorsel_ros.simulation.robot import SimulatedRobot
from sensorsel_ros.tracking.estimate import SINGLE

EPOCH = 1000.0
"""Simulated time starts here, in seconds, because ROS reads a time of zero as unset."""


def keeps_wall_time(scenario: Scenario, rate: float | str) -> bool:
    """Tell whether a live field can use the wall clock, and so leave `/clock` alone."""
    return rate == 1 and not any(fault.kind == "clock_jump" for fault in scenario.faults)


class SimulatedField:
    """Draws a target from the prior, moves it by the model, and measures it with true noise.

    Noise is drawn for sleeping sensors too, so with one seed every method meets the same noise
    (common random numbers).
    """

    def __init__(self, scenario: Scenario, seed: int, steps: int | None, target: int = 0) -> None:
        """Run for so many `steps`, or without end. Each `target` number has its own draws."""
        self._scenario = scenario
        self._steps = steps
        self.network = scenario.network
        catalogue = scenario.catalogue

        # Separate random streams, so that faults and non-Gaussian errors change no other draw.
        stream = 3 * target
        self._random = np.random.default_rng([seed, stream])
        self._faults = FaultInjector(scenario, np.random.default_rng([seed, stream + 1]))
        self._shape_random = np.random.default_rng([seed, stream + 2])

        # Each drift, (L, m), is a first-order Gauss-Markov process, and starts out stationary.
        self._drift_decay = np.exp(-scenario.motion.dt / catalogue.drift_time)[:, None]
        self._drift_step_deviation = np.sqrt((1 - self._drift_decay**2) * catalogue.drift_variance)
        self._drift = np.sqrt(catalogue.drift_variance) * self._normal(*catalogue.used.shape)

        always_detects = (catalogue.detection == 1).all() and not catalogue.has_falloff
        self._needs_shape_draws = not (always_detects and catalogue.shapes.is_gaussian.all())
        self._process_root = psd_root(scenario.motion.process_noise)
        self._steps_done = 0
        self.step = ceil(EPOCH / scenario.motion.dt)  # Set it to start at another time.
        self.state = self._from_prior()
        self._robot = None
        if scenario.motion.odometry:
            robot_random = np.random.default_rng([seed, stream + 2, 1])
            self._robot = SimulatedRobot(scenario, self.point, robot_random)

    def next_step(self) -> int | None:
        """Move the target and the drift on, and return the step's number, or None at the end."""
        if self._steps_done == self._steps:
            return None
        self._steps_done += 1
        steps_back = self._faults.amount("clock_jump", self._steps_done)
        if steps_back:
            self.step = max(self.step - ceil(steps_back) - 1, 1)
            self.state = self._from_prior()
        self.step += 1

        jump = self._faults.amount("target_jump", self._steps_done)
        if self._robot:
            self.state = self._next_robot_state(self._robot, jump)
        else:
            self.state = self._next_state(jump)

        # These are drawn without any drift too, so that adding one changes no other draw.
        draws = self._normal(*self._drift.shape)
        if self._scenario.catalogue.has_drift:
            self._drift = self._drift_decay * self._drift + self._drift_step_deviation * draws
        return self.step

    def _next_state(self, jump: float) -> Array:
        """Return the next state by the motion model, after a `jump` of so many metres along x."""
        motion = self._scenario.motion
        process_noise = self._process_root.dot(self._normal(self._process_root.shape[1]))
        state = motion.transition.dot(self.state) + process_noise
        state[motion.position[0]] += jump
        return self._kept_inside(state, None if jump else self.state)

    def _next_robot_state(self, robot: SimulatedRobot, jump: float) -> Array:
        """Return the next state of a robot's tag, after a `jump` of so many metres along x."""
        robot.carry(jump)
        before = np.array(robot.tag[:2])
        robot.step()
        motion = self._scenario.motion
        state = self.state.copy()
        state[list(motion.position[:2])] = robot.tag[:2]
        state[list(motion.velocity)] = 0.0
        state[list(motion.velocity[:2])] = (robot.tag[:2] - before) / motion.dt
        return state

    def odometry(self, name: str) -> list[Report]:
        """Return what a robot's odometry sends in this step."""
        if not self._robot:
            return []
        x, y, yaw = map(float, self._robot.odometry_pose)
        stamp = self.step * self._scenario.motion.period
        return [OdometryReading(stamp, x, y, remainder(yaw, tau), name)]

    @property
    def point(self) -> Array:
        """The target's x, y and z."""
        return self._scenario.motion.point(self.state)

    def frame(self, active: tuple[int, ...]) -> Frame:
        """Return what the `active` sensors send in this step, faults included."""
        (readings,) = self.readings_of([self], active, [SINGLE])
        readings, reports = self._faults.spoil(self._steps_done, readings)
        return Frame(readings, [*reports, *self.odometry(SINGLE)], {SINGLE: self.point})

    @staticmethod
    def readings_of(
        fields: Sequence["SimulatedField"], active: tuple[int, ...], names: Sequence[str]
    ) -> list[list[Reading]]:
        """Measure the T targets of fields that share a network and a step, before any fault.

        The model is that of `model/sensor_model.py`. Returns each target's readings.
        """
        first = fields[0]
        network = first.network
        catalogue = network.catalogue
        sensors = np.array(active, dtype=int)
        ideal = network.observe(np.array([field.state for field in fields])[:, None], sensors)

        # Each target draws a standard normal for each value of all L sensors, and each signal.
        value_count = catalogue.used.size
        signal_count = ideal.shared.shape[2]
        draws = np.array([field._normal(value_count + signal_count) for field in fields])
        white_draws = draws[:, :value_count].reshape(-1, *catalogue.used.shape, 1)[:, sensors]
        signal_draws = draws[:, None, value_count:, None]
        errors = (np.linalg.cholesky(ideal.noise) @ white_draws)[..., 0]  # (T, k, m)

        # Outliers, excess ranges and missed detections.
        is_heard = network.sees(ideal.points, sensors) >= 0.5  # (T, k)
        skews = np.zeros(ideal.distances.shape)
        if first._needs_shape_draws:
            excess_ranges = network.excess_ranges(sensors, ideal.distances, ideal.points)
            detection = catalogue.detection[sensors] * network.hears(ideal.points, sensors)
            for target, field in enumerate(fields):
                random = field._shape_random
                tail_factors, skews[target] = catalogue.shapes.draw(
                    random, sensors, excess_ranges[target], field._drift
                )
                errors[target] *= tail_factors
                is_heard[target] &= random.random(len(catalogue))[sensors] < detection[target]

        drift = np.array([field._drift for field in fields])[:, sensors]
        errors += drift * network.drift_loadings(sensors, ideal.points)
        errors += (ideal.shared @ signal_draws)[..., 0]
        errors[..., 0] += skews
        measured = ideal.values + (errors + network.displacement(ideal.points, sensors))
        measured = catalogue.wrap(measured, sensors)
        if catalogue.speed:
            for target in range(len(fields)):
                first._convert_to_times(sensors, measured[target, :, 0], is_heard[target])
        is_float32 = catalogue.is_float32[sensors]  # Round as sensor_msgs/Range will.
        measured[:, is_float32] = measured[:, is_float32].clip(-1e38, 1e38).astype(np.float32)

        readings: list[list[Reading]] = [[] for _ in fields]
        stamp = first.step * network.motion.period
        sizes = catalogue.sizes[sensors].tolist()
        pairs = np.argwhere(is_heard).tolist()
        for (target, index), padded in zip(pairs, measured[is_heard].tolist(), strict=True):
            values = tuple(padded[: sizes[index]])
            readings[target].append(
                Reading(active[index], stamp, values, frame=network.frame, target=names[target])
            )
        return readings

    def _convert_to_times(self, sensors: Array, values: Array, is_heard: Array) -> None:
        """Turn the arrivals among `values`, (k,), from metres into seconds, in place.

        A time is that of a clock, or else the difference from a reference sensor's. A difference
        is struck from `is_heard` if its reference heard nothing.
        """
        catalogue = self._scenario.catalogue
        is_timed = catalogue.is_timed[sensors]
        values[is_timed] /= catalogue.speed
        arrivals = zip(sensors[is_heard], values[is_heard], strict=True)
        times = {catalogue.ids[sensor]: time for sensor, time in arrivals}
        references = {sensor.names.relative_to for sensor in catalogue.sensors}
        for index in np.flatnonzero(is_timed):
            sensor = catalogue.sensors[sensors[index]]
            reference = sensor.names.relative_to
            if not reference and sensor.id in references:
                reference = sensor.id  # A reference is relative to itself, and so reads 0.
            if reference:
                values[index] -= times.get(reference, 0.0)
                is_heard[index] &= reference in times
            else:
                values[index] += self.step * self._scenario.motion.dt % CYCLE

    def _kept_inside(self, state: Array, before: Array | None = None) -> Array:
        """Keep a state in the area, in place: it brakes before a wall, and bounces if it hits.

        Under white acceleration q, the gentlest stop from a speed v within a distance d is
        exp(-2 v^3 / 9 q d) times as likely as going on. So speeds up to (4.5 q d)^(1/3) are
        allowed, and braking is no more abrupt than the target's usual moves.

        On a floor plan it goes from the state `before` along x and then along y, between the walls
        that each line meets. Without `before`, it is put at the nearest free position.
        """
        motion = self._scenario.motion
        area = self._scenario.area
        free = self._scenario.free
        plane = list(motion.position[:2])
        if free is not None and before is None:
            before = state
            if not free.at(state[plane]):
                state[plane] = free.nearest_free(state[plane])
        if area is None:
            return state

        for axis, (low, high) in enumerate(area.tolist()):
            position_index = motion.position[axis]
            if free is not None and before is not None and axis < 2:
                x = before[plane[0]] if axis == 0 else state[plane[0]]
                low, high = free.span(np.array([x, before[plane[1]]]), axis)

            bounces, beyond = divmod(state.item(position_index) - low, high - low)
            if bounces % 2:
                state[position_index] = high - beyond
                state[list(motion.velocity[axis : axis + 1])] *= -1  # if there is a velocity
            elif bounces:
                state[position_index] = low + beyond

            if motion.intensity:
                position = state.item(position_index)
                velocity = state.item(motion.velocity[axis])
                room_ahead = high - position if velocity > 0 else position - low
                max_speed = (4.5 * motion.intensity * max(room_ahead, 0.0)) ** (1 / 3)
                state[motion.velocity[axis]] = copysign(min(abs(velocity), max_speed), velocity)
        return state

    def _normal(self, *shape: int) -> Array:
        return self._random.standard_normal(shape)

    def _from_prior(self) -> Array:
        root = np.linalg.cholesky(self._scenario.prior_covariance)
        return self._kept_inside(self._scenario.prior_mean + root @ self._normal(len(root)))
