"""`search` against greedy-then-swaps on big fields, and how time and memory grow."""

import resource
from multiprocessing import get_context

from common import jammer_field, table, timed

import numpy as np
from swap_baseline import greedy_then_swaps

from sensorsel_ros import make_problem, parse_scenario, select

CASES = [  # sensors, count, the target's path, seeds
    (400, 10, "anywhere", 50),
    (400, 10, "past the jammer", 50),
    (1000, 20, "past the jammer", 4),
    (10_000, 20, "anywhere", 2),
]


def problem_of(sensors, count, path, seed):
    """A path that is drawn seldom comes near the jammer, where plans are hardest."""
    document = jammer_field(sensors, count, seed=2 * seed + 1)
    if path == "past the jammer":
        document["prior"] = jammer_field(sensors, count)["prior"]
    return make_problem(parse_scenario(document))


def peak_megabytes(sensors, count, path):
    select(problem_of(sensors, count, path, 0))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        memory = [pool.apply(peak_megabytes, case[:3]) for case in CASES]
    rows = []
    for (sensors, count, path, seeds), megabytes in zip(CASES, memory, strict=True):
        results = []
        for seed in range(seeds):
            problem = problem_of(sensors, count, path, seed)
            search, auto = select(problem, "search"), select(problem)
            value, seconds = timed(greedy_then_swaps, problem)
            results.append(
                [
                    search.seconds,
                    seconds / search.seconds,
                    value / search.value - 1,
                    auto.seconds,
                    auto.gap,
                ]
            )
        seconds, ratio, worse, auto_seconds, gap = np.transpose(results)
        rows.append(
            [
                f"{sensors:,}, {count}, {path} ({seeds})",
                f"{1e3 * np.median(seconds):.0f} ({1e3 * seconds.max():.0f})",
                f"{np.median(ratio):.0f} ({np.quantile(ratio, 0.1):.0f})",
                f"{np.median(worse):.3%} ({worse.min():.4%})",
                f"{1e3 * np.median(auto_seconds):.0f}",
                f"{np.median(gap):.2%} ({gap.max():.2%})",
                f"{megabytes:.0f}",
            ]
        )
    header = [
        "Sensors, count, path (seeds)",
        "`search`, ms",
        "Times faster than swaps (nine in ten)",
        "Swaps are worse by",
        "`auto`, ms",
        "Certified gap",
        "Peak MB",
    ]
    table("Median (worst)", header, rows)


if __name__ == "__main__":
    main()
