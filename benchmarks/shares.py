"""The CPU time of each node in a step of 100 tags, with fusion in 1, 2 and 4 shares.

Arguments are other numbers of shares. RATE=1 runs on the wall clock, and not in lockstep.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from common import hall, table

import rclpy
import yaml
from rclpy.executors import SingleThreadedExecutor
from trajectory_msgs.msg import JointTrajectory

from sensorsel_ros.cli.live import node_environment, reserve_domain

STEPS, RATE = int(os.environ.get("STEPS", 400)), os.environ.get("RATE", "max")
MARGIN = 30  # steps left out at each end, which hold start-up and the summary
HALL = hall("range", 400, 100, 20, dt=0.1, max_range=20)


def cpu_seconds(parent):
    """Return the CPU time so far of each node that a process started, over all its threads."""
    found = {}
    for child in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
        name = Path(f"/proc/{child}/cmdline").read_text().partition("__node:=")[2].split("\0")[0]
        times = Path(f"/proc/{child}/stat").read_text().rpartition(")")[2].split()[11:13]
        found[name] = sum(map(int, times)) / os.sysconf("SC_CLK_TCK")
    return found


def measured(path, shares, domain):
    """Return each node's milliseconds a step, and the run's figures."""
    context, steps, samples = rclpy.Context(), [], []
    context.init(args=[], domain_id=domain)
    probe, executor = (
        rclpy.create_node("probe", context=context),
        SingleThreadedExecutor(context=context),
    )
    command = ["sim", path, "--rate", RATE, "--steps", STEPS, "--shares", shares, "--json"]
    program = [sys.executable, "-m", "sensorsel_ros", *map(str, command)]
    with subprocess.Popen(program, env=node_environment(domain), stdout=subprocess.PIPE) as run:

        def on_plan(plan):
            steps.append(round(10 * (plan.header.stamp.sec + plan.header.stamp.nanosec / 1e9)))
            if len(samples) < 2 and steps[-1] - steps[0] >= (MARGIN, STEPS - MARGIN)[len(samples)]:
                samples.append((steps[-1], cpu_seconds(run.pid)))

        probe.create_subscription(JointTrajectory, "activation", on_plan, 10)
        executor.add_node(probe)
        while len(samples) < 2 and run.poll() is None:
            executor.spin_once(timeout_sec=0.1)
        figures = json.load(run.stdout)
    context.shutdown()
    (first, before), (last, after) = samples
    return {name: 1e3 * (after[name] - before[name]) / (last - first) for name in after}, figures


def row(path, shares):
    with reserve_domain() as domain:
        times, figures = measured(path, shares, domain)
    fusing = [time for name, time in times.items() if name.startswith("fusion")]
    own = (max(fusing), sum(fusing), times["selector"], times["sensor_field"])
    lapses = figures["missed_steps"] + figures["fallbacks"]
    return [shares, *(f"{time:.1f}" for time in own), lapses, f"{figures['rmse']:.6f}"]


def main():
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.pop("ROS_DOMAIN_ID", None)
    header = ["Shares", "Busiest share", "All shares", "Selector", "Simulator"]
    with TemporaryDirectory() as folder:
        path = Path(folder, "hall.yaml")
        path.write_text(yaml.safe_dump(HALL))
        rows = [row(path, int(shares)) for shares in sys.argv[1:] or (1, 2, 4)]
    title = f"{STEPS} steps at rate {RATE}; ms of CPU a step"
    table(title, [*header, "Missed or fallen back", "RMSE, m"], rows)


if __name__ == "__main__":
    main()
