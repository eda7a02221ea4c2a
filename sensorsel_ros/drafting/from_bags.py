"""Survey a bag's sensors, from its topics and their first messages."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import InputError, RejectedError, listing
from sensorsel_ros.drafting.odometry import note_odometry, odometry_topics
from sensorsel_ros.drafting.survey import (
    Survey,
    ids_of_topics,
    is_named_as_truth,
    listed_targets,
    natural_sort_key,
    type_by_values,
)
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.cloud import cloud_fields, texts_of
from sensorsel_ros.messages.fields import ARRAY_TYPES, field_names, value_at_path
from sensorsel_ros.model.names import ros_spelling
from sensorsel_ros.recording.bags.decoder import Decoder
from sensorsel_ros.recording.bags.storage import Bag
from sensorsel_ros.recording.tables.headings import SENSOR_NAMES, TARGET_NAMES, Column, value_name
from sensorsel_ros.scenario.messages import FieldPath

_SENSOR_TYPE_OF_MESSAGE = {
    "sensor_msgs/msg/Range": "range",
    "sensor_msgs/msg/NavSatFix": "position",
    **dict.fromkeys(topics.POSE_TYPES, "position"),
    **dict.fromkeys(topics.SCAN_TYPES[1:], "position"),  # A point cloud is more likely a lidar's.
}
_VECTOR_TYPE = "geometry_msgs/msg/Vector3Stamped"
_OUTPUT_TOPICS = (topics.ESTIMATE, topics.PREDICTION)  # of this package's own nodes
_IGNORED_TYPE_PREFIXES = (  # but for the types above
    "sensor_msgs/",
    "std_msgs/",
    "rcl_",
    "rosgraph",
    "visual",
    "diagnostic",
    "tf",
    "traj",
)
_POINT_FIELDS = ("pose", "point", "poses", "detections")

# How many of a topic's first messages are looked at.
_SAMPLED_MESSAGES = 2000  # of a vendor's topic, in which every anchor should turn up
_MESSAGES_FOR_FIELDS = 50  # more than one, as an empty array hides its items' fields
_MESSAGES_FOR_TF = 200  # more than one, as each may hold only a part of the tree

_MAX_ALTITUDE = 1e5  # metres; a larger one, or NaN, stands for unknown


class _SensorTopic(NamedTuple):
    sensor_type: str
    first_message: Any


def survey_bag(bag: Bag, truth: str | None, odometry: str | None) -> Survey:
    """Find a bag's sensors. `truth` and `odometry` are the topics that the user named, if any."""
    survey = Survey()
    decode = Decoder(bag)
    named_truth_topic = (truth or "").lstrip("/").partition(":")[0]
    sensor_topics: dict[str, _SensorTopic] = {}
    site_frames: list[str] = []  # in which positions are given, the truth's first
    unread: list[str] = []
    target_labels: set[str] = set()

    filled_topics = [key for key, count in bag.counts.items() if count > 0]
    for topic, message_type in sorted(filled_topics, key=lambda key: natural_sort_key(key[0])):
        # A cloud on any other topic is more likely a lidar's.
        is_scan_cloud = message_type == topics.CLOUD_TYPE and topic.endswith("/measurement")
        if _is_node_topic(topic) or (_is_ignored_type(message_type) and not is_scan_cloud):
            if message_type.startswith("std_msgs") and "Array" in message_type:
                unread.append(f"{topic} ({message_type})")  # It may hold ranges.
            continue

        is_plain_geometry = message_type.startswith("geometry") and message_type != _VECTOR_TYPE
        count = 1 if is_plain_geometry else _SAMPLED_MESSAGES
        messages = _first_messages(bag, decode, topic, count)
        was_named_as_truth = topic.lstrip("/") == named_truth_topic
        looks_like_truth = was_named_as_truth or is_named_as_truth(topic)
        if not messages:
            unread.append(f"{topic} ({message_type})")
        elif message_type in topics.TRUTH_TYPES and looks_like_truth:
            if was_named_as_truth or "truth_topic" not in survey.top_level:
                survey.top_level["truth_topic"] = ros_spelling(topic)
                site_frames.insert(0, messages[0].header.frame_id)
        elif is_scan_cloud and (scans := _scans(messages)):
            sensor_topics[topic] = _SensorTopic(_scan_sensor_type(survey, scans), messages[0])
            for scan in scans:
                if "target" in scan:
                    target_labels.update(texts_of(scan["target"]))
            survey.top_level["targets"] = "unlabelled"
        elif message_type in _SENSOR_TYPE_OF_MESSAGE:
            sensor_topics[topic] = _SensorTopic(_SENSOR_TYPE_OF_MESSAGE[message_type], messages[0])
            _note_origin(survey, messages)
            if message_type in topics.SCAN_TYPES:
                survey.top_level["targets"] = "unlabelled"
        elif message_type == _VECTOR_TYPE and (values := _scalar_values(messages)):
            sensor_type = type_by_values(values, "")
            sensor_topics[topic] = _SensorTopic(sensor_type, messages[0])
            survey.note_guessed_type(sensor_type)
        elif not _add_vendor_sensors(survey, topic, messages):
            unread.append(f"{topic} ({message_type})")

    target_labels.discard("")
    if target_labels:
        survey.top_level["targets"] = listed_targets(target_labels)
    sensor_topics = _without_odometry(survey, sensor_topics, odometry)
    site_frames += _frames_of_points(sensor_topics)
    survey.top_level["frame"] = _site_frame(bag, decode, site_frames)
    _add_sensors(survey, sensor_topics)
    if unread:
        survey.checks.append(
            f"Not read: {listing(unread)}. If one has readings, name its fields under messages."
        )
    return survey


