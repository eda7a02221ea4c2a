"""What the verbs share: flags, argument types, the result and its tables."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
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
    """A verb's output."""

    data: dict[str, Any]  # printed with `--json`
    text: str  # printed otherwise
    exit_code: int = 0


def number(kind: Callable[[str], Any], low: float, high: float = 1e15) -> Callable[[str], Any]:
    """Return an argument type for an `int` or a `float` from `low` to `high`, both included."""

    def parse(text: str) -> Any:
        with suppress(ValueError):
            value = kind(text)
            if low <= value <= high:
                return value
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"'{text}' is not {noun} from {low:g} to {high:g}")

    return parse


METRES = number(float, 1e-9, 1e9)
SCENARIO_HELP = "the scenario's YAML file, or the name of an example that ships with the package"
_RECORDING_HELP = (
    "a ROS bag (its folder, or one of its files), a table (CSV, JSON, FILE.xlsx[:SHEET]), "
    "or a folder of tables"
)
_TRUTH_HELP = (
    "ground truth: a table, FILE.xlsx:SHEET, a bag, BAG:TOPIC, a topic of the recording, "
    "or /tf:FRAME"
)
_ODOMETRY_HELP = (
    "a robot's odometry: a table of time, x, y, yaw or of time, speed, yaw_rate; a bag, "
    "BAG:TOPIC, or a topic of the recording"
)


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
    with_scenario: bool = True,
    with_time_range: bool = True,
    several: bool = False,
) -> None:
    """Add the argument that names a recording, or `several`, and the flags on how to read it."""
    if several:
        repeats = "give it once for all recordings, or once for each"
        parser.add_argument("recording", type=Path, nargs="+", help=f"each is {_RECORDING_HELP}")
        parser.add_argument("--truth", action="append", help=f"{_TRUTH_HELP}; {repeats}")
        parser.add_argument("--odometry", action="append", help=f"{_ODOMETRY_HELP}; {repeats}")
    else:
        parser.add_argument("recording", type=Path, help=_RECORDING_HELP)
        parser.add_argument("--truth", help=_TRUTH_HELP)
        parser.add_argument("--odometry", help=_ODOMETRY_HELP)
    if with_scenario:
        add_scenario(parser)
        parser.add_argument("--namespace", help="the ROS namespace to read, if the bag has several")
    add_table_flags(parser, TABLE_FLAGS)
    if with_time_range:
        parser.add_argument(
            "--start",
            type=number(float, 0),
            default=0.0,
            metavar="SECONDS",
            help="begin this long after the first reading",
        )
        parser.add_argument(
            "--end",
            type=number(float, 0),
            default=inf,
            metavar="SECONDS",
            help="stop this long after the first reading",
        )


def add_table_flags(parser: argparse.ArgumentParser, flags: Iterable[str]) -> None:
    """Add some of the `TABLE_FLAGS`, which say how to read a table."""
    for flag in flags:
        form, purpose = TABLE_FLAGS[flag]
        name = f"--{flag.replace('_', '-')}"
        parser.add_argument(name, action="append", default=[], metavar=form, help=purpose)


def table_flags(options: argparse.Namespace) -> dict[str, Any]:
    """Return the text of each of the `TABLE_FLAGS`. A repeated flag's are joined by commas."""
    values = {flag: getattr(options, flag, []) for flag in TABLE_FLAGS}
    if len(values["line"]) > 1 or len(values["truth_line"]) > 1:
        raise InputError("--line and --truth-line take one template each; give each once")
    return {flag: ",".join(parts) for flag, parts in values.items()}


def excerpt_of(
    options: argparse.Namespace, path: Path, truth: str | None, odometry: str | None
) -> Excerpt:
    """Return one recording, with whichever flags of `add_recording` the verb has."""
    return Excerpt(
        path=path,
        truth=truth,
        odometry=odometry,
        namespace=getattr(options, "namespace", None),
        start=getattr(options, "start", 0.0),
        end=getattr(options, "end", inf),
        **table_flags(options),
    )


def add_policy(parser: argparse.ArgumentParser, *, with_lifetime: bool = True) -> None:
    """Add the flags that override keys of the scenario's `selection`."""
    group = parser.add_argument_group("selection", "Each overrides the scenario's setting.")
    group.add_argument("--method", help=f"the selection method, one of: {', '.join(METHODS)}")
    group.add_argument("--count", type=number(int, 0), help="sensors awake in each step")
    group.add_argument(
        "--links",
        type=number(int, 1),
        help="the most sensor-target exchanges in a step, on a shared radio channel",
    )
    group.add_argument(
        "--max-error",
        type=METRES,
        metavar="METRES",
        help="wake only the sensors needed to keep the expected position error within this",
    )
    if with_lifetime:
        group.add_argument(
            "--lifetime",
            type=number(float, 1e-3, 1e12),
            metavar="SECONDS",
            help="how long the batteries must last",
        )


def selection_overrides(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keys of `selection` that the command line sets."""
    keys = ("method", "count", "links", "objective", "max_error", "lifetime")
    values = {key: getattr(options, key, None) for key in keys}
    return {key: value for key, value in values.items() if value is not None}


def scenario_of(options: argparse.Namespace) -> Scenario:
    """Load the scenario, with the command line's overrides."""
    return load_scenario(options.scenario).with_selection(**selection_overrides(options))


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lay rows out in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)
