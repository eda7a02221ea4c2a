"""100,000 steps through the live nodes, with faults: memory, and a positive definite covariance."""

import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import table

import numpy as np
import rclpy
import yaml
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import PointCloud2

from sensorsel_ros.cli.live import node_environment, own_domain
from sensorsel_ros.messages.cloud import cloud_fields
from sensorsel_ros.ros.qos import LOSSLESS
from sensorsel_ros.scenario.shipped import DEFAULT_SCENARIO, shipped

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
NODES = ("selector", "fusion", "sensor_field")
FAULTS = ("nan", "outlier", "silent", "duplicate", "late", "future_stamp", "indefinite_covariance")


def megabytes(process):
    return (
        int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
    )


def watch(domain, processes):
    context = rclpy.Context()
    context.init(domain_id=domain)
    node, executor = (
        rclpy.create_node("soak", context=context),
        SingleThreadedExecutor(context=context),
    )
    eigenvalues, rows = [], []

    def on_state(message):
        fields = cloud_fields(message)
        eigenvalues.append(
            np.linalg.eigvalsh(fields["covariance"].reshape(fields["mean"].size, -1))[0]
        )
        if len(eigenvalues) in (STEPS // 10, STEPS // 2, STEPS):
            rows.append(
                [
                    f"{len(eigenvalues):,}",
                    *(f"{megabytes(p):.1f}" for p in processes),
                    f"{min(eigenvalues):.3g}",
                ]
            )

    node.create_subscription(PointCloud2, "target/state", on_state, LOSSLESS)
    executor.add_node(node)
    while len(eigenvalues) < STEPS and all(process.poll() is None for process in processes):
        executor.spin_once(timeout_sec=1)
    table("Resident MB", ["Steps", *NODES, "Least eigenvalue so far"], rows)
    assert len(eigenvalues) == STEPS, "a node died"
    assert min(eigenvalues) > 0


def main():
    document = yaml.safe_load(shipped(DEFAULT_SCENARIO).read_text())
    document["faults"] = [{"kind": kind, "probability": 0.002} for kind in FAULTS]
    with TemporaryDirectory() as folder, own_domain() as domain:
        path, environment = Path(folder, "soak.yaml"), node_environment(domain)
        path.write_text(yaml.safe_dump(document))
        os.environ.update(environment)
        settings = (
            f"scenario:={path}",
            "lockstep:=true",
            "rate:=max",
            f"energy_file:={folder}/energy.json",
        )
        arguments = ["--ros-args", *(part for setting in settings for part in ("-p", setting))]
        processes = [
            subprocess.Popen([sys.executable, "-m", "sensorsel_ros.programs", name, *arguments])
            for name in NODES
        ]
        try:
            watch(int(environment["ROS_DOMAIN_ID"]), processes)
        finally:
            for process in processes:
                process.terminate()
                process.wait()


if __name__ == "__main__":
    main()
