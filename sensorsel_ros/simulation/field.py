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

    Noise is drawn for sleeping sensors too, so one seed gives every method the same luck.
    """

    def __init__(self, scenario: Scenario, seed: int, steps: int | None, target: int = 0) -> None:
        self._scenario, self._steps, self.network = scenario, steps, scenario.network
        self._random = np.random.default_rng([seed, 3 * target])
        self._faults = FaultInjector(scenario, np.random.default_rng([seed, 3 * target + 1]))
        self._shape_random = np.random.default_rng([seed, 3 * target + 2])  # It disturbs no other.
        self._process_root = psd_root(scenario.motion.process_noise)
        catalogue = scenario.catalogue
        self._decay = np.exp(-scenario.motion.dt / catalogue.drift_time)[:, None]
        self._fresh = np.sqrt((1 - self._decay**2) * catalogue.drift_variance)
        self._drift = np.sqrt(catalogue.drift_variance) * self._normal(*catalogue.used.shape)
        self._is_plain = (catalogue.shapes.is_gaussian & (catalogue.detection == 1)).all()
        self._is_plain &= not catalogue.has_falloff
        self._done = 0
        self.step = ceil(EPOCH / scenario.motion.dt)  # Set it to start at another time.
        self.state = self._from_prior()
        self._robot = None
        if scenario.motion.odometry:
            self._robot = SimulatedRobot(
                scenario, self.point, np.random.default_rng([seed, 3 * target + 2, 1])
            )

    def next_step(self) -> int | None:
        if self._done == self._steps:
            return None
        self._done += 1
        if back := self._faults.amount("clock_jump", self._done):
            self.step, self.state = max(self.step - ceil(back) - 1, 1), self._from_prior()
        self.step += 1
        jump = self._faults.amount("target_jump", self._done)
        self.state = self._driven(self._robot, jump) if self._robot else self._pushed(jump)
        fresh = self._normal(*self._fresh.shape)
        if self._scenario.catalogue.has_drift:
            self._drift = self._decay * self._drift + self._fresh * fresh
        return self.step

    def _pushed(self, jump: float) -> Array:
        """Return the next state by the motion model."""
        motion = self._scenario.motion
        push = self._process_root.dot(self._normal(self._process_root.shape[1]))
        state = motion.transition.dot(self.state) + push
        state[motion.position[0]] += jump
        return self._inside(state, None if jump else self.state)

    def _driven(self, robot: SimulatedRobot, jump: float) -> Array:
        """Return the next state of a robot's tag."""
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
        x, y, yaw = map(float, self._robot.counted)
        return [
            OdometryReading(
                self.step * self._scenario.motion.period, x, y, remainder(yaw, tau), name
            )
        ]

    @property
    def point(self) -> Array:
        """The target's x, y and z."""
        return self._scenario.motion.point(self.state)

    def frame(self, active: tuple[int, ...]) -> Frame:
        (readings,) = self.readings_of([self], active, [SINGLE])
        readings, reports = self._faults.spoil(self._done, readings)
        return Frame(readings, [*reports, *self.odometry(SINGLE)], {SINGLE: self.point})

    @staticmethod
    def readings_of(
        fields: Sequence["SimulatedField"], active: tuple[int, ...], names: Sequence[str]
    ) -> list[list[Reading]]:
        """Measure the T targets of fields that share a network and a step, before any fault."""
        first, sensors = fields[0], np.array(active, dtype=int)
        network, catalogue = first.network, first.network.catalogue
        seen = network.observe(np.array([field.state for field in fields])[:, None], sensors)
        shape, signals = catalogue.used.shape, seen.shared.shape[2]
        draws = np.array([field._normal(shape[0] * shape[1] + signals) for field in fields])
        own = draws[:, : shape[0] * shape[1]].reshape(-1, *shape, 1)[:, sensors]
        noise = (np.linalg.cholesky(seen.noise) @ own)[..., 0]  # (T, k, m)
        heard, skews = network.sees(seen.points, sensors) >= 0.5, np.zeros(seen.distances.shape)
        if not first._is_plain:
            excess_ranges = network.excess_ranges(sensors, seen.distances, seen.points)
            chances = catalogue.detection[sensors] * network.hears(seen.points, sensors)
            for n, field in enumerate(fields):
                random = field._shape_random
                factors, skews[n] = catalogue.shapes.draw(
                    random, sensors, excess_ranges[n], field._drift
                )
                noise[n] *= factors
                heard[n] &= random.random(len(catalogue))[sensors] < chances[n]
        drift = np.array([field._drift for field in fields])[:, sensors]
        noise += drift * network.drift_loadings(sensors, seen.points)
        noise += (seen.shared @ draws[:, None, shape[0] * shape[1] :, None])[..., 0]
        noise[..., 0] += skews
        measured = seen.values + (noise + network.displacement(seen.points, sensors))
        measured = catalogue.wrap(measured, sensors)
        for n in range(len(fields) if catalogue.speed else 0):
            first._as_times(sensors, measured[n, :, 0], heard[n])
        is_range = catalogue.is_float32[sensors]  # Round it as sensor_msgs/Range will.
        measured[:, is_range] = measured[:, is_range].clip(-1e38, 1e38).astype(np.float32)
        readings: list[list[Reading]] = [[] for _ in fields]
        stamp, sizes = first.step * network.motion.period, catalogue.sizes[sensors].tolist()
        for (n, k), values in zip(
            np.argwhere(heard).tolist(), measured[heard].tolist(), strict=True
        ):
            sent = tuple(values[: sizes[k]])
            readings[n].append(Reading(active[k], stamp, sent, None, network.frame, None, names[n]))
        return readings

    def _as_times(self, sensors: Array, values: Array, heard: Array) -> None:
        """Turn arrivals (k,) from metres into seconds, by a clock or after a reference's."""
        catalogue = self._scenario.catalogue
        is_timed = catalogue.is_timed[sensors]
        values[is_timed] /= catalogue.speed
        times = {
            catalogue.ids[s]: time for s, time in zip(sensors[heard], values[heard], strict=True)
        }
        references = {sensor.names.relative_to for sensor in catalogue.sensors}
        for place in np.flatnonzero(is_timed):
            own = catalogue.sensors[sensors[place]]
            if origin := own.names.relative_to or (own.id in references and own.id):
                values[place] -= times.get(origin, 0.0)
                heard[place] &= origin in times
            else:
                values[place] += self.step * self._scenario.motion.dt % CYCLE

    def _inside(self, state: Array, before: Array | None = None) -> Array:
        """Keep the target in the area: it brakes before a wall, and bounces if it still hits.

        Under white acceleration q, the gentlest stop from a speed v within a distance d is
        exp(-2 v^3 / 9 q d) times as likely as going on. So speeds up to (4.5 q d)^(1/3) are
        allowed, and braking is no more abrupt than the target's usual moves. On a floor it goes
        from the state `before` along x and then along y, between the walls that each line meets.
        """
        motion, area, free = self._scenario.motion, self._scenario.area, self._scenario.free
        plane = list(motion.position[:2])
        if free is not None and before is None:
            before = state
            state[plane] = (
                state[plane] if free.at(state[plane]) else free.nearest_free(state[plane])
            )
        for axis, (low, high) in enumerate(() if area is None else area.tolist()):
            if free is not None and before is not None and axis < 2:
                start = np.array([(state if axis else before)[plane[0]], before[plane[1]]])
                low, high = free.span(start, axis)
            bounces, rest = divmod(state.item(motion.position[axis]) - low, high - low)
            if bounces:
                state[motion.position[axis]] = high - rest if bounces % 2 else low + rest
                state[list(motion.velocity[axis : axis + 1])] *= -1 if bounces % 2 else 1
            if motion.intensity:
                place, speed = state.item(motion.position[axis]), state.item(motion.velocity[axis])
                room = max(high - place if speed > 0 else place - low, 0.0)
                most = (4.5 * motion.intensity * room) ** (1 / 3)
                state[motion.velocity[axis]] = copysign(min(abs(speed), most), speed)
        return state

    def _normal(self, *shape: int) -> Array:
        return self._random.standard_normal(shape)

    def _from_prior(self) -> Array:
        root = np.linalg.cholesky(self._scenario.prior_covariance)
        return self._inside(self._scenario.prior_mean + root @ self._normal(len(root)))
