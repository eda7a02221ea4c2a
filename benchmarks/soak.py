"""Long runs of the live nodes: is their memory flat?

`faults` is 100,000 steps with bad readings. In `tags` and `people`, names and tracks keep passing.
In `robots`, the passing tags have odometry and batteries, and share a channel.
Name one to run it alone, and after it a length.
"""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory

from common import table

import numpy as np
import rclpy
import yaml
from geometry_msgs.msg import Point, Pose, PoseArray
from rclpy.executors import SingleThreadedExecutor
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2, Range

from sensorsel_ros.cli.live import node_environment, reserve_domain
from sensorsel_ros.messages.basics import nanoseconds, time_of
from sensorsel_ros.messages.cloud import cloud_fields, texts_of
from sensorsel_ros.ros.qos import LOSSLESS
from sensorsel_ros.scenario.shipped import DEFAULT_SCENARIO, shipped

FAULTS = ("nan", "outlier", "silent", "duplicate", "late", "future_stamp", "indefinite_covariance")
CORE = ("selector", "fusion")
ROOM = [[0, 20], [0, 20]]
AT_ONCE, WAVE = 10, 5  # targets, and the steps for which they stay
STEP = 10**8  # nanoseconds


def megabytes(process):
    return (
        int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
    )


@contextmanager
def running(document, names, *settings):
    """Start nodes. Yields one of our own, a function that spins it, and their sizes in MB."""
    with TemporaryDirectory() as folder, reserve_domain() as domain:
        (path := Path(folder, "soak.yaml")).write_text(yaml.safe_dump(document))
        os.environ.update(node_environment(domain), ROS_DOMAIN_ID=str(domain))
        files = f"energy_file:={folder}/energy.json", f"learnt_file:={folder}/learnt.json"
        settings = (f"scenario:={path}", *files, *settings)
        arguments = ["--ros-args", *(part for setting in settings for part in ("-p", setting))]
        processes = [
            subprocess.Popen([sys.executable, "-m", "sensorsel_ros.programs", name, *arguments])
            for name in names
        ]
        (context := rclpy.Context()).init(domain_id=domain)
        node = rclpy.create_node("soak", context=context)
        (executor := SingleThreadedExecutor(context=context)).add_node(node)

        def until(condition):
            while not condition():
                assert all(process.poll() is None for process in processes), "a node died"
                executor.spin_once(timeout_sec=0.1)

        try:
            yield node, until, lambda: [f"{megabytes(process):.1f}" for process in processes]
        finally:
            for process in processes:
                process.terminate()
                process.wait()


