"""Plain values to messages, and back for the messages that only nodes read."""

from array import array
from collections.abc import Mapping, Sequence
from math import cos, inf, sin
from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped, Vector3, Vector3Stamped
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2, PointField, Range
from std_msgs.msg import Float64MultiArray, Header, MultiArrayDimension
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from sensorsel_ros.estimation.track import Estimate, Track
from sensorsel_ros.model.arrays import LARGEST, Array, covariance_fault, symmetric
from sensorsel_ros.model.errors import RejectedError
from sensorsel_ros.model.events import Command, NoiseReport, PoseReport, Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.scenario import Scenario
from sensorsel_ros.recording.messages import cloud_fields, nanoseconds, point_of, yaw_of

UNKNOWN_VARIANCE = 1e6
"""Published for the axes of an Odometry that the state does not have."""

_WIDEST = 1e9  # A tracker's larger variances say no more, and would cost precision.


def time_of(stamp: int) -> Time:
    seconds, rest = divmod(min(max(stamp, 0), (2**31 - 1) * NANOSECONDS), NANOSECONDS)
    return Time(sec=seconds, nanosec=rest)


def header(stamp: int, frame: str) -> Header:
    return Header(stamp=time_of(stamp), frame_id=frame)


def xyz(kind: Any, values: Sequence[float] | Array) -> Any:
    """Return a Point or a Vector3, with zeros for missing values."""
    return kind(**dict(zip("xyz", map(float, values), strict=False)))


def cloud(stamp: int, frame: str, columns: Mapping[str, Array]) -> PointCloud2:
    """Pack arrays, each (points, count), as float64 fields. Empty ones are left out."""
    columns = {name: values for name, values in columns.items() if values.shape[1]}
    table, fields, offset = np.hstack(list(columns.values())).astype("<f8"), [], 0
    for name, values in columns.items():
        fields.append(
            PointField(name=name, offset=offset, datatype=PointField.FLOAT64, count=values.shape[1])
        )
        offset += 8 * values.shape[1]
    return PointCloud2(
        header=header(stamp, frame),
        height=1,
        width=len(table),
        fields=fields,
        point_step=offset,
        row_step=offset * len(table),
        data=array("B", table.tobytes()),
    )


def state_to_message(network: Network, estimate: Estimate) -> PointCloud2:
    track = estimate.track
    parts: dict[str, Any] = {
        "mean": track.mean,
        "covariance": track.covariance,
        "drifting": track.drifting,
        "heard": estimate.heard,
        "missed": estimate.missed,
        "lost": estimate.lost,
        "nis": estimate.nis,
        "degrees": estimate.degrees,
    }
    return cloud(
        track.stamp, network.frame, {k: np.reshape(v, (1, np.size(v))) for k, v in parts.items()}
    )


def state_from_message(network: Network, message: PointCloud2) -> Estimate:
    network.check_frame(message.header.frame_id, "the state")
    fields: dict[str, Array] = {
        name: values.ravel() for name, values in cloud_fields(message).items()
    }
    empty: Array = np.zeros(0)
    stamp = nanoseconds(message.header.stamp)

    def sensors(name: str) -> tuple[int, ...]:
        found = fields.get(name, empty)
        if not ((found >= 0) & (found < len(network.catalogue))).all():
            raise RejectedError(
                "unknown_id", "the state names a sensor that is not in the scenario"
            )
        return tuple(found.astype(int).tolist())

    drifting, mean, covariance = (
        sensors("drifting"),
        fields.get("mean", empty),
        fields.get("covariance", empty),
    )
    size = network.motion.size + len(drifting) * network.catalogue.width
    if len(mean) != size or len(covariance) != size * size:
        raise RejectedError(
            "bad_message", "the state's size does not fit; use one scenario for all nodes"
        )
    if not (np.abs(mean) <= LARGEST).all():
        raise RejectedError("bad_value", "the state is not finite")
    covariance = covariance.reshape(size, size)
    scaled = covariance / max(1.0, np.nan_to_num(covariance, posinf=0.0).max() / LARGEST / 0.5)
    if fault := covariance_fault(scaled, definite=False):
        raise RejectedError("bad_covariance", f"the state's covariance {fault}")
    lost, nis, degrees = (
        float(np.nan_to_num(fields.get(k, empty).sum())) for k in ("lost", "nis", "degrees")
    )
    track = Track(stamp, mean, covariance, drifting, (stamp,) * len(drifting))
    return Estimate(track, sensors("heard"), sensors("missed"), bool(lost), nis, int(degrees))


def track_to_odometry(network: Network, track: Track) -> Odometry:
    """The child frame is aligned with the scenario's, so the twist is in both."""
    motion = network.motion
    message = Odometry(header=header(track.stamp, network.frame), child_frame_id="target")
    message.pose.pose.position = xyz(Point, motion.point(track.mean))
    message.twist.twist.linear = xyz(Vector3, track.mean[list(motion.velocity)])
    for part, places in ((message.pose, motion.position), (message.twist, motion.velocity)):
        covariance = UNKNOWN_VARIANCE * np.eye(6)
        covariance[: len(places), : len(places)] = track.covariance[np.ix_(places, places)]
        part.covariance = covariance.ravel()
    return message


