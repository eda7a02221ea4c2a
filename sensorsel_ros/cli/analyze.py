"""`sensorsel analyze`: compare selection methods and rates on a recording."""

import argparse
from collections.abc import Callable
from pathlib import Path

from sensorsel_ros.analysis import tables
from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.analysis.policies import Question
from sensorsel_ros.analysis.verdict import explain_metrics, verdict_of
from sensorsel_ros.cli.common import METRES, Result, add_recording, aligned, excerpt_of, number
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.scenario import load_scenario
from sensorsel_ros.scenario.selection import METHODS


def _list_of(parse: Callable[[str], float]) -> Callable[[str], list[float]]:
    """Return an argument type for a list of numbers, separated by commas."""
    return lambda text: [parse(part) for part in text.split(",")]


def _method_names(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",") if name.strip()]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument(
        "--method",
        type=_method_names,
        default=[],
        metavar="A,B",
        help=f"selection methods to compare, of: {', '.join(METHODS)}; or recorded, which repeats "
        "the commands in the bag of a live run (default: the scenario's, beside the baselines)",
    )
    parser.add_argument(
        "--count",
        type=_list_of(number(int, 0)),
        default=[],
        metavar="K,L",
        help="numbers of sensors awake per step to try; if none of this, --method, --links and "
        "--max-error is given, it searches for the fewest needed",
    )
    parser.add_argument(
        "--links",
        type=_list_of(number(int, 1)),
        default=[],
        metavar="K,L",
        help="numbers of sensor-target exchanges per step to try, on a shared radio channel",
    )
    parser.add_argument(
        "--max-error",
        type=_list_of(METRES),
        default=[],
        metavar="A,B",
        help="limits on the position error to try, in metres; each wakes only the sensors it needs",
    )
    parser.add_argument(
        "--whole",
        action="store_true",
        help="play all of a long recording, and not only evenly spread segments of it",
    )
    parser.add_argument(
        "--report", type=Path, metavar="HTML", help="write an HTML report, with charts and a map"
    )
    parser.add_argument(
        "--csv", type=Path, metavar="FILE", help="write a CSV file with a row per run"
    )
    parser.add_argument(
        "--steps-csv",
        type=Path,
        metavar="FILE",
        help="write a CSV file with a row per run and step",
    )
    parser.add_argument("--force", action="store_true", help="replace existing output files")


def run(options: argparse.Namespace) -> Result:
    scenario = load_scenario(options.scenario)
    check_outputs(
        [options.report, options.csv, options.steps_csv],
        [options.scenario, options.recording, options.truth, options.odometry],
        force=options.force,
    )
    excerpt = excerpt_of(options, options.recording, options.truth, options.odometry)
    question = Question(options.method, options.count, options.max_error, options.links)
    wants_only_the_runs = options.method and not options.report  # Those take a single pass.
    wants_every_step = options.whole or options.steps_csv or wants_only_the_runs
    comparison = compare(
        scenario, excerpt, question, may_sample=not wants_every_step, progress=True
    )
    if options.csv:
        tables.write_summary(comparison, options.csv)
    if options.steps_csv:
        tables.write_steps(comparison, options.steps_csv)
    if options.report:
        from sensorsel_ros.analysis.report import write_report  # Matplotlib is slow to load.

        write_report(comparison, options.report)
    lines = [
        *verdict_of(comparison).text,
        "",
        *map(aligned, tables.display_tables(comparison)),
        f"{comparison.runs[0].summary.steps} steps. {explain_metrics(scenario)}",
    ]
    if remarks := [*comparison.notes, *comparison.descriptions]:
        lines += ["", *remarks]
    return Result(tables.as_json(comparison), "\n".join(lines))