def _is_node_topic(topic: str) -> bool:
    """Tell whether a topic is an output of this package's nodes, or a sensor's own pose."""
    return topic.endswith(_OUTPUT_TOPICS) or (topic.endswith("/pose") and "sensors/" in topic)


def _is_ignored_type(message_type: str) -> bool:
    is_sensor_type = message_type in _SENSOR_TYPE_OF_MESSAGE
    return not is_sensor_type and message_type.startswith(_IGNORED_TYPE_PREFIXES)


def _first_messages(bag: Bag, decode: Decoder, topic: str, count: int) -> list[Any]:
    """Return those of a topic's first `count` messages that can be decoded."""
    messages = []
    with suppress(InputError):  # Its type is not defined.
        for raw in islice(bag.messages([topic]), count):
            with suppress(RejectedError):
                messages.append(decode(raw))
    return messages


def _without_odometry(
    survey: Survey, sensor_topics: dict[str, _SensorTopic], named_topic: str | None
) -> dict[str, _SensorTopic]:
    """Move a robot's own odometry from the sensors to the survey's `odometry`."""
    odometry_messages = [
        (topic, message)
        for topic, (_, message) in sensor_topics.items()
        if hasattr(message, "child_frame_id") and hasattr(message, "twist")
    ]
    odometry = odometry_topics(odometry_messages, named_topic)
    if not 0 < len(odometry) < len(sensor_topics):  # Alone, it is all that there is to track by.
        return sensor_topics
    note_odometry(survey, odometry[0], odometry)
    return {topic: sensor for topic, sensor in sensor_topics.items() if topic not in odometry}


def _frames_of_points(sensor_topics: dict[str, _SensorTopic]) -> list[str]:
    """Return the frames of measured positions. Each is a frame of the site, or is joined to it."""
    frames = []
    for sensor_type, message in sensor_topics.values():
        has_points = any(hasattr(message, name) for name in _POINT_FIELDS)
        is_cloud_of_points = sensor_type == "position" and hasattr(message, "point_step")
        if has_points or is_cloud_of_points:
            frames.append(message.header.frame_id)
    return frames


def _add_sensors(survey: Survey, sensor_topics: dict[str, _SensorTopic]) -> None:
    """Add a sensor for each topic, with its messages' frame unless that is the site's."""
    ids = ids_of_topics(list(sensor_topics))
    frames = [message.header.frame_id.lstrip("/") for _, message in sensor_topics.values()]
    for topic, name, frame in zip(sensor_topics, ids, frames, strict=True):
        sensor_type, message = sensor_topics[topic]
        sensor = {"id": name, "type": sensor_type, "topic": ros_spelling(topic)}
        is_geodetic = hasattr(message, "latitude")
        if frame not in ("", survey.top_level["frame"]) and not is_geodetic:
            is_shared = frames.count(frame) > 1
            sensor["frame" if is_shared else "own_frame"] = frame
        survey.sensors.append(sensor)
    if illegal_names := [topic for topic in sensor_topics if ros_spelling(topic) != topic]:
        survey.checks.append(
            f"ROS 2 does not allow the names {listing(illegal_names, 5)}, so they are respelt. The "
            "bag is read all the same, but live drivers need the new names."
        )


def _scalar_values(messages: list[Any]) -> list[float]:
    """Return the vectors' x, or nothing if they have a y or a z too, as a magnetometer's do."""
    vectors = [message.vector for message in messages]
    if any(vector.y or vector.z for vector in vectors):
        return []
    return [vector.x for vector in vectors]


def _scans(messages: list[Any]) -> list[dict[str, Array]]:
    """Return the fields of the point clouds that hold readings."""
    scans = []
    for message in messages:
        with suppress(RejectedError):
            fields = cloud_fields(message)
            if "value0" in fields or fields.keys() >= {"x", "y"}:
                scans.append(fields)
    return scans


