"""Quality and time of every method, and of Stone Soup's managers, on the wide jammer field."""

from common import jammer_field, table, timed

import numpy as np
from stonesoup_peer import manage
from swap_baseline import greedy_then_swaps

from sensorsel_ros import InputError, evaluate, make_problem, parse_scenario, select
from sensorsel_ros.planning.methods import mo
from sensorsel_ros.planning.problem.options import Deadline, Options


def by(method, **options):
    return lambda _, problem: select(problem, method, **options).value


def stone_soup(kind):
    return lambda scenario, problem: evaluate(problem, manage(scenario, problem, kind))


def mo_as_printed(_, problem):
    mask = mo.reweighted(problem, Options(Deadline(), np.random.default_rng(0)), as_printed=True)
    return problem.sign * float(problem.costs(mask))


METHODS = {
    "`auto`": by("auto"),
    "`search`": by("search"),
    "greedy, then swaps": lambda _, problem: greedy_then_swaps(problem),
    "`greedy`": by("greedy"),
    "`sdp`, 100 samples": by("sdp", samples=100),
    "`sdp`, 2000 samples": by("sdp", samples=2000),
    "`liu`": by("liu"),
    "`mo`": by("mo"),
    "`mo`, weights as printed": mo_as_printed,
    "`joshi_boyd`": by("joshi_boyd"),
    "`lp`": by("lp"),
    "Stone Soup, brute force": stone_soup("brute"),
    "Stone Soup, greedy": stone_soup("greedy"),
    "`random`": by("random"),
}
CASES = [  # sensors, count, objective, seeds
    (9, 2, "average", 6),
    (25, 2, "information", 6),
    (25, 2, "average", 6),
    (400, 10, "average", 6),
]


def cell(run, cases, best):
    """Return the mean loss against `auto` and the median time."""
    try:
        values, seconds = np.transpose([timed(run, *case) for case in cases])
    except InputError:
        return "too large"
    return f"{np.mean(np.abs(values / best - 1)):.1%}, {1e3 * np.median(seconds):.0f} ms"


def main():
    columns = []
    for sensors, count, objective, seeds in CASES:
        scenarios = [
            parse_scenario(jammer_field(sensors, count, objective, s)) for s in range(seeds)
        ]
        cases = [(scenario, make_problem(scenario)) for scenario in scenarios]
        plans = [select(problem) for _, problem in cases]
        best = np.array([plan.value for plan in plans])
        gaps = [plan.gap for plan in plans]
        column = [cell(run, cases, best) for run in METHODS.values()]
        columns.append([*column, f"{np.median(gaps):.2%} ({max(gaps):.2%})"])
    header = ["Method", *(f"{n} sensors, {k} a step, `{o}`" for n, k, o, _ in CASES)]
    names = [*METHODS, "Certified gap of `auto`, median (worst)"]
    table("Mean loss against `auto`, and median time", header, zip(names, *columns, strict=True))


if __name__ == "__main__":
    main()
