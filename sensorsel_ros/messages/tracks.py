"""All tracks in one message: this tracker's for its users, and another's for the selector."""

from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, covariance_fault, symmetric
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track, reported
from sensorsel_ros.messages.basics import MAX_COORDINATE, is_unknown, nanoseconds
from sensorsel_ros.messages.cloud import cloud, cloud_fields, scalar_columns, text_column
from sensorsel_ros.messages.diagnostics import diagnostic_array, diagnostic_status
from sensorsel_ros.messages.odometry import UNKNOWN_VARIANCE, track_from_odometry
from sensorsel_ros.messages.readings import with_labels
from sensorsel_ros.messages.scans import readings_from_array
from sensorsel_ros.model.events import Reading
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

_POSITION_FIELDS = ("x", "y", "z")
_VELOCITY_FIELDS = ("vx", "vy", "vz")
_MIN_POSITION_VARIANCE = 1e-6  # m^2; even without process noise, no position is taken as exact


def tracks_to_message(scenario: Scenario, estimate: Estimate) -> Any:
    """Return a point cloud with a point for each track: its position, velocity and covariances."""
    motion = scenario.motion
    size = motion.size
    count = len(estimate.targets)
    tracks = [reported(scenario, target.track) for target in estimate.targets.values()]
    means = np.reshape([track.mean[:size] for track in tracks], (count, size))
    covariances = np.reshape(
        [track.covariance[:size, :size] for track in tracks], (count, size, size)
    )

    velocities = np.pad(means[:, motion.velocity], ((0, 0), (0, 3 - len(motion.velocity))))
    columns = scalar_columns(_POSITION_FIELDS, motion.point(means))
    columns |= scalar_columns(_VELOCITY_FIELDS, velocities)
    columns["covariance"] = _covariance_column(covariances, list(motion.position))
    columns["velocity_covariance"] = _covariance_column(covariances, list(motion.velocity))
    columns["existence"] = np.reshape(estimate.existence[:count] or [1.0] * count, (count, 1))
    if scenario.targets and scenario.targets.is_unlabelled:
        columns["id"] = np.reshape(list(map(int, estimate.targets)), (count, 1))
    columns["target"] = text_column(list(estimate.targets))
    return cloud(estimate.stamp, scenario.network.frame, columns)


def _covariance_column(covariances: Array, states: list[int]) -> Array:
    """Return the 3 x 3 block of up to three states, as (tracks, 9), from (tracks, n, n)."""
    count = len(covariances)
    blocks = np.tile(UNKNOWN_VARIANCE * np.eye(3), (count, 1, 1))
    blocks[:, : len(states), : len(states)] = covariances[:, states][..., states]
    return blocks.reshape(count, 9)


def tracks_to_points(scenario: Scenario, estimate: Estimate) -> Any:
    """Return the tracks' positions as RViz and PCL take them, in float32."""
    points = [scenario.motion.point(target.track.mean) for target in estimate.targets.values()]
    table = np.array(points, np.float32).reshape(-1, 3)
    return cloud(estimate.stamp, scenario.network.frame, scalar_columns(_POSITION_FIELDS, table))


def tracks_to_list(scenario: Scenario, estimate: Estimate) -> Any:
    """Return a line for each track, for people: `ros2 topic echo` shows a cloud only as bytes."""
    motion = scenario.motion
    lines = []
    for name, target in estimate.targets.items():
        track = reported(scenario, target.track)
        axes = zip("xyz", motion.position, strict=False)
        position = ", ".join(f"{axis} {track.mean[state]:.2f}" for axis, state in axes)
        rms_error = np.sqrt(track.covariance[motion.position, motion.position].sum())
        text = f"{position} m, to about {rms_error:.2f} m"
        if motion.velocity:
            speed = np.linalg.norm(track.mean[list(motion.velocity)])
            text += f", at {speed:.2f} m/s"
        lines.append((name, text))
    status = diagnostic_status("tracks", lines, message=str(len(lines)))
    return diagnostic_array(estimate.stamp, scenario.network.frame, [status])


