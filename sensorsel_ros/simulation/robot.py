"""A simulated robot that drives from one random goal to the next, and its noisy odometry."""

from math import atan2, cos, dist, remainder, tau

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.odometry import Pose
from sensorsel_ros.scenario.scenario import Scenario

_TURN_RATE = 1.0  # radians a second, at most
_ACCELERATION = 1.0  # metres a second squared
_GOAL_TRIES = 50  # draws of a goal that it can reach in a straight line; then it stays put
_LINE_CHECKS = 50  # points along that line that must be free
_GOAL_MARGIN = 0.1  # the share of the site's size that goals keep from its edges
_GOAL_TOLERANCE = 0.05  # metres; a goal is reached within this, or within one step's drive
_ALIGNMENT_POWER = 8  # on the cosine of the heading error, so it turns nearly on the spot


class SimulatedRobot:
    """A differential drive. It turns towards its goal, and drives faster the better it faces it."""

    def __init__(self, scenario: Scenario, tag: Array, random: np.random.Generator) -> None:
        """Start with the tag at the x and y of `tag`, and a random heading."""
        assert scenario.motion.odometry is not None
        self._scenario = scenario
        self._settings = scenario.motion.odometry
        self._random = random
        self._mount = self._settings.mount_pose
        tag_pose = Pose(tag[0], tag[1], random.uniform(-np.pi, np.pi))
        self.centre = tag_pose.then(self._mount.inverse())
        self.odometry_pose = Pose(0.0, 0.0, 0.0)  # in the odometry's own frame, with its errors
        self._speed = 0.0  # metres a second
        self._pause = 0.0  # seconds that it still waits at a goal
        self._goal = self._next_goal()

    @property
    def tag(self) -> Pose:
        return self.centre.then(self._mount)

    def carry(self, metres: float) -> None:
        """Move the robot along x, unnoticed by its odometry."""
        self.centre = self.centre._replace(x=self.centre.x + metres)

    def step(self) -> None:
        """Drive or wait for one step."""
        dt = self._scenario.motion.dt
        if self._pause > 0:
            self._pause -= dt
            return
        wheels = self._settings.simulated
        x, y, yaw = self.centre
        distance = dist((x, y), self._goal)
        heading_error = remainder(atan2(self._goal[1] - y, self._goal[0] - x) - yaw, tau)
        turn = float(np.clip(heading_error, -_TURN_RATE * dt, _TURN_RATE * dt))

        cruise_speed = wheels.speed * max(cos(heading_error), 0.0) ** _ALIGNMENT_POWER
        braking_speed = (_ACCELERATION * distance) ** 0.5  # It can stop in half of the distance.
        wanted_speed = min(cruise_speed, distance / dt, braking_speed)
        self._speed = min(wanted_speed, self._speed + _ACCELERATION * dt)
        self._drive(self._speed * dt, turn, dt)
        if distance < max(wheels.speed * dt, _GOAL_TOLERANCE):
            self._speed = 0.0
            self._pause = wheels.pause
            self._goal = self._next_goal()

    def _drive(self, metres: float, turn: float, dt: float) -> None:
        """Move by half the turn, the distance and the other half, and count that with errors."""
        settings = self._settings
        wheels = settings.simulated
        move = Pose(0.0, 0.0, turn / 2).then(Pose(metres, 0.0, turn / 2))
        self.centre = self.centre.then(move)

        position_variance = settings.noise * metres
        heading_variance = settings.heading_noise * metres + settings.turn_noise * abs(turn)
        deviations = np.sqrt([position_variance, position_variance, heading_variance])
        errors = self._random.normal(0, deviations)
        x, y = wheels.scale * np.array(move[:2]) + errors[:2]
        measured_turn = turn + wheels.turn_bias * dt + errors[2]
        self.odometry_pose = self.odometry_pose.then(Pose(x, y, measured_turn))

    def _next_goal(self) -> list[float]:
        """Draw an x and y in the area, or else in the box a metre around sensors and robot."""
        scenario = self._scenario
        if scenario.area is None:
            points = np.vstack([scenario.network.positions[:, :2], self.centre[:2]])
            low, high = np.nanmin(points, axis=0) - 1, np.nanmax(points, axis=0) + 1
        else:
            low, high = scenario.area[:2].T
        margin = _GOAL_MARGIN * (high - low)
        for _ in range(_GOAL_TRIES):
            goal = self._random.uniform(low + margin, high - margin)
            line = np.linspace(self.centre[:2], goal, _LINE_CHECKS)
            if scenario.free is None or scenario.free.at(line).all():
                return list(goal.tolist())
        return list(self.centre[:2])
