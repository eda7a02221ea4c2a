"""`sensorsel analyze`."""

import argparse
from collections.abc import Callable
from pathlib import Path

from sensorsel_ros.analysis import tables
from sensorsel_ros.analysis.compare import compare
from sensorsel_ros.analysis.policies import Question
from sensorsel_ros.analysis.verdict import explanation, verdict_of
from sensorsel_ros.cli.common import METRES, Result, add_recording, aligned, excerpt_of, number
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.scenario.scenario import load_scenario


def _list_of(parse: Callable[[str], float]) -> Callable[[str], list[float]]:
    return lambda text: [parse(part) for part in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument(
        "--method",
        type=lambda text: [name.strip().lower() for name in text.split(",") if name.strip()],
        default=[],
        metavar="A,B",
        help="methods to compare; recorded repeats the commands in the bag of a live run",
    )
    parser.add_argument(
        "--count",
        type=_list_of(number(int, 0)),
        default=[],
        metavar="K,L",
        help="numbers of sensors a step to try",
    )
    parser.add_argument(
        "--links",
        type=_list_of(number(int, 1)),
        default=[],
        metavar="K,L",
        help="numbers of exchanges with targets a step to try",
    )
    parser.add_argument(
        "--max-error",
        type=_list_of(METRES),
        default=[],
        metavar="A,B",
        help="limits on the error to try, in metres, beside the fixed counts",
    )
    parser.add_argument(
        "--whole", action="store_true", help="play all of a long log, and not stretches of it"
    )
    parser.add_argument("--report", type=Path, metavar="HTML", help="write a report")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write a row per run")
    parser.add_argument(
        "--steps-csv", type=Path, metavar="FILE", help="write a row per run and step"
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
    wants_every_step = options.whole or options.steps_csv or (options.method and not options.report)
    comparison = compare(
        scenario, excerpt, question, may_sample=not wants_every_step, progress=True
    )
    if options.csv:
        tables.write_summary(comparison, options.csv)
    if options.steps_csv:
        tables.write_steps(comparison, options.steps_csv)
    if options.report:
        from sensorsel_ros.analysis.report import write_report

        write_report(comparison, options.report)
    lines = [
        *verdict_of(comparison).text,
        "",
        *map(aligned, tables.for_people(comparison)),
        f"{comparison.runs[0].summary.steps} steps. {explanation(scenario)}",
        *[""] * bool(comparison.notes or comparison.descriptions),
        *comparison.notes,
        *comparison.descriptions,
    ]
    return Result(tables.as_json(comparison), "\n".join(lines))
