"""The paper's examples 4 to 6, in which a jammer correlates the sensors' noise.

The paper's map of the field is missing, so each example is run on two layouts.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.track import prior_track
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.events import Command
from sensorsel_ros.paper.chart import Chart, Panel
from sensorsel_ros.paper.runner import Runner, example
from sensorsel_ros.planning.methods import sdp
from sensorsel_ros.planning.planner import load_method, select
from sensorsel_ros.planning.problem.build import prior_problem, problem_at
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.options import Deadline, Options
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.simulation.field import SimulatedField
from sensorsel_ros.tracking.estimate import SINGLE

LAYOUTS = ("wide", "square")
POWERS = (1, 3, 6, 10, 12, 15, 20)  # of the jammer, in units of `_POWER_UNIT`
_POWER_UNIT = 1e5
_POWER_LABEL = "jammer power / 1e5"
_OBJECTIVES = ("information", "average")

# Example 6.
_RUN_COUNT = 200  # Monte Carlo runs
_RUNS_PER_JOB = 10  # that share a process, and so their compiled programs
_STEP_COUNT = 20  # in a run
_TRACKED_METHODS: dict[str, dict[str, Any]] = {  # by label, the changes to `selection`
    "search (not in the paper)": {"method": "search"},
    "lp, ignores dependence": {"method": "lp"},
    **{f"sdp, S = {count}": {"method": "sdp", "samples": count} for count in (20, 100, 2000)},
}


def _values_at_power(
    name: str, power: float, sample_counts: list[int], methods: dict[str, str], repeats: int
) -> dict[str, dict[str, float]]:
    """Return, by objective and then by method's label, the value of that method's schedule.

    Besides the `methods`, the semidefinite relaxation is rounded with each number of random
    samples. Its value is a mean over `repeats`.
    """
    problem = prior_problem(example(name, power=power * _POWER_UNIT))
    options = Options(Deadline(), np.random.default_rng(0))
    relaxed = sdp.relaxation(problem, options)
    by_objective = {}
    for objective in _OBJECTIVES:
        problem = replace(problem, objective=objective)
        values = {label: select(problem, method).value for label, method in methods.items()}
        for count in sample_counts:
            masks = [
                sdp.randomise(problem, replace(options, samples=count), relaxed)
                for _ in range(repeats)
            ]
            mean_cost = float(problem.costs(np.array(masks)).mean())
            values[f"sdp, S = {count}"] = problem.sign * mean_cost
        by_objective[objective] = values
    return by_objective


def _power_sweep(
    runner: Runner, number: int, sample_counts: list[int], methods: dict[str, str]
) -> dict[str, list[Panel]]:
    """Run an example at each jammer power, and return, by objective, a panel for each layout."""
    powers = POWERS[::3] if runner.quick else POWERS
    repeats = 2 if runner.quick else 20
    cases = [(layout, power) for layout in LAYOUTS for power in powers]
    jobs = [
        (f"{number}_{layout}", power, sample_counts, methods, repeats) for layout, power in cases
    ]
    results = dict(zip(cases, runner.map(f"example {number}", _values_at_power, jobs), strict=True))

    def panel(objective: str, layout: str) -> Panel:
        rows = [results[layout, power][objective] for power in powers]
        series = {label: [row[label] for row in rows] for label in rows[0]}
        return Panel(powers, series, layout)

    return {
        objective: [panel(objective, layout) for layout in LAYOUTS] for objective in _OBJECTIVES
    }


def _layout_panel(layout: str) -> Panel:
    """Return the map of example 4's sensors and jammer."""
    network = example(f"4_{layout}").network
    points = np.vstack([network.positions, network.sources[0].position])
    is_sensor = np.arange(len(points)) < len(network.positions)
    series = {
        "sensor": np.where(is_sensor, points[:, 1], np.nan),
        "jammer": np.where(is_sensor, np.nan, points[:, 1]),
    }
    return Panel(points[:, 0], series, layout)


