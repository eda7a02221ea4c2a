"""`sensorsel watch`: serve a live web page of nodes that are running already."""

import argparse
import re

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, number
from sensorsel_ros.common.errors import InputError

_NAMESPACE = re.compile(r"(/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*|/)?", re.ASCII)  # as ROS allows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scenario", help=f"{SCENARIO_HELP} (default: the one that the nodes use)")
    parser.add_argument(
        "--namespace", help="the nodes' ROS namespace (default: the first one heard)"
    )
    parser.add_argument(
        "--host",
        help="the address to listen on (default: 127.0.0.1); 0.0.0.0 lets other machines connect",
    )
    parser.add_argument(
        "--port",
        type=number(int, 0, 65535),
        help="the port to listen on (default: 8650, or any free one if that is in use)",
    )


def run(options: argparse.Namespace) -> Result:
    # These need rclpy, without which --help must still work.
    from sensorsel_ros.ros.base import run as spin
    from sensorsel_ros.ros.watch_node import WatchNode

    if not _NAMESPACE.fullmatch(options.namespace or ""):
        raise InputError("--namespace: is no ROS name; use letters, digits and _, as in /north")
    urls = []

    def make_node() -> WatchNode:
        node = WatchNode(
            options.namespace, scenario=options.scenario, host=options.host, port=options.port
        )
        urls.append(node.server.url)
        return node

    if exit_code := spin(make_node):
        raise SystemExit(exit_code)
    return Result({"url": urls[0]}, f"Stopped serving {urls[0]}")
