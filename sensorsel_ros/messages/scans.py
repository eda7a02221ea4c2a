"""A sensor's own topic where there are several targets: whole scans, or labelled readings."""

from collections.abc import Sequence
from math import inf, isfinite
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages.basics import nanoseconds, xyz_of
from sensorsel_ros.messages.cloud import cloud, cloud_fields, scalar_columns
from sensorsel_ros.messages.readings import (
    label_columns,
    readings_from_message,
    value_fields,
    with_labels,
)
from sensorsel_ros.model.events import MAX_DETECTIONS, Reading
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import Targets

_MAX_POINTS = MAX_DETECTIONS + 1  # One past the limit is kept, so that the tracker reports it.


def scan_to_message(sensor: Sensor, readings: Sequence[Reading]) -> Any:
    """Return a sensor's readings of one stamp as a point cloud. Missing values become infinite."""
    detections = [reading for reading in readings if reading.values]
    padding = (inf,) * sensor.size
    rows = [(*reading.values, *padding)[: sensor.size] for reading in detections]
    table = np.reshape(rows, (len(detections), sensor.size))
    if sensor.kind_definition.is_point:
        columns = scalar_columns("xyz", np.pad(table, ((0, 0), (0, 3 - sensor.size))))
    else:
        columns = scalar_columns(value_fields(sensor.size), table)
    return cloud(readings[0].stamp, readings[0].frame, columns | label_columns(detections))


def scan_from_message(
    scenario: Scenario, index: int, message: Any, label: str = ""
) -> list[Reading]:
    """Return the readings of any type of message on the topic of the sensor at `index`.

    A `label`, from the topic's name, names the target of them all. Unlabelled readings come in
    order of falling score, and an empty scan as one reading without values.
    """
    targets = scenario.targets
    assert targets is not None
    sensor = scenario.catalogue.sensors[index]
    empty = Reading(index, nanoseconds(message.header.stamp), (), frame=message.header.frame_id)
    if hasattr(message, "point_step"):
        readings = _readings_from_cloud(targets, sensor, empty, cloud_fields(message))
    elif hasattr(message, "poses") or hasattr(message, "detections"):
        if not sensor.kind_definition.is_point:
            raise RejectedError("wrong_type", f"{sensor.id} sends points; give it type: position")
        readings = readings_from_array(empty, message, _MAX_POINTS)
    else:
        (reading,) = readings_from_message(index, sensor, scenario.origin, message)
        child_frame = getattr(message, "child_frame_id", "").lstrip("/")
        readings = [reading._replace(target=child_frame)]
    if targets.is_unlabelled:
        return sorted(readings, key=lambda reading: -(reading.score or 0.0)) or [empty]
    return [reading._replace(target=label or reading.target) for reading in readings]


def _readings_from_cloud(
    targets: Targets, sensor: Sensor, empty: Reading, fields: dict[str, Array]
) -> list[Reading]:
    """Return a cloud's points, the best scores first. Points with NaN are gaps, and left out."""
    has_points = fields and len(next(iter(fields.values())))
    if not has_points:
        return []
    is_xyz = sensor.kind_definition.is_point and "value0" not in fields
    names = list("xyz") if is_xyz else value_fields(sensor.size)
    required = names[: sensor.size]
    if not fields.keys() >= set(required):
        raise RejectedError(
            "bad_message", f"a scan of {sensor.id} needs the fields {', '.join(required)}"
        )
    table = np.column_stack([fields[name][:, 0] for name in names if name in fields])
    kept = np.flatnonzero(~np.isnan(table[:, : sensor.size]).any(axis=1))
    if "score" in fields:
        kept = kept[np.argsort(-fields["score"][kept, 0], kind="stable")]
    kept = kept[:_MAX_POINTS]
    readings = [empty._replace(values=tuple(row)) for row in table[kept].tolist()]
    kept_fields = {name: column[kept] for name, column in fields.items()}
    return with_labels(targets, kept_fields, readings)


def readings_from_array(
    empty: Reading, message: Any, max_poses: int | None = None
) -> list[Reading]:
    """Read a PoseArray or a Detection3DArray. `empty` gives the sensor, stamp and frame."""
    if hasattr(message, "poses"):
        return [empty._replace(values=xyz_of(pose.position)) for pose in message.poses[:max_poses]]
    return [_reading_from_detection(empty, detection) for detection in message.detections]


def _reading_from_detection(empty: Reading, detection: Any) -> Reading:
    """Read a `vision_msgs/Detection3D`: its best hypothesis's pose, or else its box's centre."""
    box_centre = xyz_of(detection.bbox.center.position)
    best = max(detection.results, key=lambda result: result.hypothesis.score, default=None)
    if best is None:
        return empty._replace(values=box_centre, target=detection.id)
    point = xyz_of(best.pose.pose.position)
    return empty._replace(
        values=point if any(point) else box_centre,  # A pose of zeros was not filled in.
        covariance=np.reshape(best.pose.covariance, (6, 6))[:3, :3].copy(),
        target=detection.id or best.hypothesis.class_id,
        score=best.hypothesis.score if isfinite(best.hypothesis.score) else None,
    )