def example_4(runner: Runner) -> list[Chart]:
    """Compare the semidefinite method with exhaustive search and with sorting, over one step."""
    methods = {"exhaustive": "exhaustive", "sorting, ignores dependence": "top_k"}
    panels = _power_sweep(runner, 4, [20, 100], methods)
    information = panels["information"]
    error = panels["average"]
    maps = [_layout_panel(layout) for layout in LAYOUTS]
    return [
        Chart(9, "Information in one step", _POWER_LABEL, "information measure", information),
        Chart(10, "Error after one step", _POWER_LABEL, "trace of the covariance", error),
        Chart(14, "The sensor network and the jammer", "x, m", "y, m", maps, "map"),
    ]


def example_5(runner: Runner) -> list[Chart]:
    """Compare the paper's two methods and this package's planner, over five steps on a budget."""
    methods = {"auto (not in the paper)": "auto", "lp, ignores dependence": "lp"}
    panels = _power_sweep(runner, 5, [20, 100, 2000], methods)
    information = panels["information"]
    error = panels["average"]
    error_label = "trace of the average covariance"
    return [
        Chart(11, "Information over five steps", _POWER_LABEL, "weighted information", information),
        Chart(12, "Average error over five steps", _POWER_LABEL, error_label, error),
    ]


def _run_errors(
    scenario: Scenario, seed: int, steps: int, warm_starts: dict[int, dict[str, Any]]
) -> Array:
    """Simulate one run, and return its position errors (steps,).

    As in the paper, each plan is carried out whole, on a fresh budget. `warm_starts` holds the
    solver's memory for each plan's number, so that the same plan of the last run warm-starts it.
    """
    settings = scenario.selection
    period = scenario.motion.period
    field = SimulatedField(scenario, seed, steps)
    loop = Loop(scenario)
    track = prior_track(scenario, field.step * period)
    while (step := field.next_step()) is not None:
        plan_number, step_in_plan = divmod(len(loop.history), settings.horizon)
        if step_in_plan == 0:
            predicted = Bank.of(scenario.network, [track]).predicted(step * period)
            options = Options(
                Deadline(),
                np.random.default_rng([seed, plan_number]),
                settings.samples,
                in_loop=settings.method == "sdp",  # It then compiles its program for reuse.
                memory=warm_starts.setdefault(plan_number, {}),
            )
            detection = scenario.catalogue.detection
            problem = problem_at(scenario, scenario.network, predicted, Ledger(scenario), detection)
            mask = load_method(settings.method)(problem, options).mask
        active = tuple(np.flatnonzero(mask[step_in_plan]).tolist())
        estimate = loop.step(step, field.frame, Command(step, (active,)))
        track = estimate.targets[SINGLE].track
    return loop.history.errors()[0]


def _example_6_job(layout: str, seeds: range, steps: int) -> Array:
    """Return the position errors of every method, (seeds, methods, steps)."""
    scenarios = [
        example(f"6_{layout}").with_selection(**changes) for changes in _TRACKED_METHODS.values()
    ]
    warm_starts: dict[int, dict[str, Any]] = {}
    errors = []
    for seed in seeds:
        errors.append([_run_errors(scenario, seed, steps, warm_starts) for scenario in scenarios])
    return np.array(errors)


def example_6(runner: Runner) -> list[Chart]:
    """Compare tracking errors on common random numbers, with noise that grows with distance."""
    runs = _RUNS_PER_JOB if runner.quick else _RUN_COUNT
    steps = 10 if runner.quick else _STEP_COUNT
    seed_ranges = [range(first, first + _RUNS_PER_JOB) for first in range(0, runs, _RUNS_PER_JOB)]
    jobs = [(layout, seeds, steps) for layout in LAYOUTS for seeds in seed_ranges]
    errors = np.array(runner.map("example 6", _example_6_job, jobs))
    errors = errors.reshape(len(LAYOUTS), runs, len(_TRACKED_METHODS), steps)
    rmse_by_layout = np.sqrt((errors**2).mean(axis=1))
    panels = [
        Panel(np.arange(1, steps + 1), dict(zip(_TRACKED_METHODS, rmse, strict=True)), layout)
        for layout, rmse in zip(LAYOUTS, rmse_by_layout, strict=True)
    ]
    return [Chart(13, f"Tracking error over {runs} runs", "step", "position RMSE, m", panels)]
