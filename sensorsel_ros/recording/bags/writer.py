"""Write a standard rosbag2 folder with MCAP storage."""

from pathlib import Path
from typing import Any

from rosbags import interfaces
from rosbags.rosbag2 import StoragePlugin, Writer, WriterError
from rosbags.typesys import Stores, get_typestore

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.bags.decoder import read_cdr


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

    def write(self, topic: str, kind: str, time: int, data: bytes, qos: tuple[int, bool]) -> None:
        """Store a reliable publisher's message. `time` is in ns, and `qos` is (depth, latched)."""
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=self._types, offered_qos_profiles=[_profile(*qos)]
            )
        length = read_cdr(self._types, data, kind)[1]  # rclpy may append uninitialised bytes.
        self._writer.write(self._connections[topic], time, data[:length])

    def close(self) -> None:
        self._writer.close()


def _profile(depth: int, latched: bool) -> interfaces.Qos:
    """Return the QoS that a player offers again, so that latched topics reach late subscribers."""
    durability = interfaces.QosDurability
    forever = interfaces.QosTime(9223372036, 854775807)  # rmw's infinite duration, 2**63 - 1 ns
    return interfaces.Qos(
        history=interfaces.QosHistory.KEEP_LAST,
        depth=depth,
        reliability=interfaces.QosReliability.RELIABLE,
        durability=durability.TRANSIENT_LOCAL if latched else durability.VOLATILE,
        deadline=forever,
        lifespan=forever,
        liveliness=interfaces.QosLiveliness.AUTOMATIC,
        liveliness_lease_duration=forever,
        avoid_ros_namespace_conventions=False,
    )