def _scan_sensor_type(survey: Survey, scans: list[dict[str, Array]]) -> str:
    if "value0" not in scans[0]:
        return "position"
    if "value1" in scans[0]:
        sensor_type = "range_bearing"
    else:
        values = [value for scan in scans if "value0" in scan for value in scan["value0"][:, 0]]
        sensor_type = type_by_values(values, "")
    survey.note_guessed_type(sensor_type)
    return sensor_type


def _site_frame(bag: Bag, decode: Decoder, point_frames: list[str]) -> str:
    """Return `map` if tf has it, or else tf's one root, or else the first frame of any points."""
    parent_of = {}
    for name in (topics.TF, topics.TF_STATIC):
        topic = bag.find_topic(name, topics.TF_TYPES)
        if not topic:
            continue
        for message in _first_messages(bag, decode, topic, _MESSAGES_FOR_TF):
            for transform in message.transforms:
                child = transform.child_frame_id.lstrip("/")
                parent_of[child] = transform.header.frame_id.lstrip("/")
    if "map" in parent_of.values():
        return "map"
    roots = list(set(parent_of.values()) - parent_of.keys())
    candidates = [*roots, *point_frames] if len(roots) == 1 else point_frames
    return next((frame.lstrip("/") for frame in candidates if frame), "map")


def _note_origin(survey: Survey, messages: list[Any]) -> None:
    """Take the first valid satellite fix for the scenario's origin, if the messages are fixes."""
    if not hasattr(messages[0], "latitude"):
        return
    for fix in messages:
        if fix.status.status >= 0 and abs(fix.latitude) <= 90 and abs(fix.longitude) <= 180:
            altitude = fix.altitude if abs(fix.altitude) < _MAX_ALTITUDE else 0.0
            origin = {"latitude": fix.latitude, "longitude": fix.longitude, "altitude": altitude}
            survey.top_level.setdefault("origin", origin)


def _leaf_paths(value: Any, path: FieldPath = ()) -> Iterator[FieldPath]:
    """Yield the path of each of a message's plain fields. An array stands for its first item."""
    if isinstance(value, ARRAY_TYPES):
        if len(value):
            yield from _leaf_paths(value[0], path)
    elif names := field_names(value):
        for name in names:
            yield from _leaf_paths(getattr(value, name), (*path, name))
    else:
        yield path


def _add_vendor_sensors(survey: Survey, topic: str, messages: list[Any]) -> bool:
    """Add the sensors of a custom message type with a field named for a range, RSSI or arrival.

    Returns whether it has such a field. Fields' names are read as a table's headings are.
    """
    heading_of: dict[FieldPath, Column] = {}
    for message in messages[:_MESSAGES_FOR_FIELDS]:
        for path in filter(None, _leaf_paths(message)):
            heading_of[path] = Column.of(0, path[-1])
    first_path_of_value: dict[str | None, FieldPath] = {}
    for path, heading in heading_of.items():
        first_path_of_value.setdefault(value_name(heading.words), path)
    sensor_types = [name for name in ("range", "rssi", "arrival") if name in first_path_of_value]
    if not sensor_types:
        return False

    sensor_type = sensor_types[0]
    value_path = first_path_of_value[sensor_type]
    values = [value_at_path(message, value_path) for message in messages]
    is_array = isinstance(values[0], list)
    entry: dict[str, Any] = {"topic": ros_spelling(topic), "value": ".".join(value_path)}
    if unit := heading_of[value_path].unit:
        entry["unit"] = unit

    id_paths = [
        path
        for path, heading in heading_of.items()
        if _names_sensor_id(heading)
        and isinstance(value_at_path(messages[0], path), list) == is_array
    ]
    if id_paths:
        entry["sensor"] = ".".join(id_paths[0])
        ids_by_message = [value_at_path(message, id_paths[0]) for message in messages]
        all_ids = value_at_path(ids_by_message, ())  # An empty path only flattens the lists.
        ids = sorted(set(map(str, all_ids)), key=natural_sort_key)
    else:  # The topic names the sensor, and a place in an array numbers it.
        stem = ids_of_topics([topic])[0]
        count = max(len(value) for value in values) if is_array else 0
        ids = [f"{stem}{number}" for number in range(count)] or [stem]
        entry["sensors"] = ids

    known_ids = {sensor["id"] for sensor in survey.sensors}
    survey.sensors += [{"id": name, "type": sensor_type} for name in ids if name not in known_ids]
    survey.messages.append(entry)
    survey.checks.append(f"The fields of {topic}, and their unit, are guessed from their names.")
    return True


def _names_sensor_id(heading: Column) -> bool:
    is_id = heading.key.rstrip("s") in SENSOR_NAMES or heading.words[-1:] in (["id"], ["ids"])
    return is_id and heading.key not in (*TARGET_NAMES, "frameid")
