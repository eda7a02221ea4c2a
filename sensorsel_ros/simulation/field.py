"""A simulated target and the sensors that watch it."""

from math import ceil
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, psd_root
from sensorsel_ros.loop import Frame
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.kinds.arrival import CYCLE
from sensorsel_ros.model.sensor_model import Observation
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.simulation.faults import FaultInjector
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
        self._scenario, self._steps = scenario, steps
        self._random = np.random.default_rng([seed, 3 * target])
        self._faults = FaultInjector(scenario, np.random.default_rng([seed, 3 * target + 1]))
        self._shape_random = np.random.default_rng([seed, 3 * target + 2])  # It disturbs no other.
        self._process_root = psd_root(scenario.motion.process_noise)
        catalogue = scenario.catalogue
        self._decay = np.exp(-scenario.motion.dt / catalogue.drift_time)[:, None]
        self._drift = np.sqrt(catalogue.drift_variance) * self._normal(*catalogue.used.shape)
        self._is_plain = (catalogue.shapes.is_gaussian & (catalogue.detection == 1)).all()
        self._is_plain &= not catalogue.has_falloff
        self._done = 0
        self.step = ceil(EPOCH / scenario.motion.dt)  # Set it to start at another time.
        self.state = self._from_prior()

    def next_step(self) -> int | None:
        if self._done == self._steps:
            return None
        self._done += 1
        if back := self._faults.amount("clock_jump", self._done):
            self.step, self.state = max(self.step - ceil(back) - 1, 1), self._from_prior()
        self.step += 1
        motion, variance = self._scenario.motion, self._scenario.catalogue.drift_variance
        push = self._process_root @ self._normal(self._process_root.shape[1])
        state = motion.transition @ self.state + push
        jump = self._faults.amount("target_jump", self._done)
        state[motion.position[0]] += jump
        self.state = self._inside(state, None if jump else self.state)
        fresh = np.sqrt((1 - self._decay**2) * variance) * self._normal(*variance.shape)
        self._drift = self._decay * self._drift + fresh
        return self.step

    @property
    def point(self) -> Array:
        """The target's x, y and z."""
        return self._scenario.motion.point(self.state)

    def frame(self, active: tuple[int, ...]) -> Frame:
        network, sensors = self._scenario.network, np.array(active, dtype=int)
        catalogue, seen = network.catalogue, network.observe(self.state, sensors)
        own = self._normal(*catalogue.used.shape)[sensors, :, None]
        factors, skews, answers = self._shapes(sensors, seen)
        noise = factors * (np.linalg.cholesky(seen.noise) @ own)[..., 0]
        noise += self._drift[sensors] * network.drift_loadings(sensors, seen.points)
        noise += seen.shared @ self._normal(seen.shared.shape[2])
        noise[:, 0] += skews
        point = seen.points[0]
        noise += network.displacement(point, sensors)
        readings, measured = [], catalogue.wrap(seen.values + noise, sensors)
        heard = answers & (network.sees(point, sensors) >= 0.5)
        if catalogue.speed:
            self._as_times(sensors, measured[:, 0], heard)
        for sensor, values, is_heard in zip(active, measured, heard, strict=True):
            if is_heard:  # A range is rounded as sensor_msgs/Range will round it.
                sent = (
                    values.clip(-1e38, 1e38).astype(np.float32)
                    if catalogue.is_float32[sensor]
                    else values
                )
                sent = tuple(sent[: catalogue.sizes[sensor]].tolist())
                readings.append(
                    Reading(sensor, self.step * network.motion.period, sent, None, network.frame)
                )
        readings, reports = self._faults.spoil(self._done, readings)
        return Frame(readings, reports, {SINGLE: point})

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

    def _shapes(
        self, sensors: Array, seen: Observation
    ) -> tuple[Array | float, Array | float, Any]:
        """Draw the factors on own noise (k, m), the skews (k,), and who answers (k,)."""
        catalogue, random = self._scenario.catalogue, self._shape_random
        if self._is_plain:
            return 1.0, 0.0, True
        detours = self._scenario.network.detours(sensors, seen.distances, seen.points)
        factors, skews = catalogue.shapes.draw(random, sensors, detours, self._drift)
        chances = catalogue.detection[sensors] * self._scenario.network.hears(seen.points, sensors)
        return factors, skews, random.random(len(catalogue))[sensors] < chances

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
        for axis, (low, high) in enumerate(() if area is None else area):
            if free is not None and before is not None and axis < 2:
                start = np.array([(state if axis else before)[plane[0]], before[plane[1]]])
                low, high = free.span(start, axis)
            bounces, rest = divmod(state[motion.position[axis]] - low, high - low)
            if bounces:
                state[motion.position[axis]] = high - rest if bounces % 2 else low + rest
                state[list(motion.velocity[axis : axis + 1])] *= -1 if bounces % 2 else 1
            if motion.intensity:
                place, speed = state[motion.position[axis]], motion.velocity[axis]
                least, most = np.cbrt(
                    4.5 * motion.intensity * np.array([low - place, high - place])
                )
                state[speed] = min(max(state[speed], least), most)
        return state

    def _normal(self, *shape: int) -> Array:
        return self._random.standard_normal(shape)

    def _from_prior(self) -> Array:
        root = np.linalg.cholesky(self._scenario.prior_covariance)
        return self._inside(self._scenario.prior_mean + root @ self._normal(len(root)))