def tracks_from_message(scenario: Scenario, message: Any) -> tuple[dict[str, TargetEstimate], bool]:
    """Read a point cloud, a PoseArray, a Detection3DArray, or one track's Odometry.

    Returns the tracks by name, and whether any lacked a covariance. A track without a name is
    called by its index in the message. Raises RejectedError.
    """
    assert scenario.targets is not None
    scenario.network.check_frame(message.header.frame_id, "the tracks")
    if hasattr(message, "twist"):
        track, lacks_covariance = track_from_odometry(scenario, message)
        return {message.child_frame_id.lstrip("/"): TargetEstimate(track)}, lacks_covariance

    # A Reading serves here as a vector with its stamp, covariance and label.
    empty = Reading(0, nanoseconds(message.header.stamp), ())
    if hasattr(message, "point_step"):
        fields = cloud_fields(message)
        if "id" in fields:
            fields.setdefault("target", fields["id"])
        dims = scenario.motion.dims
        positions = _vectors(empty, fields, _POSITION_FIELDS[:dims], "covariance")
        velocities = _vectors(empty, fields, _VELOCITY_FIELDS[:dims], "velocity_covariance")
        if positions is None:
            raise RejectedError("bad_message", "tracks need the fields x and y, and z in 3-D")
        positions = with_labels(scenario.targets, fields, positions)
    else:
        positions = readings_from_array(empty, message)
        velocities = None

    tracks = {}
    lacks_covariance = False
    for index, position in enumerate(positions):
        velocity = velocities[index] if velocities else None
        track, has_covariance = _track_from_vectors(scenario, position, velocity)
        name = position.target if scenario.targets.listed else ""
        tracks[name or str(index)] = TargetEstimate(track)
        if not has_covariance:
            lacks_covariance = True
    return tracks, lacks_covariance


def _vectors(
    empty: Reading, fields: dict[str, Array], axis_fields: tuple[str, ...], covariance_field: str
) -> list[Reading] | None:
    """Return each point's vector with any covariance (3, 3), or None if an axis has no field."""
    if not fields:
        return []
    if not fields.keys() >= set(axis_fields):
        return None
    rows = np.column_stack([fields[name][:, 0] for name in axis_fields]).tolist()
    column = fields.get(covariance_field, np.zeros((0, 0)))
    covariances = column.reshape(-1, 3, 3) if column.shape[1] == 9 else [None] * len(rows)
    return [
        empty._replace(values=tuple(row), covariance=covariance)
        for row, covariance in zip(rows, covariances, strict=True)
    ]


def _track_from_vectors(
    scenario: Scenario, position: Reading, velocity: Reading | None
) -> tuple[Track, bool]:
    """Return a track, and whether its position came with a covariance.

    If not, its variance is the process noise of `lost_after` steps. All else that is not given
    comes from the scenario's prior.
    """
    motion = scenario.motion
    dims = motion.dims
    position_states = list(motion.position)
    _, process_noise = motion.over(scenario.fusion.lost_after * motion.period)
    coasted_variances = np.diag(process_noise)[position_states]
    variances = np.diag(scenario.prior_covariance).copy()
    variances[position_states] = np.maximum(coasted_variances, _MIN_POSITION_VARIANCE)
    mean = scenario.prior_mean.copy()
    covariance = np.diag(variances)

    has_position_covariance = False
    for states, vector in ((motion.position, position), (motion.velocity, velocity)):
        if vector is None or not states:
            continue
        if not (np.abs(vector.values[:dims]) <= MAX_COORDINATE).all():
            raise RejectedError("bad_value", "a track is not finite, or is absurd")
        mean[list(states)] = vector.values[:dims]
        if vector.covariance is None:
            continue
        block = vector.covariance[:dims, :dims]
        if is_unknown(block):
            continue
        if fault := covariance_fault(block, definite=False):
            raise RejectedError("bad_covariance", f"a track's covariance {fault}")
        covariance[np.ix_(states, states)] = symmetric(block)
        if vector is position:
            has_position_covariance = True
    return Track(position.stamp, mean, covariance), has_position_covariance
