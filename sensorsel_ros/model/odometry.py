"""The motion model of a robot with wheel odometry.

A robot has four states after those of its velocity model:

    u = (c, s)   its heading as a vector, times the true distance per metre that its wheels count
    b            the bias of the odometry's turn rate, in radians a second
    g            the share by which the odometry overstates a turn

Over an interval the odometry counts a displacement d, in the robot's frame at the start, and a turn
phi. With A(d) = [[dx, -dy], [dy, dx]], a rotation R, and t seconds in motion, the turn's correction
delta, the new position and the new heading are

    delta = -(b t + g phi),    p' = p + A(d) R(delta / 2) u,    u' = R(phi + delta) u.

That is linear in u. So an unknown heading is just a Gaussian about u = 0, and needs no bank of
filters over headings. Only the small angle delta is linearised, as in an extended Kalman filter.
"""

from dataclasses import dataclass
from math import atan2, cos, sin
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose

ROBOT_STATES = 4  # c, s, b and g

PRIOR_VARIANCES = np.array([0.5, 0.5, 0.01**2, 0.05**2])
"""The prior variances of c, s, b and g.

They stand for a unit vector in any direction, a cheap gyro's bias of half a degree a second, and a
wheelbase that is 5% off.
"""

RANDOM_WALK_VARIANCES = np.array([1e-9, 1e-9, 1e-9, 1e-8])
"""Their random walks, as variances a second. In an hour, b may change by 0.1 degrees a second."""

# The variance that the wheels' scale gains per m^2 of odometry noise. At the default noise, the
# scale moves by 1% in 100 m of driving.
_SCALE_WALK = 1e-3
_WHEEL_SCALE_DEVIATION = 0.05  # the prior standard deviation of true metres per counted metre
_MAX_HEADING_DEVIATION = (
    0.4  # radians. A heading that is less certain has no useful Gaussian error.
)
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
    """A position (m) and a heading (rad) in the plane, which is also a rigid transform in SE(2)."""

    x: float
    y: float
    yaw: float

    def then(self, move: "Pose") -> "Pose":
        """Compose two poses: return where a further move, given in this pose's frame, ends."""
        c, s = cos(self.yaw), sin(self.yaw)
        x = self.x + c * move.x - s * move.y
        y = self.y + s * move.x + c * move.y
        return Pose(x, y, self.yaw + move.yaw)

    def inverse(self) -> "Pose":
        c, s = cos(self.yaw), sin(self.yaw)
        return Pose(-c * self.x - s * self.y, s * self.x - c * self.y, -self.yaw)

    def scaled(self, factor: float) -> "Pose":
        return Pose(factor * self.x, factor * self.y, factor * self.yaw)


class Odometer(NamedTuple):
    """The totals of a robot's odometry up to some time, in a frame that never jumps."""

    x: float = 0.0  # of the tag
    y: float = 0.0
    yaw: float = 0.0  # It is not wrapped.
    moving: float = 0.0  # seconds in which the odometry showed any motion
    position_variance: float = 0.0  # m^2, summed over the increments
    heading_variance: float = 0.0  # rad^2, likewise
    gaps: int = 0  # times that the messages stopped
    losses: int = 0  # the gaps in which the robot may have turned by an unknown angle
    is_live: bool = False  # If not, the numbers are those of some earlier time.

    def seen_from(self, x: float, y: float) -> tuple[float, float]:
        """Rotate a vector from the odometer's frame into the robot's."""
        return cos(self.yaw) * x + sin(self.yaw) * y, cos(self.yaw) * y - sin(self.yaw) * x


