"""`sensorsel paper`: run the paper's examples, and draw their figures."""

import argparse
from pathlib import Path

from sensorsel_ros.cli.common import Result, number
from sensorsel_ros.paper import correlated, uncorrelated
from sensorsel_ros.paper.chart import files_of
from sensorsel_ros.paper.runner import Runner
from sensorsel_ros.recording.outputs import check_outputs

_EXAMPLES = {  # by number: each one's function, and the numbers of its figures in the paper
    1: (uncorrelated.example_1, (1, 2)),
    2: (uncorrelated.example_2, (3, 4, 5)),
    3: (uncorrelated.example_3, (6, 7, 8)),
    4: (correlated.example_4, (9, 10, 14)),
    5: (correlated.example_5, (11, 12)),
    6: (correlated.example_6, (13,)),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "example",
        nargs="?",
        type=number(int, 1, 6),
        help="the number of an example in the paper, 1 to 6 (default: all)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="a folder for the figures and their CSV files",
    )
    parser.add_argument("--quick", action="store_true", help="fewer runs and fewer points")
    parser.add_argument(
        "--jobs",
        type=number(int, 1, 1024),
        help="the number of processes (default: one per core, if memory allows)",
    )
    parser.add_argument("--force", action="store_true", help="replace existing figures")


def run(options: argparse.Namespace) -> Result:
    chosen = [_EXAMPLES[options.example]] if options.example else list(_EXAMPLES.values())
    options.out.mkdir(parents=True, exist_ok=True)
    figure_numbers = [figure for _, figures in chosen for figure in figures]
    outputs = [path for figure in figure_numbers for path in files_of(options.out, figure)]
    check_outputs(outputs, force=options.force)

    runner = Runner(options.quick, options.jobs)
    lines = []
    files = []
    for experiment, _ in chosen:
        for chart in experiment(runner):
            paths = chart.write(options.out)
            files += [str(path) for path in paths]
            lines.append(f"{paths[0]}  {chart.title}")
    lines.append("Each has its numbers in a CSV beside it.")
    return Result({"files": files}, "\n".join(lines))
