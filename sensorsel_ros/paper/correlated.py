"""Examples 4 to 6: a jammer. The paper's map of the field is missing, so two layouts are run."""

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
POWERS = (1, 3, 6, 10, 12, 15, 20)  # times 1e5
_POWER = "jammer power / 1e5"
_RUNS, _RUNS_A_JOB = 200, 10
_STEPS = 20


def _at_power(
    name: str, power: float, samples: list[int], others: dict[str, str], repeats: int
) -> list[dict[str, float]]:
    """Return each method's information, then its average error. `sdp` is a mean over repeats."""
    problem = prior_problem(example(name, power=power * 1e5))
    options = Options(Deadline(), np.random.default_rng(0))
    relaxed, rows = sdp.relaxation(problem, options), []
    for objective in ("information", "average"):
        problem = replace(problem, objective=objective)
        row = {label: select(problem, method).value for label, method in others.items()}
        for count in samples:
            masks = [
                sdp.randomise(problem, replace(options, samples=count), relaxed)
                for _ in range(repeats)
            ]
            row[f"sdp, S = {count}"] = problem.sign * float(problem.costs(np.array(masks)).mean())
        rows.append(row)
    return rows


def _sweep(
    runner: Runner, number: int, samples: list[int], others: dict[str, str]
) -> list[list[Panel]]:
    powers = POWERS[::3] if runner.quick else POWERS
    repeats = 2 if runner.quick else 20
    jobs = [
        (f"{number}_{layout}", power, samples, others, repeats)
        for layout in LAYOUTS
        for power in powers
    ]
    results = runner.map(f"example {number}", _at_power, jobs)

    def panel(objective: int, place: int) -> Panel:
        rows = [result[objective] for result in results[place * len(powers) :][: len(powers)]]
        return Panel(
            powers, {label: [row[label] for row in rows] for label in rows[0]}, LAYOUTS[place]
        )

    return [[panel(objective, place) for place in range(len(LAYOUTS))] for objective in (0, 1)]


def example_4(runner: Runner) -> list[Chart]:
    """One step: the semidefinite method against exhaustive search and against sorting."""
    others = {"exhaustive": "exhaustive", "sorting, ignores dependence": "top_k"}
    information, error = _sweep(runner, 4, [20, 100], others)
    maps = []
    for layout in LAYOUTS:
        network = example(f"4_{layout}").network
        points = np.vstack([network.positions, network.sources[0].position])
        is_sensor = np.arange(len(points)) < len(network.positions)
        series = {
            "sensor": np.where(is_sensor, points[:, 1], np.nan),
            "jammer": np.where(is_sensor, np.nan, points[:, 1]),
        }
        maps.append(Panel(points[:, 0], series, layout))
    return [
        Chart(9, "Information in one step", _POWER, "information measure", information),
        Chart(10, "Error after one step", _POWER, "trace of the covariance", error),
        Chart(14, "The sensor network and the jammer", "x, m", "y, m", maps, "map"),
    ]


def example_5(runner: Runner) -> list[Chart]:
    """Five steps under a budget, with this package's own planner beside the paper's two."""
    others = {"auto (not in the paper)": "auto", "lp, ignores dependence": "lp"}
    information, error = _sweep(runner, 5, [20, 100, 2000], others)
    return [
        Chart(11, "Information over five steps", _POWER, "weighted information", information),
        Chart(
            12, "Average error over five steps", _POWER, "trace of the average covariance", error
        ),
    ]


def _track(scenario: Scenario, seed: int, steps: int, memories: dict[int, dict[str, Any]]) -> Array:
    """Return one run's errors. As in the paper, a plan is carried out whole, on a fresh budget."""
    settings, period = scenario.selection, scenario.motion.period
    field, loop = SimulatedField(scenario, seed, steps), Loop(scenario)
    track = prior_track(scenario, field.step * period)
    while (step := field.next_step()) is not None:
        block, place = divmod(len(loop.history), settings.horizon)
        if not place:
            first = Bank.of(scenario.network, [track]).predicted(step * period)
            options = Options(
                Deadline(),
                np.random.default_rng([seed, block]),
                settings.samples,
                in_loop=settings.method == "sdp",  # The same block of the last run warm-starts it.
                memory=memories.setdefault(block, {}),
            )
            detection = scenario.catalogue.detection
            problem = problem_at(scenario, scenario.network, first, Ledger(scenario), detection)
            mask = load_method(settings.method)(problem, options).mask
        active = tuple(np.flatnonzero(mask[place]).tolist())
        track = loop.step(step, field.frame, Command(step, (active,))).targets[SINGLE].track
    return loop.history.errors()[0]


_TRACKED: dict[str, dict[str, Any]] = {
    "search (not in the paper)": {"method": "search"},
    "lp, ignores dependence": {"method": "lp"},
    **{f"sdp, S = {count}": {"method": "sdp", "samples": count} for count in (20, 100, 2000)},
}


def _tracks(layout: str, seeds: range, steps: int) -> Array:
    memories: dict[int, dict[str, Any]] = {}
    scenarios = [example(f"6_{layout}").with_selection(**changes) for changes in _TRACKED.values()]
    return np.array([[_track(one, seed, steps, memories) for one in scenarios] for seed in seeds])


def example_6(runner: Runner) -> list[Chart]:
    """Tracking error, with noise that grows with distance. Methods share their random numbers."""
    runs, steps = (_RUNS_A_JOB, 10) if runner.quick else (_RUNS, _STEPS)
    seeds = [range(first, first + _RUNS_A_JOB) for first in range(0, runs, _RUNS_A_JOB)]
    jobs = [(layout, part, steps) for layout in LAYOUTS for part in seeds]
    errors = np.array(runner.map("example 6", _tracks, jobs)).reshape(len(LAYOUTS), runs, -1, steps)
    panels = [
        Panel(np.arange(1, steps + 1), dict(zip(_TRACKED, rmse, strict=True)), layout)
        for layout, rmse in zip(LAYOUTS, np.sqrt((errors**2).mean(axis=1)), strict=True)
    ]
    return [Chart(13, f"Tracking error over {runs} runs", "step", "position RMSE, m", panels)]
