"""A fast path for ROS 2 messages that differ from an earlier one only in stamp and values.

Most of a driver's messages do. If all other bytes equal those of a message that was decoded in
full, all other fields are equal too. The stamp and values then take one `unpack`, where full
decoding takes a dozen, and builds an object for each part of the message.
"""

from collections.abc import Callable
from struct import Struct
from typing import Any

from sensorsel_ros.messages.readings import limits_of
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.bags.salvage import Raw

RangeReader = Callable[[bytes], Reading | None]
PointReader = Callable[[bytes], tuple[int, list[float]] | None]
"""Each returns None for a message that must be decoded in full."""

_LITTLE_ENDIAN_CDR = b"\0\1\0\0"
_STAMP_END = 12  # bytes; the frame's length and name follow
_RANGE_TYPE = "sensor_msgs/msg/Range"
_POINT_TYPES = ("geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PointStamped")


def similar_ranges(raw: Raw, message: Any, reading: Reading) -> RangeReader | None:
    """Return a fast reader of Range messages like `raw`, or None if it has no fast path.

    `message` is `raw` decoded in full, and `reading` is what that gave.
    """
    if raw.type != _RANGE_TYPE or raw.data[:4] != _LITTLE_ENDIAN_CDR:
        return None
    # The range follows radiation_type (1 byte), field_of_view, min_range and max_range (4 each).
    start = _aligned(_header_end(raw.data) + 1, 4) + 12
    layout = Struct(f"<4siI{start - _STAMP_END}sf{len(raw.data) - start - 4}s")
    expected_before = raw.data[_STAMP_END:start]
    expected_after = raw.data[start + 4 :]
    min_range, max_range = limits_of(message)
    # `read` runs once a message, so look-ups are hoisted and Reading's constructor is bypassed.
    size = layout.size
    unpack = layout.unpack
    new_tuple = tuple.__new__
    sensor = reading.sensor
    other_fields = reading[3:]

    def read(data: bytes) -> Reading | None:
        if len(data) != size:
            return None
        encoding, seconds, nanoseconds, before, value, after = unpack(data)
        if before != expected_before or after != expected_after or encoding != _LITTLE_ENDIAN_CDR:
            return None
        has_stamp = seconds or nanoseconds
        if not (has_stamp and min_range <= value <= max_range):
            return None
        stamp = seconds * NANOSECONDS + nanoseconds
        return new_tuple(Reading, (sensor, stamp, (value,), *other_fields))

    return read


def similar_points(raw: Raw) -> PointReader | None:
    """Return a fast reader of the stamp and x, y, z of messages like `raw`, or None."""
    if raw.type not in _POINT_TYPES or raw.data[:4] != _LITTLE_ENDIAN_CDR:
        return None
    end = _header_end(raw.data)
    start = _aligned(end, 8)
    layout = Struct(f"<4siI{end - _STAMP_END}s{start - end}x3d{len(raw.data) - start - 24}x")
    expected_frame = raw.data[_STAMP_END:end]

    def read(data: bytes) -> tuple[int, list[float]] | None:
        if len(data) != layout.size:
            return None
        encoding, seconds, nanoseconds, frame, *point = layout.unpack(data)
        is_similar = frame == expected_frame and encoding == _LITTLE_ENDIAN_CDR
        return (seconds * NANOSECONDS + nanoseconds, point) if is_similar else None

    return read


def _header_end(data: bytes) -> int:
    return _STAMP_END + 4 + int.from_bytes(data[_STAMP_END : _STAMP_END + 4], "little")


def _aligned(offset: int, size: int) -> int:
    """Return where a number of this size starts. CDR counts from the end of the encoding."""
    return offset + (len(_LITTLE_ENDIAN_CDR) - offset) % size
