"""`sensorsel watch`."""

import argparse
import re

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, number
from sensorsel_ros.common.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scenario", help=f"{SCENARIO_HELP}; by default the nodes' own")
    parser.add_argument("--namespace", help="the nodes' namespace; by default the first one heard")
    parser.add_argument(
        "--host", help="the address to listen on (127.0.0.1); 0.0.0.0 lets other machines look"
    )
    parser.add_argument(
        "--port", type=number(int, 0, 65535), help="by default 8650, or any that is free"
    )


def run(options: argparse.Namespace) -> Result:
    from sensorsel_ros.ros.base import run as spin
    from sensorsel_ros.ros.watch_node import WatchNode

    if not re.fullmatch(r"(/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*|/)?", options.namespace or "", re.ASCII):
        raise InputError("--namespace: is no ROS name; use letters, digits and _, as in /north")
    urls = []

    def make() -> WatchNode:
        given = {name: getattr(options, name) for name in ("scenario", "host", "port")}
        node = WatchNode(options.namespace, **given)
        urls.append(node.server.url)
        return node

    if code := spin(make):
        raise SystemExit(code)
    return Result({"url": urls[0]}, f"Stopped serving {urls[0]}")
