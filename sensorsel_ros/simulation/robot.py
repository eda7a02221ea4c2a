"""A simulated robot that drives from one random goal to the next, and its noisy odometry."""

from math import atan2, cos, dist, remainder, tau

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.odometry import Pose
from sensorsel_ros.scenario.scenario import Scenario

_TURN_RATE = 1.0  # radians a second, at most
_ACCELERATION = 1.0  # metres a second squared
_TRIES = 50  # for a goal that it can reach in a straight line
_CHECKS = 50  # points along that line
_MARGIN = 0.1  # of the site, that goals keep from its edges


class SimulatedRobot:
    """Has two wheels: it turns towards its goal, and drives the faster the better it faces that."""

    def __init__(self, scenario: Scenario, tag: Array, random: np.random.Generator) -> None:
        """It starts with its tag at x and y, in any direction."""
        assert scenario.motion.odometry is not None
        self._scenario = scenario
        self._settings = scenario.motion.odometry
        self._random = random
        self._mount = self._settings.mount_pose
        self.centre = Pose(tag[0], tag[1], random.uniform(-np.pi, np.pi)).then(
            self._mount.inverse()
        )
        self.counted = Pose(0.0, 0.0, 0.0)  # what its odometry says
        self._speed = 0.0
        self._pause = 0.0  # seconds that are left
        self._goal = self._next_goal()

    @property
    def tag(self) -> Pose:
        return self.centre.then(self._mount)

    def carry(self, metres: float) -> None:
        """Move it along x, unnoticed by its wheels."""
        self.centre = self.centre._replace(x=self.centre.x + metres)

    def step(self) -> None:
        dt = self._scenario.motion.dt
        if self._pause > 0:
            self._pause -= dt
            return
        wheels = self._settings.simulated
        x, y, yaw = self.centre
        left = dist((x, y), self._goal)
        aim = remainder(atan2(self._goal[1] - y, self._goal[0] - x) - yaw, tau)
        turn = float(np.clip(aim, -_TURN_RATE * dt, _TURN_RATE * dt))
        wanted = min(
            wheels.speed * max(cos(aim), 0.0) ** 8, left / dt, (_ACCELERATION * left) ** 0.5
        )
        self._speed = min(wanted, self._speed + _ACCELERATION * dt)
        self._drive(self._speed * dt, turn, dt)
        if left < max(wheels.speed * dt, 0.05):
            self._speed = 0.0
            self._pause = wheels.pause
            self._goal = self._next_goal()

    def _drive(self, metres: float, turn: float, dt: float) -> None:
        settings = self._settings
        wheels = settings.simulated
        move = Pose(0.0, 0.0, turn / 2).then(Pose(metres, 0.0, turn / 2))
        self.centre = self.centre.then(move)

        of_heading = settings.heading_noise * metres + settings.turn_noise * abs(turn)
        errors = self._random.normal(0, np.sqrt([*[settings.noise * metres] * 2, of_heading]))
        x, y = wheels.scale * np.array(move[:2]) + errors[:2]
        self.counted = self.counted.then(Pose(x, y, turn + wheels.turn_bias * dt + errors[2]))

    def _next_goal(self) -> list[float]:
        scenario = self._scenario
        if scenario.area is None:
            points = np.vstack([scenario.network.positions[:, :2], self.centre[:2]])
            low, high = np.nanmin(points, axis=0) - 1, np.nanmax(points, axis=0) + 1
        else:
            low, high = scenario.area[:2].T
        margin = _MARGIN * (high - low)
        for _ in range(_TRIES):
            goal = self._random.uniform(low + margin, high - margin)
            line = np.linspace(self.centre[:2], goal, _CHECKS)
            if scenario.free is None or scenario.free.at(line).all():
                return list(goal.tolist())
        return list(self.centre[:2])
