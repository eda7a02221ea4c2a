"""What the verbs share: argument types, results and tables."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.excerpt import TABLE_FLAGS, Excerpt
from sensorsel_ros.scenario.scenario import Scenario, load_scenario
from sensorsel_ros.scenario.selection import METHODS
from sensorsel_ros.scenario.shipped import find_scenario


@dataclass(frozen=True)
class Result:
    """What a verb has to say, for `--json` and for people."""

    data: dict[str, Any]
    text: str
    code: int = 0


def number(kind: Callable[[str], Any], least: float, most: float = 1e15) -> Callable[[str], Any]:
    """Return an argument type for numbers within bounds."""

    def parse(text: str) -> Any:
        try:
            if least <= (value := kind(text)) <= most:
                return value
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"'{text}' is not {noun} from {least:g} to {most:g}")

    return parse


METRES = number(float, 1e-9, 1e9)
SCENARIO_HELP = "the scenario file, or the name of a shipped one"


def _scenario_path(name: str) -> str:
    try:
        return find_scenario(name)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_scenario(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scenario", required=True, type=_scenario_path, help=SCENARIO_HELP)


def add_recording(
    parser: argparse.ArgumentParser,
    *,
    scenario: bool = True,
    excerpt: bool = True,
    several: bool = False,
) -> None:
    kinds = "a bag, a file of one, a table (CSV, JSON, FILE.xlsx[:SHEET]), or a folder of those"
    truth = (
        "ground truth: a table, FILE.xlsx:SHEET, a bag, BAG:TOPIC, a topic of the recording, "
        "or /tf:FRAME"
    )
    odometry = (
        "a robot's odometry: a table of time, x, y, yaw or of time, speed, yaw_rate; a bag, "
        "BAG:TOPIC, or a topic of the recording"
    )
    if several:
        parser.add_argument("recording", type=Path, nargs="+", help=f"each is {kinds}")
        parser.add_argument("--truth", action="append", help=f"{truth}; once, or once for each")
        parser.add_argument("--odometry", action="append", help=f"{odometry}; likewise")
    else:
        parser.add_argument("recording", type=Path, help=kinds)
        parser.add_argument("--truth", help=truth)
        parser.add_argument("--odometry", help=odometry)
    if scenario:
        add_scenario(parser)
        parser.add_argument("--namespace", help="the namespace to read, if the bag has several")
    add_table_flags(parser, TABLE_FLAGS)
    if excerpt:
        parser.add_argument(
            "--start", type=number(float, 0), default=0.0, help="skip this many seconds"
        )
        parser.add_argument(
            "--end", type=number(float, 0), default=inf, help="stop at this many seconds"
        )


def add_table_flags(parser: argparse.ArgumentParser, flags: Iterable[str]) -> None:
    """Add some of the `TABLE_FLAGS`."""
    for flag in flags:
        form, purpose = TABLE_FLAGS[flag]
        name = f"--{flag.replace('_', '-')}"
        parser.add_argument(name, action="append", default=[], metavar=form, help=purpose)


def table_flags(options: argparse.Namespace) -> dict[str, Any]:
    """Return each flag's text. A list that is given in parts is joined."""
    given = {flag: getattr(options, flag, []) for flag in TABLE_FLAGS}
    if len(given["line"]) > 1 or len(given["truth_line"]) > 1:
        raise InputError("--line and --truth-line take one template each; give each once")
    return {flag: ",".join(parts) for flag, parts in given.items()}


def excerpt_of(
    options: argparse.Namespace, path: Path, truth: str | None, odometry: str | None
) -> Excerpt:
    return Excerpt(
        path=path,
        truth=truth,
        odometry=odometry,
        namespace=getattr(options, "namespace", None),
        start=getattr(options, "start", 0.0),
        end=getattr(options, "end", inf),
        **table_flags(options),
    )


def add_policy(parser: argparse.ArgumentParser, *, running: bool = True) -> None:
    parser.add_argument("--method", help=f"one of: {', '.join(METHODS)}")
    parser.add_argument("--count", type=number(int, 0), help="sensors awake in each step")
    parser.add_argument(
        "--links", type=number(int, 1), help="the most exchanges with targets in a step"
    )
    parser.add_argument(
        "--max-error", type=METRES, metavar="M", help="wake as few as keep the error within this"
    )
    if running:
        parser.add_argument(
            "--lifetime",
            type=number(float, 1e-3, 1e12),
            metavar="S",
            help="seconds that batteries must last",
        )


def overrides(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keys of `selection` that the command line sets."""
    keys = ("method", "count", "links", "objective", "max_error", "lifetime")
    given = {key: getattr(options, key, None) for key in keys}
    return {key: value for key, value in given.items() if value is not None}


def scenario_of(options: argparse.Namespace) -> Scenario:
    return load_scenario(options.scenario).with_selection(**overrides(options))


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lay rows out in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)).rstrip() for row in rows
    )
    return "\n".join(lines)
