"""Nodes on several hosts: network namespaces on a bridge, with no route out."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from queue import Queue
from threading import Thread

import numpy as np
import pytest
from live import PATIENCE, stop
from scenarios import plain, two_halls

from sensorsel_ros.cli.live import reserve_domain

HOSTS = ("selector", "fusion", "sensor_field")
STEP = 10**8


def ip(*arguments, **options):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True, **options)


def until(condition, explain=str):
    """Wait for a condition. If it never holds, fail with what `explain` returns."""
    end = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < end, explain()
        time.sleep(0.05)


@pytest.fixture
def hosts():
    if not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("iproute2 and nftables are needed")
    spaces = {name: f"sensorsel-{os.getpid()}-{name}" for name in ("switch", *HOSTS, "spare")}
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
        # Fast DDS names a host by the addresses of the links that are up when a program starts.
        for space in spaces.values():
            until(lambda space=space: "state UP" in ip("-n", space, "link", "show", "eth0").stdout)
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
            kind, stamp, *values = json.loads(self.lines.get(timeout=PATIENCE))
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


@pytest.mark.long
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
        cut = time.time_ns() // STEP  # The lines that have been read may be far behind.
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


@pytest.fixture
def start_on(hosts, tmp_path):
    """Start a command on a host, in the environment of a freshly sourced ROS."""
    with reserve_domain() as domain, ExitStack() as stack:
        sourced = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "ROS_DOMAIN_ID": str(domain)}

        def all_logs():
            return "\n".join(f"{log.name}:\n{log.read_text()}" for log in tmp_path.glob("*.txt"))

        def start(host, name, *command, **variables):
            path = tmp_path / f"{name}.txt"
            process = subprocess.Popen(
                ["ip", "netns", "exec", hosts[host], *map(str, command)],
                env={**os.environ, **sourced, **variables},
                cwd=tmp_path,
                stdout=stack.enter_context(path.open("w")),
                stderr=subprocess.STDOUT,
            )
            process.log = path.read_text
            process.all_logs = all_logs
            stack.callback(stop, [process])
            return process

        yield start


def until_logged(process, words, times=1):
    until(lambda: process.log().count(words) >= times, process.all_logs)


@pytest.mark.long
def test_a_share_on_another_host_is_cut_off_dies_and_rejoins(hosts, start_on, write):
    scenario, over_the_network = write(two_halls()), {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}

    def node(host, program, *settings):
        command = [sys.executable, "-m", "sensorsel_ros.programs", program, "--ros-args"]
        for setting in (f"scenario:={scenario}", *settings):
            command += ["-r" if setting.startswith("__") else "-p", setting]
        return start_on(host, host, *command, **over_the_network)

    def share(host, number):
        return node(host, "fusion", f"share:={number}/2", f"__node:=fusion_{number}")

    selector, first, second = node("selector", "selector"), share("fusion", 1), share("spare", 2)
    node("sensor_field", "sensor_field", "shares:=2")
    script = Path(__file__).with_name("tags_observer.py")
    observer = start_on("sensor_field", "observer", sys.executable, script, **over_the_network)

    def until_tracked(*names):
        """Wait for ten lists in a row with just these targets, each within 1 m of its truth."""
        lines = f"{' '.join(names)}\n" * 10
        until_logged(observer, f"\n{lines}", observer.log().count(f"\n{lines}") + 1)

    until_tracked("west", "east")
    ip("-n", hosts["spare"], "route", "add", "blackhole", "192.0.2.0/25")
    until_tracked("west")
    until_logged(selector, "no fusion node has 2/2")
    ip("-n", hosts["spare"], "route", "delete", "blackhole", "192.0.2.0/25")
    until_tracked("west", "east")
    second.kill()
    until_tracked("west")
    share("spare", 2)
    until_tracked("west", "east")
    assert (selector.poll(), first.poll()) == (None, None)
    assert "claim" not in selector.log()


USERS_PROFILE = """<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
<participant profile_name="site" is_default_profile="true"><rtps><builtin><initialPeersList>
<locator><udpv4><address>192.0.2.2</address></udpv4></locator>
<locator><udpv4><address>239.255.0.1</address></udpv4></locator>
</initialPeersList></builtin></rtps></participant></profiles>"""


@pytest.mark.parametrize("starter", ["sensorsel sim", "ros2 launch"])
def test_a_static_peer_neither_hears_nor_feeds_a_simulation(start_on, write, tmp_path, starter):
    here, there = HOSTS[:2]  # 192.0.2.1 and 192.0.2.2
    scenario = write(plain())
    if starter == "sensorsel sim":
        sim = (sys.executable, "-m", "sensorsel_ros", "sim", scenario, "--rate=1", "--steps=9999")
        let_out = "--network"
    else:
        pytest.importorskip("launch_ros", reason="launch_ros is not installed")
        file = Path(__file__).parents[2] / "launch" / "sim.launch.py"
        sim = ("ros2", "launch", "--noninteractive", file, f"scenario:={scenario}")
        let_out = "network:=true"
    # Each way in which a user may have pointed Fast DDS at the other host.
    outwards = {"ROS_STATIC_PEERS": "192.0.2.2"}
    for name in ("FASTDDS", "FASTRTPS"):
        (tmp_path / f"DEFAULT_{name}_PROFILES.xml").write_text(USERS_PROFILE)
        outwards[f"{name}_DEFAULT_PROFILES_FILE"] = str(tmp_path / f"DEFAULT_{name}_PROFILES.xml")

    bystander = (sys.executable, Path(__file__).with_name("bystander.py"))
    # Shared memory would go around the network. And Fast DDS may take away the shared memory port
    # of a listener that stalls for seconds, which then stays deaf.
    by_udp = {"SKIP_DEFAULT_XML_FILE": "1", "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}
    local = start_on(here, "local", *bystander, **by_udp)
    remote = start_on(there, "remote", *bystander, "feed", ROS_STATIC_PEERS="192.0.2.1", **by_udp)
    until_logged(local, "ready")
    until_logged(remote, "ready")
    kept = start_on(here, "kept", *sim, **outwards)
    until_logged(local, "heard", 45)  # That takes over 3 s, in which a peer announces itself.
    kept.send_signal(signal.SIGINT)
    kept.wait(60)
    assert ("heard" in remote.log(), "bad_covariance" in kept.log()) == (False, False)
    assert "_DEFAULT_PROFILES_FILE" in kept.log()

    control = start_on(here, "control", *sim, let_out, **outwards)
    until_logged(remote, "heard")
    until_logged(control, "bad_covariance")
