"""The three nodes on three hosts: network namespaces on a bridge, with no route out."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from queue import Queue
from threading import Thread

import numpy as np
import pytest
from scenarios import plain

HOSTS = ("selector", "fusion", "sensor_field")
STEP = 10**8


def ip(*arguments, **options):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True, **options)


@pytest.fixture
def hosts():
    if not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("iproute2 and nftables are needed")
    spaces = {name: f"sensorsel-{os.getpid()}-{name}" for name in ("switch", *HOSTS)}
    with ExitStack() as stack:
        for space in spaces.values():
            try:
                ip("netns", "add", space)
            except subprocess.CalledProcessError:
                pytest.skip("making network namespaces needs more rights")
            stack.callback(ip, "netns", "delete", space)
        switch = ("-n", spaces.pop("switch"))
        ip(*switch, "link", "add", "hub", "up", "type", "bridge", "mcast_snooping", "0")
        for number, space in enumerate(spaces.values(), 1):
            ip(
                *switch,
                "link",
                "add",
                f"port{number}",
                "type",
                "veth",
                "peer",
                "name",
                "eth0",
                "netns",
                space,
            )
            ip(*switch, "link", "set", f"port{number}", "master", "hub", "up")
            ip("-n", space, "address", "add", f"192.0.2.{number}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", space, "link", "set", device, "up")
            ip("-n", space, "route", "add", "224.0.0.0/4", "dev", "eth0")
        yield spaces


def lose(space, percent):
    """Drop a share of the packets that reach a host from the others."""
    chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
    rule = f"iifname eth0 {chance} counter drop"
    chain = f"chain input {{\ntype filter hook input priority 0;\n{rule}\n}}"
    rules = f"flush ruleset\ntable ip loss {{\n{chain}\n}}\n"
    ip("netns", "exec", space, "nft", "-f", "-", input=rules)


class Watch:
    """What observers on the field's and on fusion's host have heard."""

    def __init__(self):
        self.lines, self.truth, self.estimate = Queue(), {}, {}

    def follow(self, process):
        Thread(
            target=lambda: [self.lines.put(line) for line in process.stdout], daemon=True
        ).start()

    def until(self, condition):
        for _ in range(4000):
            if condition():
                return
            kind, stamp, *values = json.loads(self.lines.get(timeout=90))
            getattr(self, kind)[stamp // STEP] = np.array(values)
        pytest.fail("the condition never held")

    def is_tracking(self, since):
        steps = sorted(step for step in self.truth.keys() & self.estimate.keys() if step > since)[
            -30:
        ]
        errors = [np.linalg.norm((self.truth[step] - self.estimate[step])[:2]) for step in steps]
        return (
            len(steps) == 30
            and max(errors) < 1.5
            and max(self.estimate[step][2] for step in steps) < 0.5
        )


def test_tracking_survives_packet_loss_and_a_partition(hosts, write, tmp_path):
    environment = {
        **os.environ,
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
        "ROS_LOCALHOST_ONLY": "0",
        "ROS_DOMAIN_ID": "9",
        "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",  # Shared memory would go around the network.
    }
    scenario, watch, nodes = write(plain(5, horizon=5, budget=3)), Watch(), {}
    with ExitStack() as stack:

        def start(host, *command, **options):
            process = subprocess.Popen(
                ["ip", "netns", "exec", hosts[host], sys.executable, *command],
                env=environment,
                **options,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        for host in HOSTS:
            lose(hosts[host], 20)
            nodes[host] = start(
                host,
                "-m",
                "sensorsel_ros.programs",
                host,
                "--ros-args",
                "-p",
                f"scenario:={scenario}",
            )
        for host in ("fusion", "sensor_field"):
            watch.follow(
                start(
                    host, Path(__file__).with_name("observer.py"), stdout=subprocess.PIPE, text=True
                )
            )
        watch.until(lambda: watch.is_tracking(0))
        assert (
            "packets 0 "
            not in ip("netns", "exec", hosts["fusion"], "nft", "list", "ruleset").stdout
        )
        for space in hosts.values():
            lose(space, 100)
        cut = max(watch.truth)
        watch.until(lambda: max(watch.estimate) >= cut + 51)
        assert watch.estimate[max(watch.estimate)][2] > 10  # It knows that it is coasting.
        for space in hosts.values():
            lose(space, 20)
        watch.until(lambda: watch.is_tracking(cut + 51))
        assert all(node.poll() is None for node in nodes.values())
        (saved,) = (tmp_path / "ros_home" / "sensorsel").glob("*.json")
        recent = json.loads(saved.read_text())["recent"]
        windows = [
            [name for on in recent[start : start + 5] for name in on]
            for start in range(len(recent))
        ]
        assert max(names.count(name) for names in windows for name in names) == 3
