"""What `sim` and `replay` share: start the nodes as processes, supervise them, and stop them."""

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
from typing import Any, NamedTuple

import yaml

from sensorsel_ros.analysis.verdict import explain_metrics
from sensorsel_ros.cli.common import Result, aligned, number, selection_overrides
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.common.numbers import format_number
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

# Seconds for a node to stop before it is killed, which leaves DDS's shared memory behind.
_SOURCE_STOP_SECONDS = 30.0  # The source of readings may have a bag and a report to finish.
_NODE_STOP_SECONDS = 5.0
# How long the source waits for the other nodes. This process notices if one dies, so a slow start
# is no reason to go on without it.
_PATIENCE_SECONDS = 600.0
_POLL_SECONDS = 0.05  # between looks at whether a node has ended

_EXIT_BAD_INPUT = 2  # The node has then printed the reason itself.
_EXIT_INTERRUPTED = 130  # as a shell reports SIGINT

_DOMAINS = range(20, 101)  # clear of the low ids that people choose, and of Linux's ephemeral ports
_DDS_FIRST_PORT = 7400  # In the RTPS standard, each domain has a block of ports from here on.
_DDS_PORTS_PER_DOMAIN = 250


def add_live(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a verb that runs nodes."""
    parser.add_argument(
        "--network",
        action="store_true",
        help="let the nodes reach other hosts, as the ROS environment says; real sensors on the "
        "network will then obey their commands",
    )
    parser.add_argument(
        "--rate",
        type=_parse_rate,
        metavar="X|max",
        help="the speed as a multiple of real time, or max for a repeatable run at full speed "
        "(default: max, or 1 with --watch)",
    )
    parser.add_argument("--watch", action="store_true", help="show the run on a live web page")
    parser.add_argument(
        "--shares",
        type=number(int, 1),
        default=1,
        metavar="N",
        help="split labelled targets among this many fusion nodes (default: 1)",
    )


def _parse_rate(text: str) -> Any:
    return text if text == "max" else number(float, 1e-3, 1e4)(text)


def rate_of(options: argparse.Namespace) -> float | str:
    default = 1.0 if options.watch else "max"
    return options.rate or default


@contextmanager
def reserve_domain() -> Iterator[int]:
    """Reserve a ROS domain that no other run of this package on this machine is using."""
    for domain in random.sample(_DOMAINS, len(_DOMAINS)):
        # The lock is the last port of the domain's block, which DDS reaches only with 120 nodes.
        port = _DDS_FIRST_PORT + _DDS_PORTS_PER_DOMAIN * (domain + 1) - 1
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as lock:
            try:
                lock.bind(("127.0.0.1", port))
            except OSError:
                continue
            yield domain
            return
    raise InputError("every ROS domain is taken; set ROS_DOMAIN_ID")


def node_environment(domain: int, *, network: bool = False) -> dict[str, str]:
    """Return the nodes' environment. It has `domain`, unless ROS_DOMAIN_ID is set already.

    Without `network`, it keeps DDS on this machine.
    """
    environment = {"ROS_DOMAIN_ID": str(domain), **os.environ}
    if not network:
        environment = on_this_machine(environment)
    environment.setdefault("RCUTILS_CONSOLE_OUTPUT_FORMAT", "{name}: {message}")
    return environment


def run_nodes(
    scenario: Scenario,
    options: argparse.Namespace,
    source: str,
    source_settings: Mapping[str, Any],
    *,
    sim_time: bool,
) -> Result:
    """Run selector, fusion and a source of readings until that ends, and return its summary.

    `source` names the source's program, and `source_settings` are its further ROS parameters.
    `sim_time` says that the source publishes /clock.
    """
    shares = all_shares(read_total(Entry(options.shares, "", "--shares"), scenario))
    if find_spec("rclpy") is None:
        check_plannable(scenario)  # With ROS, the selector node does this.
        raise InputError(NO_ROS)
    check_log_folder()
    if not options.network and (warning := isolation_warning(os.environ)):
        print(f"sensorsel: warning: {warning}", file=sys.stderr)

    is_lockstep = rate_of(options) == "max"
    common = {
        "scenario": scenario.source,
        "lockstep": is_lockstep,
        "use_sim_time": sim_time and not is_lockstep,
    }
    nodes = []
    if options.watch:
        nodes.append(_Node("watch", "watch", {"scenario": scenario.source}))
    selector_parameters = {**common, **selection_overrides(options), "energy_file": "none"}
    nodes.append(_Node("selector", "selector", selector_parameters))
    for share in shares:
        fusion_parameters = {**common, "learnt_file": "none", "share": str(share)}
        nodes.append(_Node(fusion_name(share), "fusion", fusion_parameters))

    with TemporaryDirectory(prefix="sensorsel-") as folder, reserve_domain() as domain:
        summary_file = Path(folder, "summary.json")
        source_parameters = {
            "scenario": scenario.source,
            "rate": rate_of(options),
            "summary": str(summary_file),
            "progress": True,
            "patience": _PATIENCE_SECONDS,
            "shares": len(shares),
            **{key: value for key, value in source_settings.items() if value is not None},
        }
        nodes.append(_Node(source, source, source_parameters))
        parameter_file = Path(folder, "parameters.yaml")
        _write_parameters(nodes, parameter_file)
        environment = node_environment(domain, network=options.network)
        if not is_lockstep:
            print(f"Running in ROS_DOMAIN_ID={environment['ROS_DOMAIN_ID']}.", file=sys.stderr)
        exit_code = _supervise(nodes, parameter_file, environment)
        if exit_code not in (0, _EXIT_INTERRUPTED) or not summary_file.exists():
            raise SystemExit(exit_code or 1)
        summary = json.loads(summary_file.read_text(encoding="utf-8"))
    return Result(summary, _summary_text(summary, scenario, is_lockstep=is_lockstep), exit_code)


class _Node(NamedTuple):
    name: str
    program: str
    parameters: dict[str, Any]


class _QuotingDumper(yaml.SafeDumper):
    """Quotes every string, or ROS would read a path such as 1e3 as a number."""


_QuotingDumper.add_representer(
    str, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, style='"')
)


def _write_parameters(nodes: list[_Node], path: Path) -> None:
    document = {node.name: {"ros__parameters": node.parameters} for node in nodes}
    text = yaml.dump(document, Dumper=_QuotingDumper, allow_unicode=True)
    path.write_text(text, encoding="utf-8")


def _supervise(nodes: list[_Node], parameter_file: Path, environment: Mapping[str, str]) -> int:
    """Run the nodes until one ends or a signal comes, and then stop them all.

    The last node is the source of readings. Returns 0 if that ended normally, 2 if a node refused
    its input, 130 after a signal, and 1 if a node ended for any other reason.
    """
    source = nodes[-1].name
    received_signals: list[int] = []
    previous_handlers = {
        kind: signal.signal(kind, lambda received, _: received_signals.append(received))
        for kind in stop_signals()
    }
    processes: dict[str, subprocess.Popen[bytes]] = {}
    try:
        for node in nodes:
            processes[node.name] = _start(node, parameter_file, environment)
        while not received_signals:
            for name, process in processes.items():
                code = process.poll()
                if code is None:
                    continue
                if code == _EXIT_BAD_INPUT or (code == 0 and name == source):
                    return code
                print(f"sensorsel: the {name} node ended early (code {code})", file=sys.stderr)
                return 1
            time.sleep(_POLL_SECONDS)
        return _EXIT_INTERRUPTED
    finally:
        for process in processes.values():
            process.terminate()
        for name, process in reversed(processes.items()):
            try:
                process.wait(_SOURCE_STOP_SECONDS if name == source else _NODE_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        for kind, handler in previous_handlers.items():
            signal.signal(kind, handler)


def _start(
    node: _Node, parameter_file: Path, environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "sensorsel_ros.programs", node.program]
    command += ["--ros-args", "-r", f"__node:={node.name}", "--params-file", str(parameter_file)]
    return subprocess.Popen(
        command,
        env={**environment, PARENT: str(os.getpid())},
        stdin=subprocess.DEVNULL,
        stdout=2,  # to stderr, as stdout is for the result alone
        start_new_session=True,  # Ctrl-C then reaches only this process, which stops the nodes.
    )


def _summary_text(summary: dict[str, Any], scenario: Scenario, *, is_lockstep: bool) -> str:
    """Format the summary that the source of readings wrote."""
    steps = summary["steps"]
    is_unlabelled = summary.get("gospa") is not None
    rmse = format_number(summary["rmse"])
    if is_unlabelled:
        error = f"GOSPA {format_number(summary['gospa'])} m, and RMSE {rmse} m"
    elif summary["rmse"] is None:
        error = "no ground truth"
    else:
        error = f"RMSE {rmse} m"
    rows = [["steps", str(steps)], ["error", error]]
    if targets := summary.get("targets"):
        errors = [f"{name} {format_number(metrics['rmse'])} m" for name, metrics in targets.items()]
        rows.append(["by target", listing(errors)])
    if is_unlabelled:
        rows.append(["numbers", f"{summary['swaps']} swaps"])

    activations = summary["activations"]
    total = sum(activations.values())
    duty_cycle = total / (steps * len(activations))
    busiest = max(activations, key=activations.get)
    rows += [
        [
            "consistency",
            f"NEES {format_number(summary['nees'])}, NIS {format_number(summary['nis'])}",
        ],
        ["energy", f"{total} activations, {duty_cycle:.1%} of all on"],
        ["busiest", f"{busiest}, {activations[busiest]} activations"],
    ]
    if exchanges := summary.get("exchanges"):
        slots = sum(exchanges.values())
        rows.append(["channel", f"{slots} slots, {format_number(slots / steps)} a step"])
    if summary["faults"]:
        rows.append(["faulty", named_faults(summary["faults"])])
    if not is_lockstep:
        lapses = f"{summary['missed_steps']} missed steps, {summary['fallbacks']} fallbacks"
        median = format_number(summary["latency_ms_median"])
        p99 = format_number(summary["latency_ms_p99"])
        rows.append(["timing", f"{lapses}; {median} ms (99%: {p99} ms) to a command"])
    return f"{aligned(rows)}\n{explain_metrics(scenario)}"
