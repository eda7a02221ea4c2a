"""All tracks in one message, ours or another tracker's."""

from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, covariance_fault, symmetric
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.track import Track, reported
from sensorsel_ros.messages.basics import header, is_unknown, make, nanoseconds
from sensorsel_ros.messages.cloud import cloud, cloud_fields, text_column
from sensorsel_ros.messages.odometry import UNKNOWN_VARIANCE, track_from_odometry
from sensorsel_ros.messages.readings import labelled
from sensorsel_ros.messages.scans import listed_points
from sensorsel_ros.model.events import Reading
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate

_PARTS = (("", "covariance"), ("v", "velocity_covariance"))  # of the position, and of the velocity


def tracks_to_message(scenario: Scenario, estimate: Estimate) -> Any:
    """Return a point cloud with a point for each track."""
    motion, size, count = scenario.motion, scenario.motion.size, len(estimate.targets)
    tracks = [reported(scenario, one.track) for one in estimate.targets.values()]
    means = np.reshape([track.mean[:size] for track in tracks], (count, size))
    speeds = np.pad(means[:, motion.velocity], ((0, 0), (0, 3 - len(motion.velocity))))
    values = np.hstack([motion.point(means), speeds]).T[..., None]
    columns = dict(zip(("x", "y", "z", "vx", "vy", "vz"), values, strict=True))
    covariances = np.reshape([one.covariance[:size, :size] for one in tracks], (count, size, size))
    for (_, name), places in zip(_PARTS, (motion.position, motion.velocity), strict=True):
        blocks = np.tile(UNKNOWN_VARIANCE * np.eye(3), (count, 1, 1))
        blocks[:, : len(places), : len(places)] = covariances[:, list(places)][..., list(places)]
        columns[name] = blocks.reshape(count, 9)
    columns["existence"] = np.reshape(estimate.existence[:count] or [1.0] * count, (count, 1))
    if scenario.targets and scenario.targets.is_unlabelled:
        columns["id"] = np.reshape(list(map(int, estimate.targets)), (count, 1))
    columns["target"] = text_column(list(estimate.targets))
    return cloud(estimate.stamp, scenario.network.frame, columns)


def tracks_to_points(scenario: Scenario, estimate: Estimate) -> Any:
    """Return the tracks' positions as RViz and PCL take them, in float32."""
    points = [scenario.motion.point(one.track.mean) for one in estimate.targets.values()]
    axes = np.array(points, np.float32).reshape(-1, 3).T[..., None]
    return cloud(estimate.stamp, scenario.network.frame, dict(zip("xyz", axes, strict=True)))


def tracks_from_message(scenario: Scenario, message: Any) -> tuple[dict[str, TargetEstimate], bool]:
    """Read a point cloud, a PoseArray, a Detection3DArray, or one track's Odometry.

    The flag tells if a position had no covariance. It is then taken to be as sure as the motion
    leaves it after `lost_after` steps. A track without a name gets its place in the message.
    """
    assert scenario.targets is not None
    scenario.network.check_frame(message.header.frame_id, "the tracks")
    empty, speeds = Reading(0, nanoseconds(message.header.stamp), ()), None
    if hasattr(message, "twist"):
        track, is_unsure = track_from_odometry(scenario, message)
        return {message.child_frame_id.lstrip("/"): TargetEstimate(track)}, is_unsure
    if hasattr(message, "point_step"):
        fields = cloud_fields(message)
        if "id" in fields:
            fields.setdefault("target", fields["id"])
        places, speeds = (_points(scenario, empty, fields, *part) for part in _PARTS)
        if places is None:
            raise RejectedError("bad_message", "tracks need the fields x and y, and z in 3-D")
        places = labelled(scenario.targets, fields, places)
    else:
        places = listed_points(empty, message)
    tracks, is_unsure = {}, False
    for number, place in enumerate(places):
        track, is_known = _track(scenario, place, speeds[number] if speeds else None)
        name = place.target if scenario.targets.listed else str(number)
        tracks[name or str(number)] = TargetEstimate(track)
        is_unsure |= not is_known
    return tracks, is_unsure


def _points(
    scenario: Scenario, empty: Reading, fields: dict[str, Array], prefix: str, covariance: str
) -> list[Reading] | None:
    names = [prefix + axis for axis in "xyz"[: scenario.motion.dims]]
    if not fields.keys() >= set(names):
        return None if fields else []
    rows = np.column_stack([fields[name][:, 0] for name in names]).tolist()
    given = fields.get(covariance, np.zeros((0, 0)))
    blocks = given.reshape(-1, 3, 3) if given.shape[1] == 9 else [None] * len(rows)
    return [
        empty._replace(values=tuple(r), covariance=b) for r, b in zip(rows, blocks, strict=True)
    ]


def _track(scenario: Scenario, place: Reading, speed: Reading | None) -> tuple[Track, bool]:
    motion, dims, known = scenario.motion, scenario.motion.dims, []
    mean, variances = scenario.prior_mean.copy(), np.diag(scenario.prior_covariance).copy()
    coasted = np.diag(motion.over(scenario.fusion.lost_after * motion.period)[1])
    variances[list(motion.position)] = np.maximum(coasted[list(motion.position)], 1e-6)
    covariance = np.diag(variances)
    for states, given in ((motion.position, place), (motion.velocity, speed)):
        if given is None or not states:
            continue
        if not (np.abs(given.values[:dims]) <= 1e12).all():
            raise RejectedError("bad_value", "a track is not finite, or is absurd")
        mean[list(states)] = given.values[:dims]
        block = (
            np.zeros((dims, dims)) if given.covariance is None else given.covariance[:dims, :dims]
        )
        known.append(not is_unknown(block))
        if known[-1]:
            if fault := covariance_fault(block, definite=False):
                raise RejectedError("bad_covariance", f"a track's covariance {fault}")
            covariance[np.ix_(states, states)] = symmetric(block)
    return Track(place.stamp, mean, covariance), known[0]


def tracks_to_list(scenario: Scenario, estimate: Estimate) -> Any:
    """Return a line for each track, for people: `ros2 topic echo` shows a cloud only as bytes."""
    motion, lines = scenario.motion, []
    for name, one in estimate.targets.items():
        track = reported(scenario, one.track)
        place = ", ".join(
            f"{a} {track.mean[n]:.2f}" for a, n in zip("xyz", motion.position, strict=False)
        )
        doubt = np.sqrt(track.covariance[motion.position, motion.position].sum())
        speed = np.linalg.norm(track.mean[list(motion.velocity)])
        text = f"{place} m, to about {doubt:.2f} m"
        text += f", at {speed:.2f} m/s" * bool(motion.velocity)
        lines.append(make("diagnostic_msgs/msg/KeyValue", key=name, value=text))
    status = make(
        "diagnostic_msgs/msg/DiagnosticStatus", name="tracks", message=str(len(lines)), values=lines
    )
    stamped = header(estimate.stamp, scenario.network.frame)
    return make("diagnostic_msgs/msg/DiagnosticArray", header=stamped, status=[status])
