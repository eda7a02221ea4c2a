"""How a robot's odometry moves its state.

A robot has four states after those of its velocity model:

    u = (c, s)   its heading as a vector, times the true distance per metre that its wheels count
    b            the bias of the odometry's turn rate, in radians a second
    g            the share by which the odometry overstates a turn

Over an interval the odometry counts a displacement d, in the robot's frame at the start, and a turn
phi. With A(d) = [[dx, -dy], [dy, dx]], a rotation R, and t seconds in motion:

    delta = -(b t + g phi),    p' = p + A(d) R(delta / 2) u,    u' = R(phi + delta) u.

That is linear in u. So an unknown heading is just a Gaussian about u = 0, and needs no filter for
each guess. Only the small angle delta is linearised.
"""

from dataclasses import dataclass
from math import atan2, cos, sin
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose

ROBOT_STATES = 4

PRIOR_VARIANCES = np.array([0.5, 0.5, 0.01**2, 0.05**2])
"""A unit vector in any direction; a cheap gyro's half a degree a second; a wheelbase 5% off."""

WALK_A_SECOND = np.array([1e-9, 1e-9, 1e-9, 1e-8])
"""Variances by which those states wander. In an hour, a bias may change by a tenth of a degree."""

_SCALE_WALK = 1e-3  # of the position's variance, in m^2; the scale moves by 1% in 100 m of driving
_WHEEL_SCALE = 0.05  # by which counted metres may differ from true ones
_KNOWN_HEADING = 0.4  # radians. A heading that is less certain has no useful Gaussian error.
_QUARTER_TURN = np.array([[0.0, -1], [1, 0]])


@dataclass(frozen=True)
class SimulatedWheels:
    """How the simulator drives a robot, and what its odometry gets wrong."""

    speed: float  # metres a second
    pause: float  # seconds at each goal
    scale: float  # counted metres per true one
    turn_bias: float  # radians a second


@dataclass(frozen=True)
class Odometry:
    """What a scenario says of a robot's odometry."""

    topic: str
    mount: tuple[float, float]  # metres from the robot's centre to the tag, forwards and left
    noise: float  # m^2 on each axis, per metre driven
    heading_noise: float  # rad^2 per metre driven
    turn_noise: float  # rad^2 per radian turned
    timeout: float  # seconds without a message, after which the odometry counts as stopped
    simulated: SimulatedWheels

    @property
    def mount_pose(self) -> "Pose":
        """The move from the robot's centre to its tag."""
        return Pose(*self.mount, 0.0)


class Pose(NamedTuple):
    """A place and a heading in a plane, or the transform that leads there."""

    x: float
    y: float
    yaw: float

    def then(self, other: "Pose") -> "Pose":
        """Return where a further move, given in this pose's frame, ends."""
        c, s = cos(self.yaw), sin(self.yaw)
        x = self.x + c * other.x - s * other.y
        y = self.y + s * other.x + c * other.y
        return Pose(x, y, self.yaw + other.yaw)

    def inverse(self) -> "Pose":
        c, s = cos(self.yaw), sin(self.yaw)
        return Pose(-c * self.x - s * self.y, s * self.x - c * self.y, -self.yaw)

    def scaled(self, factor: float) -> "Pose":
        return Pose(factor * self.x, factor * self.y, factor * self.yaw)


class Odometer(NamedTuple):
    """All that a robot's odometry has counted up to some time, in a frame that never jumps."""

    x: float = 0.0  # of the tag
    y: float = 0.0
    yaw: float = 0.0  # It is not wrapped.
    moving: float = 0.0  # seconds in which the odometry showed any motion
    position_variance: float = 0.0  # the sums of what each increment added
    heading_variance: float = 0.0
    gaps: int = 0  # times that the messages stopped
    losses: int = 0  # those gaps after which the turn in them was not known
    is_live: bool = False  # If not, the numbers are those of some earlier time.

    def seen_from(self, x: float, y: float) -> tuple[float, float]:
        """Return a vector of this frame in the robot's own."""
        return cos(self.yaw) * x + sin(self.yaw) * y, cos(self.yaw) * y - sin(self.yaw) * x


class Drive(NamedTuple):
    """What the odometry says of an interval. With all zeros, the velocity model holds."""

    forward: float = 0.0  # d
    left: float = 0.0
    turn: float = 0.0  # phi
    moving: float = 0.0  # t
    position_variance: float = 0.0
    heading_variance: float = 0.0
    is_driven: float = 0.0  # 1 if it covers the interval; if not, it can only tell the turn
    is_lost: float = 0.0  # 1 if the heading must be found anew

    @classmethod
    def between(cls, start: Odometer, end: Odometer) -> "Drive":
        is_driven = start.is_live and end.is_live and start.gaps == end.gaps
        forward, left = start.seen_from(end.x - start.x, end.y - start.y) if is_driven else (0, 0)
        return cls(
            forward=forward,
            left=left,
            turn=end.yaw - start.yaw,
            moving=max(end.moving - start.moving, 0.0),
            position_variance=abs(end.position_variance - start.position_variance) * is_driven,
            heading_variance=abs(end.heading_variance - start.heading_variance),
            is_driven=float(is_driven),
            is_lost=float(start.losses != end.losses),
        )


NO_DRIVE = Drive()


