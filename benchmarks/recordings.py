"""Accuracy after calibration on the public recordings, and the speed and memory of `analyze`."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import table, timed

from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import StoragePlugin, Writer

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WALKS = ("rectangular", "zigzagging", "straight_05")


def sensorsel(*arguments):
    """Return the command's JSON and its peak memory in MB."""
    command = [sys.executable, "-m", "sensorsel_ros", *map(str, arguments), "--json"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    output = process.stdout.read()
    return json.loads(output), os.wait4(process.pid, 0)[2].ru_maxrss / 1024


def cells(*arguments):
    runs = sensorsel("analyze", *arguments, "--method", "auto,random,round_robin,nearest,all")[0][
        "runs"
    ]
    return [f"{run['rmse']:#.3g} ({run['nees']:.1f})" for run in runs]


def accuracy(fitted):
    uwb = (DATA / "uwb/bag", "--scenario")
    rows = [["UWB, whole run, as given", *cells(*uwb, DATA / "uwb/scenario.yaml")]]
    for name, learn, check in (("second", "--end", "--start"), ("first", "--start", "--end")):
        sensorsel(
            "calibrate", *uwb, DATA / "uwb/scenario.yaml", learn, 67.5, "--out", fitted, "--force"
        )
        rows.append(
            [f"UWB, {name} half, calibrated on the other", *cells(*uwb, fitted, check, 67.5)]
        )
    for name in WALKS:
        walk = (DATA / "ble" / name / "readings.csv", "--truth", DATA / "ble" / name / "truth.csv")
        walk += ("--scenario",)
        given, times = (
            DATA / "ble/scenario.yaml",
            [float(line.split(",")[0]) for line in walk[0].read_text().splitlines()[1:]],
        )
        half = (max(times) - min(times)) / 2
        rows.append([f"Bluetooth {name}, whole, as given", *cells(*walk, given)])
        sensorsel("calibrate", *walk, given, "--end", half, "--out", fitted, "--force")
        rows.append(
            [
                f"Bluetooth {name}, second half, calibrated on the first",
                *cells(*walk, fitted, "--start", half),
            ]
        )
    table(
        "RMSE in metres (NEES)",
        ["Recording", "`auto`", "`random`", "`round_robin`", "`nearest`", "`all`"],
        rows,
    )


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
        accuracy(Path(scratch, "fitted.yaml"))
        speed(Path(scratch))
