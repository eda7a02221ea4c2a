"""Start the node executables as processes of their own, watch them, and leave none behind."""

import argparse
import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from sensorsel_ros.analysis.verdict import explanation
from sensorsel_ros.cli.common import Result, aligned, number, overrides
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.numbers import figure
from sensorsel_ros.metrics.summary import named_faults
from sensorsel_ros.programs import NO_ROS, PARENT
from sensorsel_ros.ros.environment import (
    check_log_folder,
    isolation_warning,
    on_this_machine,
    stop_signals,
)
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.selector import check_plannable
from sensorsel_ros.tracking.shares import all_shares, fusion_name, read_total

_GRACE = 30.0  # seconds for a node to finish its files
_SHORT_GRACE = 5.0  # for one without files; a killed node leaves DDS's shared memory behind
_PATIENCE = 600.0  # seconds; we watch the other nodes, so a slow start is no reason to go without


def add_live(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--network",
        action="store_true",
        help="let the nodes reach other hosts, as the ROS environment says; real sensors will obey",
    )
    parser.add_argument(
        "--rate",
        type=lambda text: text if text == "max" else number(float, 1e-3, 1e4)(text),
        metavar="X|max",
        help="a multiple of real time, or max (the default) for a repeatable run at full speed",
    )
    parser.add_argument(
        "--watch", action="store_true", help="show it on a live page, by default in real time"
    )
    parser.add_argument(
        "--shares",
        type=number(int, 1),
        default=1,
        metavar="N",
        help="fusion nodes among which labelled targets are shared out (1)",
    )


def rate_of(options: argparse.Namespace) -> float | str:
    return options.rate or (1.0 if options.watch else "max")


@contextmanager
def own_domain() -> Iterator[int]:
    """Reserve a ROS domain that no other run of this package on this machine is using."""
    for domain in random.sample(range(20, 101), 81):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as lock:
            try:  # The last port of the domain's block, which DDS reaches only with 120 nodes.
                lock.bind(("127.0.0.1", 7400 + 250 * domain + 249))
            except OSError:
                continue
            yield domain
            return
    raise InputError("every ROS domain is taken; set ROS_DOMAIN_ID")


def node_environment(domain: int, *, network: bool = False) -> dict[str, str]:
    """Use a domain of our own unless one is set, and stay on this machine unless told not to."""
    environment = {"ROS_DOMAIN_ID": str(domain), **os.environ}
    if not network:
        environment = on_this_machine(environment)
    environment.setdefault("RCUTILS_CONSOLE_OUTPUT_FORMAT", "{name}: {message}")
    return environment


def run_nodes(
    scenario: Scenario,
    options: argparse.Namespace,
    source: str,
    settings: Mapping[str, Any],
    *,
    sim_time: bool,
) -> Result:
    """Run selector, fusion and a source of readings until that ends, and return its figures."""
    shares = all_shares(read_total(Entry(options.shares, "", "--shares"), scenario))
    if find_spec("rclpy") is None:
        check_plannable(scenario)  # Otherwise the selector node does.
        raise InputError(NO_ROS)
    check_log_folder()
    if not options.network and (warning := isolation_warning(os.environ)):
        print(f"sensorsel: warning: {warning}", file=sys.stderr)
    with TemporaryDirectory(prefix="sensorsel-") as folder, own_domain() as domain:
        summary, parameters = Path(folder, "summary.json"), Path(folder, "parameters.yaml")
        is_lockstep = rate_of(options) == "max"
        common = {
            "scenario": scenario.source,
            "lockstep": is_lockstep,
            "use_sim_time": sim_time and not is_lockstep,
        }
        own = {
            "scenario": scenario.source,
            "rate": rate_of(options),
            "summary": str(summary),
            "progress": True,
            "patience": _PATIENCE,
            "shares": len(shares),
            **settings,
        }
        nodes = {
            **({"watch": {"scenario": scenario.source}} if options.watch else {}),
            "selector": {**common, **overrides(options), "energy_file": "none"},
            **{
                fusion_name(one): {**common, "learnt_file": "none", "share": str(one)}
                for one in shares
            },
            source: {key: value for key, value in own.items() if value is not None},
        }
        document = {name: {"ros__parameters": values} for name, values in nodes.items()}
        parameters.write_text(
            yaml.dump(document, Dumper=_Quoting, allow_unicode=True), encoding="utf-8"
        )
        environment = node_environment(domain, network=options.network)
        if not is_lockstep:
            print(f"Running in ROS_DOMAIN_ID={environment['ROS_DOMAIN_ID']}.", file=sys.stderr)
        programs = {name: name for name in nodes} | {fusion_name(one): "fusion" for one in shares}
        code = _supervise(programs, parameters, environment)
        if code not in (0, 130) or not summary.exists():
            raise SystemExit(code or 1)
        figures = json.loads(summary.read_text(encoding="utf-8"))
    return Result(figures, _described(figures, scenario, is_lockstep), code)


