"""Read a ROS 2 message that is like an earlier one, without decoding it.

A driver's messages mostly differ only in their stamp and their values. If all other bytes are
those of a message that was decoded in full, so is all that they say. That takes one `unpack` in
place of a dozen, and of an object for each part of the message.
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
    """Return a reader of the Range messages that are like one which gave this reading."""
    if raw.type != _RANGE_TYPE or raw.data[:4] != _LITTLE_ENDIAN_CDR:
        return None
    start = _aligned(_header_end(raw.data) + 1, 4) + 12  # past the radiation, view and limits
    layout = Struct(f"<4siI{start - _STAMP_END}sf{len(raw.data) - start - 4}s")
    size, unpack, new = layout.size, layout.unpack, tuple.__new__
    own_middle, own_rest = raw.data[_STAMP_END:start], raw.data[start + 4 :]
    (least, most), sensor, others = limits_of(message), reading.sensor, reading[3:]

    def read(data: bytes) -> Reading | None:
        if len(data) != size:
            return None
        encoding, seconds, fraction, middle, value, rest = unpack(data)
        is_like = middle == own_middle and rest == own_rest and encoding == _LITTLE_ENDIAN_CDR
        if not (is_like and least <= value <= most and (seconds or fraction)):
            return None
        return new(Reading, (sensor, seconds * NANOSECONDS + fraction, (value,), *others))

    return read


def similar_points(raw: Raw) -> PointReader | None:
    """Return a reader of the stamp and position of poses or points in the frame of this one."""
    if raw.type not in _POINT_TYPES or raw.data[:4] != _LITTLE_ENDIAN_CDR:
        return None
    end = _header_end(raw.data)
    start = _aligned(end, 8)
    layout = Struct(f"<4siI{end - _STAMP_END}s{start - end}x3d{len(raw.data) - start - 24}x")
    own_frame = raw.data[_STAMP_END:end]

    def read(data: bytes) -> tuple[int, list[float]] | None:
        if len(data) != layout.size:
            return None
        encoding, seconds, fraction, frame, *point = layout.unpack(data)
        is_like = frame == own_frame and encoding == _LITTLE_ENDIAN_CDR
        return (seconds * NANOSECONDS + fraction, point) if is_like else None

    return read


def _header_end(data: bytes) -> int:
    return _STAMP_END + 4 + int.from_bytes(data[_STAMP_END : _STAMP_END + 4], "little")


def _aligned(offset: int, size: int) -> int:
    """Return where a number of this size starts. CDR counts from the end of the encoding."""
    return offset + (len(_LITTLE_ENDIAN_CDR) - offset) % size