class Drive(NamedTuple):
    """The odometry's increment over an interval. With all zeros, the velocity model applies.

    Arrays of R drives are (R, 8), with these fields as columns.
    """

    forward: float = 0.0  # d
    left: float = 0.0
    turn: float = 0.0  # phi
    moving: float = 0.0  # t
    position_variance: float = 0.0
    heading_variance: float = 0.0
    is_driven: float = 0.0  # 1 if odometry covers the whole interval; if 0, only the turn is used
    is_lost: float = 0.0  # 1 if the heading must be found anew

    @classmethod
    def between(cls, start: Odometer, end: Odometer) -> "Drive":
        """Return the increment between two odometer readings."""
        is_driven = start.is_live and end.is_live and start.gaps == end.gaps
        forward: float = 0
        left: float = 0
        if is_driven:
            forward, left = start.seen_from(end.x - start.x, end.y - start.y)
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

# Columns of an array of drives.
_POSITION_VARIANCE = Drive._fields.index("position_variance")
_HEADING_VARIANCE = Drive._fields.index("heading_variance")
_IS_DRIVEN = Drive._fields.index("is_driven")
_IS_LOST = Drive._fields.index("is_lost")


def continued(drives: Array, ratios: Array) -> Array:
    """Extrapolate drives (R, 8) at constant rates, to `ratios` (R,) times their durations."""
    result = drives * ratios[:, None]
    result[:, _IS_DRIVEN] = drives[:, _IS_DRIVEN] * (ratios > 0)
    result[:, _IS_LOST] = 0.0
    return result


def product_matrices(vectors: Array) -> Array:
    """Return A(d), (..., 2, 2), which multiplies by the vectors d (..., 2) as complex numbers."""
    return vectors[..., 0, None, None] * identity(2) + vectors[..., 1, None, None] * _QUARTER_TURN


def _rotations(angles: Array) -> Array:
    return product_matrices(np.stack([np.cos(angles), np.sin(angles)], axis=-1))


def linearised_odometry_model(
    size: int,
    drives: Array,
    seconds: Array,
    plain: tuple[Array, Array],
    states: Array,
    covariances: Array,
) -> tuple[Array, Array, Array]:
    """Linearise the motion of R robots over their `drives` (R, 8): x' = F x + offset + w.

    The model is linearised at the beliefs `states` (R, n) and `covariances` (R, n, n). Their first
    `size` states are the target's, of which the last four are u, b and g. `plain` holds F and Q of
    the velocity model over the same `seconds` (R,), each (R, n, n).

    Returns F (R, n, n), the offsets (R, n) and Q = Cov(w) (R, n, n). Where odometry covers the
    interval, the new velocity is the interval's mean, rotated to the heading at its end.
    """
    position = slice(0, 4, 2)  # x and y
    velocity = slice(1, 4, 2)
    heading = slice(size - 4, size - 2)  # u
    turn_errors = slice(size - 2, size)  # b and g
    drive = Drive(*drives.T)  # Each field is (R,).
    displacements = drives[:, :2]  # d
    is_lost = drives[:, _IS_LOST, None, None]
    delta_gradients = -np.column_stack([drive.moving, drive.turn])  # in b and g, (R, 2)
    delta = (delta_gradients * states[:, turn_errors]).sum(axis=1)

    # The Jacobian of the new state in u, (R, n, 2). A lost heading is forgotten.
    heading_jacobians = np.zeros((*states.shape, 2))
    heading_jacobians[:, position] = product_matrices(displacements) @ _rotations(delta / 2)
    durations = np.maximum(seconds, 1e-9)[:, None, None]  # at least a nanosecond
    to_end_velocity = _rotations((drive.turn + delta) / 2) / durations
    heading_jacobians[:, velocity] = to_end_velocity @ heading_jacobians[:, position]
    heading_jacobians[:, heading] = _rotations(drive.turn + delta) * (1 - is_lost)

    # A further small turn e adds C u e. It builds up gradually, so the position gets half of it.
    turn_matrices = heading_jacobians @ _QUARTER_TURN  # C, (R, n, 2)
    turn_matrices[:, position] /= 2
    headings = states[:, heading, None]
    delta_jacobians = (turn_matrices @ headings)[..., 0]  # of the new state in delta, (R, n)

    transitions, noises = (matrices.copy() for matrices in plain)
    is_driven = drives[:, _IS_DRIVEN] > 0
    transitions[is_driven, :4, velocity] = 0.0  # The odometry replaces the old velocity.
    transitions[:, :, heading] = heading_jacobians
    transitions[:, :, turn_errors] += delta_jacobians[:, :, None] * delta_gradients[:, None]
    offsets = -delta_jacobians * delta[:, None]

    # The final velocity differs from the mean by a third of the variance that the velocity model
    # adds.
    velocity_variances = noises[is_driven, 1, 1] / 3
    # A heading that wanders along a path of length l moves its end by a variance of l^2 / 3 times
    # its own. The turn's noise below brings l^2 / 4, which leaves l^2 / 12.
    squared_lengths = (displacements**2).sum(axis=1)
    wander_variances = drive.heading_variance * squared_lengths / 12
    position_variances = (drive.position_variance + wander_variances)[is_driven]
    # The mean velocity is the displacement over the interval, and so errs with it.
    velocity_variances += position_variances / np.maximum(seconds[is_driven], 1e-9) ** 2
    axis_variances = np.column_stack([position_variances, velocity_variances])
    noises[is_driven, :4, :4] = np.tile(axis_variances, 2)[:, None] * identity(4)

    # The noise of the turn and of the wheels' scale multiplies u, so it goes with E[u u'].
    moments = covariances[:, heading, heading] + headings @ transpose(headings)
    turn_moments = turn_matrices @ moments @ transpose(turn_matrices)
    noises += drives[:, _HEADING_VARIANCE, None, None] * turn_moments
    rotations = heading_jacobians[:, heading]
    new_moments = rotations @ moments @ transpose(rotations)
    scale_variances = _SCALE_WALK * drives[:, _POSITION_VARIANCE, None, None]
    noises[:, heading, heading] += scale_variances * new_moments
    noises[:, heading, heading] += is_lost * np.diag(PRIOR_VARIANCES[:2])
    return transitions, offsets, noises


