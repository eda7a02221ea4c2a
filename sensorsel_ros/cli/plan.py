"""`sensorsel plan`."""

import argparse
from dataclasses import asdict

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, add_policy, aligned, number, scenario_of
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.numbers import short
from sensorsel_ros.planning.planner import select
from sensorsel_ros.planning.problem.build_joint import make_problem
from sensorsel_ros.scenario.selection import MAX_SAMPLES, OBJECTIVES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help=SCENARIO_HELP)
    add_policy(parser, running=False)
    parser.add_argument("--objective", help=f"one of: {', '.join(OBJECTIVES)}")
    parser.add_argument(
        "--time-limit", type=number(float, 1e-6), metavar="S", help="seconds to plan in"
    )
    parser.add_argument("--seed", type=number(int, 0), help="seed of randomised methods")
    parser.add_argument(
        "--samples", type=number(int, 1, MAX_SAMPLES), help="randomisations of sdp and liu"
    )


def run(options: argparse.Namespace) -> Result:
    scenario = scenario_of(options)
    try:
        plan = select(
            make_problem(scenario),
            scenario.selection.method,
            time_limit=options.time_limit,
            seed=scenario.selection.seed if options.seed is None else options.seed,
            samples=options.samples,
        )
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
    rows = [[f"step {n}", " ".join(ids) or "-"] for n, ids in enumerate(plan.schedule, 1)]
    for row, slots in zip(rows, plan.links, strict=False):
        named = (f"{sensor} to {name}" if sensor else f"{name} sends" for sensor, name in slots)
        row[1] = ", ".join(named) or "-"
    if plan.errors:
        limit = "max_error" if scenario.targets else f"max_error {scenario.selection.max_error:g} m"
        fate = (
            "holds" if plan.holds else "is not held; this is the best found within the other limits"
        )
        rows.append(["errors", f"{' '.join(f'{short(e)}' for e in plan.errors)} m: {limit} {fate}"])
    bound = "none from this method"
    if plan.bound is not None and plan.gap is not None:
        gap = f"gap {short(plan.gap)}" if plan.objective == "logdet" else f"gap {plan.gap:.2%}"
        bound = f"{plan.bound:.6g} ({'proven optimal' if plan.gap < 1e-9 else gap})"
    rows += [
        [plan.objective, f"{plan.value:.6g}"],
        ["bound", bound],
        ["time", f"{short(plan.seconds)} s by {plan.method}"],
    ]
    data = {key: value for key, value in asdict(plan).items() if key != "links" or plan.links}
    return Result({**data, "gap": plan.gap}, aligned(rows))
