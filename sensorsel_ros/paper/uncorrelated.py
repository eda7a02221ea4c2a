"""The paper's examples 1 to 3, in which the sensors' noise is independent."""

import numpy as np

from sensorsel_ros.paper.chart import Chart, Panel
from sensorsel_ros.paper.runner import Runner, example
from sensorsel_ros.planning.planner import evaluate, select
from sensorsel_ros.planning.problem.build_joint import make_problem

_RUN_COUNT = 50  # Monte Carlo runs, each with another draw of the sensors' noise
_RUN_LABEL = "Monte Carlo run"
_EXAMPLE_2_STEPS = 3  # the horizon of its scenario


def example_1(runner: Runner) -> list[Chart]:
    """Compare the sorting theorem with two convex methods, timed one at a time in this process."""
    counts = [1, 5, 10, 15, 20]
    labels = {"top_k": "sorting theorem", "joshi_boyd": "Joshi and Boyd", "mo": "Mo et al."}
    repeats = 2 if runner.quick else 5
    traces: dict[str, list[float]] = {label: [] for label in labels.values()}
    seconds: dict[str, list[float]] = {label: [] for label in labels.values()}
    for count in counts:
        problem = make_problem(example("1", count=count))
        for method, label in labels.items():
            plans = [select(problem, method) for _ in range(repeats)]
            traces[label].append(plans[0].value)
            seconds[label].append(min(plan.seconds for plan in plans))
    x_label = "sensors selected"
    trace_panels = [Panel(counts, traces)]
    return [
        Chart(1, "Error after one step", x_label, "trace of the covariance", trace_panels),
        Chart(2, "Time to select", x_label, "seconds", [Panel(counts, seconds)], "log"),
    ]


def _example_2_run(seed: int) -> dict[str, dict[str, float]]:
    """Return, by objective and then by method's label, the value of that method's schedule."""
    problems = {
        objective: make_problem(example("2", seed=seed, objective=objective))
        for objective in ("final", "average", "information")
    }
    last_step_only = make_problem(example("2", seed=seed, weights=[0, 0, 1]))
    schedules = {
        "lp, weights 1/3, 1/3, 1/3": select(problems["information"], "lp").schedule,
        "lp, weights 0, 0, 1": select(last_step_only, "lp").schedule,
    }
    values = {}
    for objective in ("final", "average"):
        problem = problems[objective]
        values[objective] = {"exhaustive": select(problem, "exhaustive").value}
        for label, schedule in schedules.items():
            values[objective][label] = evaluate(problem, schedule)
    # The objective is a mean over the steps, and the paper plots the sum.
    values["information"] = {
        label: _EXAMPLE_2_STEPS * evaluate(problems["information"], schedule)
        for label, schedule in schedules.items()
    }
    return values


def example_2(runner: Runner) -> list[Chart]:
    """Compare the linear program, under two sets of weights, with exhaustive search."""
    run_count = 10 if runner.quick else _RUN_COUNT
    runs = np.arange(1, run_count + 1)
    results = runner.map("example 2", _example_2_run, [(int(run),) for run in runs])

    def chart(number: int, title: str, y_label: str, objective: str) -> Chart:
        labels = results[0][objective]
        series = {label: [result[objective][label] for result in results] for label in labels}
        return Chart(number, title, _RUN_LABEL, y_label, [Panel(runs, series)])

    return [
        chart(3, "Final error", "trace of the final covariance", "final"),
        chart(4, "Average error", "trace of the average covariance", "average"),
        chart(5, "Information used", "sum of the information measures", "information"),
    ]


def _example_3_run(seed: int, count: int) -> tuple[float, float]:
    """Return the linear program's upper bound, and its schedule's value, which is a lower one."""
    plan = select(make_problem(example("3", seed=seed, count=count)), "lp")
    assert plan.bound is not None
    return plan.bound, plan.value


def example_3(runner: Runner) -> list[Chart]:
    """Measure the linear program's optimality gap on 400 sensors."""
    run_count = 5 if runner.quick else _RUN_COUNT
    runs = np.arange(1, run_count + 1)
    counts = np.arange(10, 101, 30 if runner.quick else 10)
    jobs = [(int(run), int(count)) for count in counts for run in runs]
    results = np.array(runner.map("example 3", _example_3_run, jobs))
    upper, lower = results.T.reshape(2, len(counts), run_count)
    gaps = np.round(upper - lower, 10)  # Beyond that it is only rounding error.

    bounds = Panel(runs, {"upper bound": upper[0], "lower bound": lower[0]})
    first_gaps = Panel(runs, {"gap": gaps[0]})
    mean_gaps = Panel(counts, {"gap": gaps.mean(axis=1)})
    gap_label = "upper less lower bound"
    return [
        Chart(6, "Bounds, with 10 sensors a step", _RUN_LABEL, "weighted information", [bounds]),
        Chart(7, "Gap, with 10 sensors a step", _RUN_LABEL, gap_label, [first_gaps]),
        Chart(8, "Mean gap", "sensors selected", gap_label, [mean_gaps]),
    ]