def placed(
    size: int, mean: Array, covariance: Array, mount: Pose, centre: Pose, uncertainty: Array
) -> tuple[Array, Array]:
    """Reset a robot's position and heading to a given pose. Returns its mean and covariance.

    `centre` is the pose of the robot's centre, `uncertainty` (3, 3) is that pose's covariance, and
    `mount` leads from the centre to the tag. The other states keep their marginal distribution.
    """
    tag = centre.then(mount)
    direction = np.array([cos(centre.yaw), sin(centre.yaw)])
    states = [0, 2, size - 4, size - 3]  # x, y and u
    jacobian = np.zeros((4, 3))  # of those states, in the centre's x, y and yaw
    jacobian[:2, :2] = identity(2)
    jacobian[:2, 2] = centre.y - tag.y, tag.x - centre.x
    jacobian[2:, 2] = _QUARTER_TURN @ direction
    block = jacobian @ uncertainty @ jacobian.T
    block[2:, 2:] += _WHEEL_SCALE_DEVIATION**2 * np.outer(direction, direction)

    mean = mean.copy()
    covariance = covariance.copy()
    mean[states] = tag.x, tag.y, *direction
    covariance[states] = 0.0
    covariance[:, states] = 0.0
    covariance[np.ix_(states, states)] = block
    return mean, covariance


def heading_of(size: int, mean: Array, covariance: Array) -> tuple[float, Array] | None:
    """Return a robot's yaw and its gradient (n,) in the state, or None if it is too uncertain."""
    heading = slice(size - 4, size - 2)
    vector = mean[heading]
    squared_length = float(vector @ vector)
    if not covariance[heading, heading].trace() < _MAX_HEADING_DEVIATION**2 * squared_length:
        return None
    jacobian = np.zeros(len(mean))
    jacobian[heading] = _QUARTER_TURN @ vector / squared_length
    return atan2(vector[1], vector[0]), jacobian
