"""Write a standard rosbag2 folder with MCAP storage."""

from pathlib import Path
from typing import Any

from rosbags.rosbag2 import StoragePlugin, Writer, WriterError
from rosbags.typesys import Stores, get_typestore

from sensorsel_ros.model.errors import InputError
from sensorsel_ros.recording.bags.cdr import read_cdr


class BagWriter:
    """Stores serialised messages. `close` writes the index and the metadata."""

    def __init__(self, path: Path, *, is_humble: bool = False) -> None:
        self._types = get_typestore(Stores.ROS2_HUMBLE if is_humble else Stores.ROS2_JAZZY)
        self._connections: dict[str, Any] = {}
        try:
            self._writer = Writer(path, version=8, storage_plugin=StoragePlugin.MCAP)
            self._writer.open()
        except (WriterError, OSError) as error:
            raise InputError(f"{path}: cannot record here ({error}); choose a new folder") from None

    def write(self, topic: str, kind: str, time: int, data: bytes) -> None:
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=self._types
            )
        length = read_cdr(self._types, data, kind)[1]  # What follows is stray memory.
        self._writer.write(self._connections[topic], time, data[:length])

    def close(self) -> None:
        self._writer.close()
