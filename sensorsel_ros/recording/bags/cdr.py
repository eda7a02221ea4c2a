"""Read ROS 2's wire format, allowing for what rclpy leaves after a message."""

from typing import Any


def read_cdr(types: Any, data: bytes, kind: str) -> tuple[Any, int]:
    """Return a message and its length in bytes, given a rosbags type store.

    rclpy's `serialize_message` can return more bytes than the message fills, and rosbags' own
    `deserialize_cdr` refuses those.
    """
    if data[:2] not in (b"\0\0", b"\0\1"):
        raise ValueError("not plain CDR")
    definition = types.get_msgdef(kind)
    read = definition.deserialize_cdr_le if data[1] else definition.deserialize_cdr_be
    message, length = read(data[4:], 0, definition.cls, types)
    return message, 4 + length