def track_from_odometry(scenario: Scenario, message: Odometry) -> tuple[Track, bool]:
    """Read any tracker's Odometry, on the axes that the state has.

    What it does not give comes from the prior. The flag tells if that includes a covariance,
    given as zeros or as the -1 that means unknown.
    """
    motion, dims = scenario.motion, scenario.motion.dims
    scenario.network.check_frame(message.header.frame_id, "the prediction")
    mean, covariance = scenario.prior_mean.copy(), np.diag(np.diag(scenario.prior_covariance))
    speed, is_unknown = message.twist.twist.linear, False
    for places, values, given, turn in (
        (motion.position, point_of(message), message.pose.covariance, np.eye(dims)),
        (
            motion.velocity,
            (speed.x, speed.y, speed.z),
            message.twist.covariance,
            _turn(message, dims),
        ),
    ):
        if not places:
            continue
        if not (np.abs(values[:dims]) <= 1e12).all() or not np.isfinite(turn).all():
            raise RejectedError("bad_value", "the prediction is not finite, or is absurd")
        mean[list(places)] = turn @ values[:dims]
        block = np.reshape(given, (6, 6))[:dims, :dims]
        if not block.any() or block[0, 0] == -1:
            is_unknown = True
            continue
        with np.errstate(all="ignore"):
            shrink = np.sqrt(np.minimum(_WIDEST / np.abs(np.diag(block)), 1.0))
            block = block * shrink * shrink[:, None]
        if fault := covariance_fault(block, definite=False):
            raise RejectedError("bad_covariance", f"the prediction's covariance {fault}")
        covariance[np.ix_(places, places)] = symmetric(turn @ block @ turn.T)
    return Track(nanoseconds(message.header.stamp), mean, covariance), is_unknown


def _turn(message: Odometry, dims: int) -> Array:
    """Return the rotation from the child frame. In a plane only the heading counts, since the
    slightest tilt would leak the huge variance of an unused axis into the others."""
    turn = message.pose.pose.orientation
    parts = np.array([turn.x, turn.y, turn.z, turn.w])
    if not (np.abs(parts) < 1e6).all():
        return np.full((dims, dims), np.nan)
    if dims == 3 and np.abs(parts).max() > 1e-6:
        return np.array(Rotation.from_quat(parts).as_matrix())
    yaw = yaw_of(turn)
    return np.array([[cos(yaw), -sin(yaw), 0], [sin(yaw), cos(yaw), 0], [0, 0, 1]])[:dims, :dims]


def command_to_message(network: Network, command: Command) -> JointTrajectory:
    period, used = network.motion.period, sorted(set().union(*command.active))
    message = JointTrajectory(
        header=header(command.first * period, network.frame),
        joint_names=[network.catalogue.ids[sensor] for sensor in used],
    )
    for step, active in enumerate(map(set, command.active)):
        seconds, rest = divmod(step * period, NANOSECONDS)
        message.points.append(
            JointTrajectoryPoint(
                positions=[float(sensor in active) for sensor in used],
                time_from_start=Duration(sec=seconds, nanosec=rest),
            )
        )
    return message


def reading_to_message(kind: Any, reading: Reading) -> Any:
    """Return a reading as a Range, a PoseWithCovarianceStamped or a Vector3Stamped."""
    message = kind(header=header(reading.stamp, reading.frame))
    if kind is Range:
        with np.errstate(over="ignore"):
            message.range, message.max_range = float(np.float32(reading.values[0])), inf
        if reading.covariance is not None and hasattr(message, "variance"):
            message.variance = float(reading.covariance[0, 0])
    elif kind is PoseWithCovarianceStamped:
        message.pose.pose.position = xyz(Point, reading.values)
        if reading.covariance is not None:
            message.pose.covariance = np.pad(
                reading.covariance, (0, 6 - len(reading.values))
            ).ravel()
    else:
        assert kind is Vector3Stamped
        message.vector = xyz(Vector3, reading.values)
    return message


def batch_to_message(readings: Sequence[Reading], stamp: int) -> PointCloud2:
    """Return readings of one frame as a gateway's batch."""
    width = max(len(reading.values) for reading in readings)
    names = ["sensor", "sec", "nanosec", *(f"value{column}" for column in range(width))]
    table = np.array(
        [
            (r.sensor, *divmod(r.stamp, NANOSECONDS), *r.values, *[0] * (width - len(r.values)))
            for r in readings
        ]
    )
    return cloud(stamp, readings[0].frame, dict(zip(names, table.T[..., None], strict=True)))


def report_to_message(report: NoiseReport | PoseReport, stamp: int) -> Any:
    if isinstance(report, PoseReport):
        return pose_to_message(stamp, report.frame, report.position, report.yaw)
    message = Float64MultiArray(data=report.values.tolist())
    size = round(len(report.values) ** 0.5)
    message.layout.dim = [
        MultiArrayDimension(label="row", size=size, stride=size * size),
        MultiArrayDimension(label="column", size=size, stride=size),
    ]
    return message


def pose_to_message(stamp: int, frame: str, position: Array, yaw: float = 0.0) -> PoseStamped:
    message = PoseStamped(header=header(stamp, frame))
    message.pose.position = xyz(Point, position)
    message.pose.orientation.z, message.pose.orientation.w = sin(yaw / 2), cos(yaw / 2)
    return message