def faults(steps=100_000):
    document = yaml.safe_load(shipped(DEFAULT_SCENARIO).read_text())
    document["faults"] = [{"kind": kind, "probability": 0.002} for kind in FAULTS]
    names, eigenvalues, rows = (*CORE, "sensor_field"), [], []

    def on_state(message):
        fields = cloud_fields(message)
        covariance = fields["covariance"].reshape(fields["mean"].size, -1)
        eigenvalues.append(np.linalg.eigvalsh(covariance)[0])

    with running(document, names, "lockstep:=true", "rate:=max") as (node, until, sizes):
        node.create_subscription(PointCloud2, "target/state", on_state, LOSSLESS)
        for mark in (steps // 10, steps // 2, steps):
            until(lambda mark=mark: len(eigenvalues) >= mark)
            rows.append([f"{mark:,}", *sizes(), f"{min(eigenvalues):.3g}"])
    table("Resident MB", ["Steps", *names, "Least eigenvalue so far"], rows)
    assert min(eigenvalues) > 0


def passing(title, document, total, wave):
    """Let waves of targets pass, on a clock that waits for each estimate.

    `wave(number, places)` gives the message to send in each step, by its topic.
    """
    document |= {"motion": {"dt": STEP / 1e9}, "area": ROOM, "fusion": {"forget_after": 0.5}}
    has_tf, random = bool(find_spec("tf2_msgs")), np.random.default_rng(0)
    seen, stamps, rows, times = set(), [0], [], count(10**12, STEP)

    def on_tracks(message):
        seen.update(texts_of(cloud_fields(message)["target"]))
        stamps[0] = nanoseconds(message.header.stamp)

    settings = "use_sim_time:=true", f"publish_tf:={has_tf}"
    with running(document, CORE, *settings) as (node, until, sizes):
        node.create_subscription(PointCloud2, "targets/tracks", on_tracks, 10)
        clock = node.create_publisher(Clock, "/clock", 10)

        def go_to(now):
            """Show a time within a step until that step's tracks are out."""
            tick = Clock(clock=time_of(now + STEP // 2))
            until(lambda: stamps[0] >= now or clock.publish(tick))

        until(lambda: stamps[0] or clock.publish(Clock(clock=time_of(next(times)))))
        while len(rows) < 4:
            messages = wave(len(seen), random.uniform(1, 19, (AT_ONCE, 2)))
            own = [(node.create_publisher(type(m), name, 10), m) for name, m in messages.items()]
            until(lambda own=own: all(publisher.get_subscription_count() for publisher, _ in own))
            for now in islice(times, WAVE):
                for publisher, message in own:
                    message.header.stamp = time_of(now + STEP)
                    publisher.publish(message)
                go_to(now)
            for publisher, _ in own:
                node.destroy_publisher(publisher)
            if len(seen) >= total * (len(rows) + 1) / 4:
                rows.append([f"{len(seen):,}", *sizes()])
    table(f"Resident MB, {'with' if has_tf else 'without'} publish_tf", [title, *CORE], rows)


def tags(total=2000):
    corners = [[0, 0], [20, 0], [0, 20], [20, 20]]
    sensors = [
        {"id": f"a{n}", "type": "range", "position": place, "noise": 0.01}
        for n, place in enumerate(corners)
    ]

    def wave(first, places):
        ranges = np.linalg.norm(places[:, None] - corners, axis=2)
        return {
            f"sensors/a{anchor}/measurement/tag{first}_{tag}": Range(range=float(metres))
            for (tag, anchor), metres in np.ndenumerate(ranges)
        }

    passing("Names", {"targets": ["tag*"], "sensors": sensors}, total, wave)


def people(total=4000):
    def wave(_, places):
        poses = [Pose(position=Point(x=x, y=y)) for x, y in places.tolist()]
        return {"sensors/cam/measurement": PoseArray(poses=poses)}

    document = {
        "targets": "unlabelled",
        "population": {"count": AT_ONCE, "stay": 1},
        "sensors": [{"id": "cam", "type": "position", "noise": 0.01}],
    }
    passing("Tracks", document, total, wave)


def robots(steps=20_000):
    cart = {"id": "cart*", "odometry": {}, "battery": 10**6, "forget_after": 2}
    document = {
        "motion": {"dt": STEP / 1e9, "q": 0.3},
        "area": ROOM,
        "targets": [cart],
        "population": {"count": 5, "stay": 10},
        "sensors": [{"id": "a", "grid": [3, 3], "area": ROOM, "type": "range", "noise": 0.01}],
        "selection": {"horizon": 3, "links": 4},
    }
    nodes = (*CORE, "sensor_field")
    settings = "use_sim_time:=true", "rate:=4"  # A lockstep does not wait for new robots' topics.
    stamps = set()
    names = set()
    rows = []

    def on_tracks(message):
        stamps.add(nanoseconds(message.header.stamp))
        names.update(texts_of(cloud_fields(message)["target"]))

    with running(document, nodes, *settings) as (node, until, sizes):
        node.create_subscription(PointCloud2, "targets/tracks", on_tracks, 1000)
        for mark in (steps // 4, steps // 2, 3 * steps // 4, steps):
            until(lambda mark=mark: len(stamps) >= mark)
            rows.append([f"{mark:,}", f"{len(names):,}", *sizes()])
    table("Resident MB", ["Steps", "Names", *nodes], rows)


if __name__ == "__main__":
    for soak in (faults, tags, people, robots):
        if sys.argv[1:2] in ([], [soak.__name__]):
            soak(*map(int, sys.argv[2:3]))
