"""A robot's odometry messages, joined into one path that never jumps.

Only the increments between poses are used. So covariances, twists and frames in the messages do not
matter, and a message that is lost or comes out of order costs nothing.
"""

from bisect import bisect_left, bisect_right
from math import hypot, isfinite, remainder, tau

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.model.events import OdometryReading, Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.odometry import Odometer, Odometry, Pose

_CREEP = 2e-5  # m^2/s of process noise. A parked robot may be nudged, so it is checked at times.
_MAX_DISTANCE = 1e9  # metres from the origin; a pose beyond that is taken to be corrupt
_MIN_MOVE = 1e-9  # metres and radians; less is rounding error, and the robot stands

# An increment is a jump of the odometry's frame if no robot could have driven it.
_MAX_SPEED = 50.0  # m/s, before any speed is known
_MAX_ACCELERATION = 10.0  # m/s^2
_MAX_ANGULAR_ACCELERATION = 40.0  # rad/s^2
_JUMP_MARGIN = 0.15  # metres and radians, as stamps jitter
_AT_ORIGIN = 0.05  # metres and radians; a driver that has just restarted reports less

_ORIGIN = Pose(0.0, 0.0, 0.0)
_CONTINUOUS_FIELDS = Odometer._fields.index("gaps")  # The fields before it can be interpolated.