class _Quoting(yaml.SafeDumper):
    """Quotes every string, or ROS would read a path such as 1e3 as a number."""


_Quoting.add_representer(
    str, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, style='"')
)


def _supervise(programs: dict[str, str], parameters: Path, environment: Mapping[str, str]) -> int:
    """Run each named node's program.

    Returns the exit code: the last node's, 130 if interrupted, or that of a node that failed.
    """
    *_, last = programs
    stops: list[int] = []
    handlers = {
        kind: signal.signal(kind, lambda received, _: stops.append(received))
        for kind in stop_signals()
    }
    processes: dict[str, subprocess.Popen[bytes]] = {}
    try:
        for name, own in programs.items():
            program = [sys.executable, "-m", "sensorsel_ros.programs", own]
            processes[name] = subprocess.Popen(
                [*program, "--ros-args", "-r", f"__node:={name}", "--params-file", str(parameters)],
                env={**environment, PARENT: str(os.getpid())},
                stdin=subprocess.DEVNULL,
                stdout=2,  # Our stdout is for the result alone.
                start_new_session=True,
            )
        while not stops:
            for name, process in processes.items():
                if (code := process.poll()) is not None:
                    if code == 2 or (code == 0 and name == last):
                        return code
                    print(f"sensorsel: the {name} node ended early (code {code})", file=sys.stderr)
                    return 1
            time.sleep(0.05)
        return 130
    finally:
        for process in processes.values():
            process.terminate()
        for name, process in reversed(processes.items()):
            try:
                process.wait(_GRACE if name == last else _SHORT_GRACE)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        for kind, handler in handlers.items():
            signal.signal(kind, handler)


def _described(figures: dict[str, Any], scenario: Scenario, is_lockstep: bool) -> str:
    steps, activations = figures["steps"], figures["activations"]
    total, busiest = sum(activations.values()), max(activations, key=activations.get)
    shown = {key: figure(value) for key, value in figures.items() if not isinstance(value, dict)}
    share = total / (steps * len(activations))
    rows = [
        ["steps", str(steps)],
        ["error", "no ground truth" if figures["rmse"] is None else f"RMSE {shown['rmse']} m"],
        ["consistency", f"NEES {shown['nees']}, NIS {shown['nis']}"],
        ["energy", f"{total} activations, {share:.1%} of all on"],
        ["busiest", f"{busiest}, {activations[busiest]} activations"],
    ]
    if figures.get("gospa") is not None:
        rows[1][1] = f"GOSPA {shown['gospa']} m, and RMSE {shown['rmse']} m"
        rows.insert(2, ["numbers", f"{figures['swaps']} swaps"])
    if targets := figures.get("targets"):
        rows.insert(
            2, ["by target", listing(f"{n} {figure(t['rmse'])} m" for n, t in targets.items())]
        )
    if exchanges := figures.get("exchanges"):
        used = sum(exchanges.values())
        rows.append(["channel", f"{used} slots, {figure(used / steps)} a step"])
    if figures["faults"]:
        rows.append(["faulty", named_faults(figures["faults"])])
    if not is_lockstep:
        latency = f"{shown['latency_ms_median']} ms (99%: {shown['latency_ms_p99']} ms)"
        lapses = f"{figures['missed_steps']} missed steps, {figures['fallbacks']} fallbacks"
        rows.append(["timing", f"{lapses}; {latency} to a command"])
    return f"{aligned(rows)}\n{explanation(scenario)}"