def continued(drives: Array, ratios: Array) -> Array:
    """Return drives (R, 8) that go on as they were for so many times as long, (R,)."""
    result = drives * ratios[:, None]
    result[:, -2] = drives[:, -2] * (ratios > 0)
    result[:, -1] = 0.0
    return result


def product_matrices(vectors: Array) -> Array:
    """Return A(d), (..., 2, 2), for vectors d, (..., 2)."""
    return vectors[..., 0, None, None] * identity(2) + vectors[..., 1, None, None] * _QUARTER_TURN


def _rotations(angles: Array) -> Array:
    return product_matrices(np.stack([np.cos(angles), np.sin(angles)], axis=-1))


def driven_dynamics(
    size: int,
    drives: Array,
    seconds: Array,
    plain: tuple[Array, Array],
    states: Array,
    covariances: Array,
) -> tuple[Array, Array, Array]:
    """Return F, an offset and Q of x' = F x + offset + w, linearised at R `states` (R, d).

    `plain` are F and Q of the velocity model over the same `seconds` (R,), each (R, d, d). The
    first `size` states are the target's, and the last four of those the robot's. `drives` is
    (R, 8). The velocity becomes that of the interval, turned to its end.
    """
    position, velocity = slice(0, 4, 2), slice(1, 4, 2)  # in the plane
    heading, errors = slice(size - 4, size - 2), slice(size - 2, size)  # u; b and g
    drive = Drive(*drives.T)
    levers = -np.column_stack([drive.moving, drive.turn])  # delta's slopes in b and g, (R, 2)
    delta = (levers * states[:, errors]).sum(axis=1)

    # How u enters each state.
    of_heading = np.zeros((*states.shape, 2))
    of_heading[:, position] = product_matrices(drives[:, :2]) @ _rotations(delta / 2)
    to_the_end = _rotations((drive.turn + delta) / 2) / np.maximum(seconds, 1e-9)[:, None, None]
    of_heading[:, velocity] = to_the_end @ of_heading[:, position]
    of_heading[:, heading] = _rotations(drive.turn + delta) * (1 - drives[:, -1, None, None])
    # A further small turn e adds C u e. It comes gradually, so the position has half of it.
    of_turn = of_heading @ _QUARTER_TURN  # C, (R, d, 2)
    of_turn[:, position] /= 2
    slopes = (of_turn @ states[:, heading, None])[..., 0]  # in delta, (R, d)

    transitions, noises = (matrices.copy() for matrices in plain)
    is_driven = drives[:, -2] > 0
    transitions[is_driven, :4, velocity] = 0.0
    transitions[:, :, heading] = of_heading
    transitions[:, :, errors] += slopes[:, :, None] * levers[:, None]

    # The speed at the end differs from the mean by a third of what the velocity model would add.
    of_speed = noises[is_driven, 1, 1] / 3
    lengths = (drives[:, :2] ** 2).sum(axis=1)
    of_place = (drive.position_variance + drive.heading_variance * lengths / 12)[is_driven]
    diagonals = np.tile(np.column_stack([of_place, of_speed + of_place]), 2)
    noises[is_driven, :4, :4] = diagonals[:, None] * identity(4)

    vectors = states[:, heading, None]
    moments = covariances[:, heading, heading] + vectors @ transpose(vectors)  # E[u u']
    noises += drives[:, 5, None, None] * (of_turn @ moments @ transpose(of_turn))
    turned = of_heading[:, heading] @ moments @ transpose(of_heading[:, heading])
    noises[:, heading, heading] += _SCALE_WALK * drives[:, 4, None, None] * turned
    noises[:, heading, heading] += drives[:, -1, None, None] * np.diag(PRIOR_VARIANCES[:2])
    return transitions, -slopes * delta[:, None], noises


def placed(
    size: int, mean: Array, covariance: Array, mount: Pose, centre: Pose, uncertainty: Array
) -> tuple[Array, Array]:
    """Return a robot's mean (d,) and covariance, once it is told its centre's pose.

    `uncertainty` is that pose's covariance, (3, 3). All else that was known stays.
    """
    tag = centre.then(mount)
    direction = np.array([cos(centre.yaw), sin(centre.yaw)])
    states = [0, 2, size - 4, size - 3]
    slopes = np.zeros((4, 3))  # of those states, in the centre's x, y and yaw
    slopes[:2, :2] = identity(2)
    slopes[:2, 2] = centre.y - tag.y, tag.x - centre.x
    slopes[2:, 2] = _QUARTER_TURN @ direction
    block = slopes @ uncertainty @ slopes.T
    block[2:, 2:] += _WHEEL_SCALE**2 * np.outer(direction, direction)

    mean, covariance = mean.copy(), covariance.copy()
    mean[states] = tag.x, tag.y, *direction
    covariance[states] = 0.0
    covariance[:, states] = 0.0
    covariance[np.ix_(states, states)] = block
    return mean, covariance


def heading_of(size: int, mean: Array, covariance: Array) -> tuple[float, Array] | None:
    """Return a robot's yaw, and that angle's slopes (d,) in its states; None if it is unknown."""
    heading = slice(size - 4, size - 2)
    vector = mean[heading]
    squared = float(vector @ vector)
    if not covariance[heading, heading].trace() < _KNOWN_HEADING**2 * squared:
        return None
    slopes = np.zeros(len(mean))
    slopes[heading] = _QUARTER_TURN @ vector / squared
    return atan2(vector[1], vector[0]), slopes
