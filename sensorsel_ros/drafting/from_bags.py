"""The sensors in a bag, from its topics and their first messages."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, RejectedError, listing
from sensorsel_ros.drafting.odometry import note_odometry, odometry_topics
from sensorsel_ros.drafting.survey import (
    Survey,
    ids_of_topics,
    is_truth,
    listed_targets,
    naturally,
    type_by_values,
)
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.cloud import cloud_fields, texts_of
from sensorsel_ros.messages.fields import ARRAYS, field_names, picked
from sensorsel_ros.model.names import ros_spelling
from sensorsel_ros.recording.bags.decoder import Decoder
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.tables.headings import SENSOR_NAMES, TARGET_NAMES, Column, value_name
from sensorsel_ros.scenario.messages import FieldPath

_TYPES = {
    "sensor_msgs/msg/Range": "range",
    "sensor_msgs/msg/NavSatFix": "position",
    **dict.fromkeys(topics.POSE_TYPES, "position"),
    **dict.fromkeys(topics.SCAN_TYPES[1:], "position"),  # A point cloud is more likely a lidar's.
}
_VECTOR = "geometry_msgs/msg/Vector3Stamped"
_OURS = (topics.ESTIMATE, topics.PREDICTION)
_NO_READINGS = (
    "sensor_msgs/",
    "std_msgs/",
    "rcl_",
    "rosgraph",
    "visual",
    "diagnostic",
    "tf",
    "traj",
)
_POINTS = ("pose", "point", "poses", "detections")
_SAMPLED = 2000  # messages of a vendor's topic, in which every anchor should turn up


def survey_bag(bag: Bag, truth: str | None, odometry: str | None) -> Survey:
    """`truth` and `odometry` are the topics that were named as such, if any."""
    survey, decode = Survey(), Decoder(bag)
    found: dict[str, tuple[str, Any]] = {}
    frames: list[str] = []
    unread: list[str] = []
    labels: set[str] = set()
    for topic, kind in sorted(+bag.counts, key=lambda pair: naturally(pair[0])):
        is_named = topic.lstrip("/") == (truth or "").lstrip("/").partition(":")[0]
        is_pose = kind in topics.TRUTH_TYPES and (is_named or is_truth(topic))
        is_own = topic.endswith(_OURS) or (topic.endswith("/pose") and "sensors/" in topic)
        is_scan = kind == topics.CLOUD_TYPE and topic.endswith("/measurement")  # not a lidar's
        if is_own or (not is_scan and kind not in _TYPES and kind.startswith(_NO_READINGS)):
            unread += [f"{topic} ({kind})"] * ("Array" in kind and kind.startswith("std_msgs"))
            continue
        is_plain = kind.startswith("geometry") and kind != _VECTOR
        messages = _first(bag, decode, topic, 1 if is_plain else _SAMPLED)
        if messages and is_pose:
            if is_named or "truth_topic" not in survey.top:
                survey.top["truth_topic"] = ros_spelling(topic)
                frames.insert(0, messages[0].header.frame_id)
        elif is_scan and (scans := _scans(messages)):
            found[topic] = _scan_type(survey, scans), messages[0]
            labels.update(
                name for one in scans if "target" in one for name in texts_of(one["target"])
            )
            survey.top["targets"] = "unlabelled"
        elif messages and kind in _TYPES:
            found[topic] = _TYPES[kind], messages[0]
            _note_origin(survey, messages)
            if kind in topics.SCAN_TYPES:
                survey.top["targets"] = "unlabelled"
        elif kind == _VECTOR and (values := _single_values(messages)):
            found[topic] = type_by_values(values, ""), messages[0]
            survey.guess_type(found[topic][0])
        elif not (messages and _add_vendor(survey, topic, messages)):
            unread.append(f"{topic} ({kind})")
    if labels := labels - {""}:
        survey.top["targets"] = listed_targets(labels)
    poses = [
        (topic, one)
        for topic, (_, one) in found.items()
        if hasattr(one, "child_frame_id") and hasattr(one, "twist")
    ]
    wheels = odometry_topics(poses, odometry)
    if 0 < len(wheels) < len(found):  # Alone, it is all that there is to track by.
        found = {topic: sensor for topic, sensor in found.items() if topic not in wheels}
        note_odometry(survey, wheels[0], wheels)
    for kind, message in found.values():  # Points are in a frame of the site, or joined to it.
        has_points = any(hasattr(message, part) for part in _POINTS)
        if has_points or (kind == "position" and hasattr(message, "point_step")):
            frames.append(message.header.frame_id)
    frame = survey.top["frame"] = _frame(bag, decode, frames)
    own_frames = [message.header.frame_id.lstrip("/") for _, message in found.values()]
    for topic, name, own in zip(found, ids_of_topics(list(found)), own_frames, strict=True):
        kind, message = found[topic]
        sensor = {"id": name, "type": kind, "topic": ros_spelling(topic)}
        if own not in ("", frame) and not hasattr(message, "latitude"):
            sensor["own_frame" if own_frames.count(own) == 1 else "frame"] = own
        survey.sensors.append(sensor)
    if odd := [topic for topic in found if ros_spelling(topic) != topic]:
        survey.checks.append(
            f"ROS 2 does not allow the names {listing(odd, 5)}, so they are respelt. The bag is "
            "read all the same, but live drivers need the new names."
        )
    if unread:
        survey.checks.append(
            f"Not read: {listing(unread)}. If one has readings, name its fields under messages."
        )
    return survey


def _first(bag: Bag, decode: Decoder, topic: str, count: int) -> list[Any]:
    messages = []
    with suppress(InputError):  # Its type is not defined.
        for raw in islice(bag.messages([topic]), count):
            with suppress(RejectedError):
                messages.append(decode(raw))
    return messages


def _single_values(messages: list[Any]) -> list[float]:
    """Return the vectors' x, unless they have a y or a z too, as a magnetometer's do."""
    vectors = [message.vector for message in messages]
    return [] if any(one.y or one.z for one in vectors) else [one.x for one in vectors]


def _scans(messages: list[Any]) -> list[dict[str, Array]]:
    """Return the fields of the point clouds that hold readings."""
    scans = []
    for message in messages:
        with suppress(RejectedError):
            fields = cloud_fields(message)
            if "value0" in fields or fields.keys() >= {"x", "y"}:
                scans.append(fields)
    return scans


def _scan_type(survey: Survey, scans: list[dict[str, Array]]) -> str:
    if "value0" not in scans[0]:
        return "position"
    values = [value for one in scans if "value0" in one for value in one["value0"][:, 0]]
    kind = "range_bearing" if "value1" in scans[0] else type_by_values(values, "")
    survey.guess_type(kind)
    return kind


def _frame(bag: Bag, decode: Decoder, seen: list[str]) -> str:
    """Return the root of tf, or else the first frame in which points were seen."""
    links = {
        one.child_frame_id.lstrip("/"): one.header.frame_id.lstrip("/")
        for name in (topics.TF, topics.TF_STATIC)
        if (topic := bag.find_topic(name, topics.TF_TYPES))
        for message in _first(bag, decode, topic, 200)
        for one in message.transforms
    }
    roots = sorted(set(links.values()) - links.keys())
    usual = ["map"] * ("map" in links.values()) + roots * (len(roots) == 1)
    return next((name.lstrip("/") for name in (*usual, *seen) if name), "map")


def _note_origin(survey: Survey, messages: list[Any]) -> None:
    for fix in messages if hasattr(messages[0], "latitude") else ():
        if fix.status.status >= 0 and abs(fix.latitude) <= 90 and abs(fix.longitude) <= 180:
            height = fix.altitude if abs(fix.altitude) < 1e5 else 0.0
            origin = {"latitude": fix.latitude, "longitude": fix.longitude, "altitude": height}
            survey.top.setdefault("origin", origin)


def _leaves(value: Any, path: FieldPath = ()) -> Iterator[FieldPath]:
    if isinstance(value, ARRAYS):
        yield from _leaves(value[0], path) if len(value) else ()
    elif names := field_names(value):
        for name in names:
            yield from _leaves(getattr(value, name), (*path, name))
    else:
        yield path


def _add_vendor(survey: Survey, topic: str, messages: list[Any]) -> bool:
    """Add the sensors of a type that has a field named for a range, an RSSI or an arrival."""
    leaves = {path: Column.of(0, path[-1]) for m in messages[:50] for path in _leaves(m) if path}
    kinds = {value_name(column.words): path for path, column in reversed(leaves.items())}
    kind = next((kind for kind in ("range", "rssi", "arrival") if kind in kinds), None)
    if kind is None:
        return False
    path, unit = kinds[kind], leaves[kinds[kind]].unit
    values = [picked(message, path) for message in messages]
    entry: dict[str, Any] = {"topic": ros_spelling(topic), "value": ".".join(path)}
    if unit:
        entry["unit"] = unit
    names = [
        other
        for other, column in leaves.items()
        if (column.key.rstrip("s") in SENSOR_NAMES or column.words[-1:] in (["id"], ["ids"]))
        and column.key not in (*TARGET_NAMES, "frameid")
        and isinstance(picked(messages[0], other), list) == isinstance(values[0], list)
    ]
    if names:
        entry["sensor"] = ".".join(names[0])
        found = picked([picked(message, names[0]) for message in messages], ())
        ids = sorted(set(map(str, found)), key=naturally)
    else:
        stem = ids_of_topics([topic])[0]
        count = max(len(value) for value in values) if isinstance(values[0], list) else 0
        ids = entry["sensors"] = [f"{stem}{number}" for number in range(count)] or [stem]
    known = {sensor["id"] for sensor in survey.sensors}
    survey.sensors += [{"id": name, "type": kind} for name in ids if name not in known]
    survey.messages.append(entry)
    survey.checks.append(f"The fields of {topic}, and their unit, are guessed from their names.")
    return True
