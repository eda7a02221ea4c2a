"""Writes bags of range readings for the tests, in the formats that users have."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

START = 1_700_000_000 * 10**9
STEP = 10**8
RANGE = "sensor_msgs/msg/Range"


def ranges(steps=60, prefix="", first=0):
    """Return (topic, stamp, range) for a target at rest in the middle of `scenarios.ring`."""
    noise = np.random.default_rng(first).normal(0, 0.1, (steps, 6))
    return [
        (
            f"{prefix}/sensors/a{i}/measurement",
            START + (first + step) * STEP,
            float(np.float32(40 + noise[step, i])),
        )
        for step in range(steps)
        for i in range(6)
    ]


def write_bag(path, rows, storage="mcap", store=Stores.ROS2_JAZZY, compression=None, junk=False):
    is_ros1 = storage == "ros1"
    types = get_typestore(Stores.ROS1_NOETIC if is_ros1 else store)
    if is_ros1:
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(rosbag1.Writer.CompressionFormat.LZ4)
    else:
        writer = rosbag2.Writer(
            path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
        )
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    serialise = types.serialize_ros1 if is_ros1 else types.serialize_cdr
    extra = {"variance": 0.0} if "variance" in types.types[RANGE].__dataclass_fields__ else {}
    with writer:
        connections = {
            t: writer.add_connection(t, RANGE, typestore=types)
            for t in sorted({r[0] for r in rows})
        }
        for number, (topic, stamp, value) in enumerate(rows):
            time = types.types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
            header = types.types["std_msgs/msg/Header"](*[0] * is_ros1, time, "map")
            message = types.types[RANGE](header, 0, 0.0, 0.0, 100.0, value, **extra)
            writer.write(
                connections[topic],
                rows[0][1] + number * STEP // 6,
                bytes(serialise(message, RANGE)),
            )
        if junk:
            camera = writer.add_connection("/camera", "sensor_msgs/msg/Image", typestore=types)
            for connection in (camera, connections[rows[0][0]]):
                writer.write(connection, rows[-1][1], b"\0\1\0\0junk")
    return path
