"""`sensorsel plan`: solve one selection problem, from the scenario's prior."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict

from sensorsel_ros.cli.common import SCENARIO_HELP, Result, add_policy, aligned, number, scenario_of
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.numbers import short
from sensorsel_ros.planning.planner import Plan, select
from sensorsel_ros.planning.problem.build_joint import make_problem
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import MAX_SAMPLES, OBJECTIVES

_OPTIMAL_GAP = 1e-9  # A smaller gap between the value and its bound is only rounding.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help=SCENARIO_HELP)
    add_policy(parser, with_lifetime=False)
    parser.add_argument(
        "--objective", help=f"what the plan optimises, one of: {', '.join(OBJECTIVES)}"
    )
    parser.add_argument(
        "--time-limit",
        type=number(float, 1e-6),
        metavar="SECONDS",
        help="the time allowed for planning",
    )
    parser.add_argument(
        "--seed",
        type=number(int, 0),
        help="the seed of randomised methods (default: the scenario's)",
    )
    parser.add_argument(
        "--samples",
        type=number(int, 1, MAX_SAMPLES),
        help="random roundings that the methods sdp and liu try",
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

    rows = _schedule_rows(plan)
    if plan.errors:
        rows.append(["errors", _describe_errors(plan.errors, scenario, is_held=bool(plan.holds))])
    rows += [
        [plan.objective, f"{plan.value:.6g}"],
        ["bound", _describe_bound(plan)],
        ["time", f"{short(plan.seconds)} s by {plan.method}"],
    ]
    data = asdict(plan)
    if not plan.links:
        del data["links"]
    data["gap"] = plan.gap
    return Result(data, aligned(rows))


def _schedule_rows(plan: Plan) -> list[list[str]]:
    """Return a row for each step, with its sensors or, on a shared channel, its exchanges."""
    rows = []
    for step, sensors in enumerate(plan.schedule):
        if step < len(plan.links):
            text = ", ".join(
                f"{sensor} to {target}" if sensor else f"{target} sends"
                for sensor, target in plan.links[step]
            )
        else:
            text = " ".join(sensors)
        rows.append([f"step {step + 1}", text or "-"])
    return rows


def _describe_errors(errors: Sequence[float], scenario: Scenario, *, is_held: bool) -> str:
    metres = " ".join(short(error) for error in errors)
    limit = "max_error" if scenario.targets else f"max_error {scenario.selection.max_error:g} m"
    if is_held:
        return f"{metres} m: {limit} holds"
    return f"{metres} m: {limit} is not held; this is the best found within the other limits"


def _describe_bound(plan: Plan) -> str:
    if plan.bound is None or plan.gap is None:
        return "none from this method"
    if plan.gap < _OPTIMAL_GAP:
        gap = "proven optimal"
    elif plan.objective == "logdet":  # Its gap is a difference, and the others' a share.
        gap = f"gap {short(plan.gap)}"
    else:
        gap = f"gap {plan.gap:.2%}"
    return f"{plan.bound:.6g} ({gap})"
