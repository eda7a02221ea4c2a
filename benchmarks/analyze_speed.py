"""The speed and memory of `analyze` on the public UWB bag."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import DATA, table, timed

from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer


def sensorsel(*arguments):
    """Return the command's JSON and its peak memory in MB."""
    command = [sys.executable, "-m", "sensorsel_ros", *map(str, arguments), "--json"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    output = process.stdout.read()
    return json.loads(output), os.wait4(process.pid, 0)[2].ru_maxrss / 1024


def repeat_bag(path, times):
    with (
        AnyReader([DATA / "uwb/bag"]) as reader,
        Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer,
    ):
        types = reader.typestore
        topics = {
            c.topic: writer.add_connection(c.topic, c.msgtype, typestore=types)
            for c in reader.connections
        }
        for lap in range(times):
            for connection, time, raw in reader.messages():
                message = reader.deserialize(raw, connection.msgtype)
                message.header.stamp.sec += 144 * lap
                data = types.serialize_cdr(message, connection.msgtype)
                writer.write(topics[connection.topic], time + 144 * lap * 10**9, data)


def speed(folder):
    repeat_bag(folder / "long", 10)
    rows = []
    for name, bag, methods in (
        ("UWB bag", DATA / "uwb/bag", "auto"),
        ("UWB bag", DATA / "uwb/bag", "random"),
        ("UWB bag", DATA / "uwb/bag", "auto,random,all"),
        ("Ten times as long", folder / "long", "auto"),
    ):
        (result, megabytes), seconds = timed(
            sensorsel, "analyze", bag, "--scenario", DATA / "uwb/scenario.yaml", "--method", methods
        )
        recorded = 0.1 * sum(run["steps"] for run in result["runs"])
        rows.append(
            [
                name,
                f"`{methods}`",
                f"{seconds:.1f}",
                f"{recorded / seconds:.0f}",
                f"{megabytes:.0f}",
            ]
        )
    table(
        "The whole command",
        ["Recording", "Methods", "Seconds", "Times real time, a method", "Peak MB"],
        rows,
    )


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("the public recordings are not in ../shared/data")
    with TemporaryDirectory() as scratch:
        speed(Path(scratch))