class DeadReckoning:
    """Keeps what one robot's odometry has counted, for the times that may still be asked for."""

    def __init__(self, settings: Odometry) -> None:
        self._settings = settings
        self._timeout = round(settings.timeout * NANOSECONDS)
        self._mount = settings.mount_pose
        self._stamps: list[int] = []
        self._odometers: list[Odometer] = []  # one for each stamp
        self._sent = _ORIGIN  # the newest pose, as it was sent
        self._centre = _ORIGIN  # the same pose, in the frame that never jumps
        self._rate: Pose | None = None  # the last valid increment, per second
        self.frame = ""  # of the newest pose

    def add(self, reading: OdometryReading) -> bool:
        """Add a message. Returns whether its frame has jumped.

        Raises RejectedError if it holds no pose.
        """
        sent = Pose(reading.x, reading.y, reading.yaw)
        if not (hypot(sent.x, sent.y) < _MAX_DISTANCE and isfinite(sent.yaw)):
            raise RejectedError("bad_odometry", "an odometry message has no valid pose")
        if self._stamps and reading.stamp <= self._stamps[-1]:
            return False
        self.frame = reading.frame
        if not self._stamps:
            self._keep(reading.stamp, sent, Odometer(*self._mount, is_live=True))
            return False

        seconds = (reading.stamp - self._stamps[-1]) / NANOSECONDS
        is_gap = seconds > self._settings.timeout
        move = self._sent.inverse().then(sent)
        move = move._replace(yaw=remainder(move.yaw, tau))
        has_jumped = self._is_jump(move, seconds) or (is_gap and self._is_reset(sent))
        if has_jumped:  # The robot is taken to have gone on as before.
            move = _ORIGIN if is_gap else (self._rate or _ORIGIN).scaled(seconds)
        elif not is_gap:
            self._rate = move.scaled(1 / seconds)
        if is_gap or has_jumped:
            self._rate = None

        self._centre = self._centre.then(move)
        is_lost = is_gap and has_jumped
        self._keep(reading.stamp, sent, self._advanced(move, seconds, is_gap, is_lost))
        return has_jumped

    def _is_jump(self, move: Pose, seconds: float) -> bool:
        distance = hypot(move.x, move.y)
        if self._rate is None:
            return distance > _MAX_SPEED * seconds + _JUMP_MARGIN
        # Twice the last rate, as a stamp that came late makes that look slow.
        max_speed = 2 * hypot(self._rate.x, self._rate.y) + _MAX_ACCELERATION * seconds
        max_turn_rate = 2 * abs(self._rate.yaw) + _MAX_ANGULAR_ACCELERATION * seconds
        is_too_far = distance > max_speed * seconds + _JUMP_MARGIN
        is_too_sharp = abs(move.yaw) > max_turn_rate * seconds + _JUMP_MARGIN
        return is_too_far or is_too_sharp

    def _is_reset(self, sent: Pose) -> bool:
        """Tell whether a driver has started again from zero."""
        return max(map(abs, sent)) < _AT_ORIGIN < max(map(abs, self._sent))

    def _advanced(self, move: Pose, seconds: float, is_gap: bool, is_lost: bool) -> Odometer:
        """Return the last odometer with one increment added, which `_centre` already includes."""
        settings = self._settings
        last = self._odometers[-1]
        tag = self._centre.then(self._mount)
        driven = hypot(move.x, move.y)
        turned = abs(move.yaw)
        heading_noise = settings.heading_noise * driven + settings.turn_noise * turned
        position_noise = settings.noise * hypot(tag.x - last.x, tag.y - last.y) + _CREEP * seconds
        moving_seconds = seconds if driven + turned > _MIN_MOVE else 0.0
        return Odometer(
            *tag,
            moving=last.moving + moving_seconds,
            position_variance=last.position_variance + position_noise,
            heading_variance=last.heading_variance + heading_noise,
            gaps=last.gaps + int(is_gap),
            losses=last.losses + int(is_lost),
            is_live=True,
        )

    def _keep(self, stamp: int, sent: Pose, odometer: Odometer) -> None:
        self._sent = sent
        self._stamps.append(stamp)
        self._odometers.append(odometer)

    def at(self, stamp: int) -> Odometer | None:
        """Interpolate the odometer at a time. Returns None if the messages do not cover that.

        For up to `timeout` after the newest message, the robot is taken to go on as it was.
        """
        stamps = self._stamps
        after = bisect_left(stamps, stamp)
        if after < len(stamps) and stamps[after] == stamp:
            return self._odometers[after]
        if not after or stamp - stamps[after - 1] > self._timeout:
            return None
        if after == len(stamps):
            # Extrapolate from as far back as this looks ahead. A line through two messages close
            # together would magnify the jitter of their stamps.
            after -= 1
            ahead = stamp - stamps[after]
            before = max(bisect_right(stamps, stamps[after] - ahead) - 1, 0)
        else:
            before = after - 1
        earlier = self._odometers[before]
        later = self._odometers[after]
        if before == after or earlier.gaps != later.gaps:  # No line can be drawn.
            return later if stamp > stamps[after] else None
        fraction = (stamp - stamps[before]) / (stamps[after] - stamps[before])
        pairs = zip(earlier[:_CONTINUOUS_FIELDS], later[:_CONTINUOUS_FIELDS], strict=True)
        interpolated = [start + fraction * (end - start) for start, end in pairs]
        return Odometer._make([*interpolated, *later[_CONTINUOUS_FIELDS:]])

    def with_drive(self, reading: Reading, at_step: Odometer) -> Reading:
        """Return a reading with the tag's displacement from its time to that of its step."""
        at_reading = self.at(reading.stamp)
        if at_reading is None or at_reading.gaps != at_step.gaps:
            return reading
        driven = at_step.seen_from(at_step.x - at_reading.x, at_step.y - at_reading.y)
        return reading._replace(driven=driven)

    def forget_before(self, stamp: int) -> None:
        """Drop the messages that no time from this one on needs."""
        surplus = bisect_left(self._stamps, stamp - self._timeout) - 1
        if surplus > 0:
            del self._stamps[:surplus]
            del self._odometers[:surplus]

    def as_sent(self, odometer: Odometer) -> Pose:
        """Return an odometer's pose of the robot's centre, in the frame of the newest message."""
        centre = Pose(*odometer[:3]).then(self._mount.inverse())
        return self._sent.then(self._centre.inverse()).then(centre)
