"""`auto` and the split `sdp` against the paper's single cone: 25 sensors, `information`."""

from itertools import combinations

from common import jammer_field, table, timed

import numpy as np
from plain_sdp import plain_relaxation
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint, milp

from sensorsel_ros import make_problem, parse_scenario, select
from sensorsel_ros.planning.methods import sdp
from sensorsel_ros.planning.problem.options import Deadline, Options

SEEDS, PLAIN_SEEDS = 40, 2


def optimum_over_pairs(problem):
    """A plain integer program with a variable per step and pair."""
    pairs, gains = list(map(list, combinations(range(25), 2))), []
    for step in range(5):
        for pair in pairs:
            rows, shared = (
                np.vstack(problem.jacobians[step, pair]),
                np.vstack(problem.shared[step, pair]),
            )
            noise = block_diag(*problem.noise[step, pair]) + shared @ shared.T
            gains.append(np.trace(rows.T @ np.linalg.solve(noise, rows)) / 5)
    uses = np.tile([[sensor in pair for pair in pairs] for sensor in range(25)], 5).astype(float)
    rules = [
        LinearConstraint(np.kron(np.eye(5), np.ones(len(pairs))), 1, 1),
        LinearConstraint(uses, 0, 2),
    ]
    return (
        -milp(
            -1e4 * np.array(gains), integrality=1, constraints=rules, options={"mip_rel_gap": 0}
        ).fun
        / 1e4
    )


def main():
    problems = [
        make_problem(parse_scenario(jammer_field(25, 2, "information", s))) for s in range(SEEDS)
    ]
    plans = [select(problem) for problem in problems]
    shares = [
        plan.value / optimum_over_pairs(problem)
        for plan, problem in zip(plans, problems, strict=True)
    ]
    seconds = [plan.seconds for plan in plans]
    print(f"Over {SEEDS} seeds auto reaches at least {min(shares):.4%} of the optimum,")
    print(f"in {1e3 * np.median(seconds):.0f} ms (worst {1e3 * max(seconds):.0f} ms).")
    rows = []
    for seed, problem in enumerate(problems[:PLAIN_SEEDS]):
        value, plain = timed(plain_relaxation, problem)
        split, quick = timed(sdp.relaxation, problem, Options(Deadline(), np.random.default_rng(0)))
        ratios = (
            f"{plain / quick:.0f}",
            f"{abs(split.value / value - 1):.3%}",
            f"{plain / seconds[seed]:.0f}",
        )
        rows.append([seed, f"{plain:.1f}", f"{quick:.2f}", *ratios])
    header = [
        "Seed",
        "Single cone, s",
        "Split, s",
        "Times faster",
        "Values differ by",
        "`auto`, times faster",
    ]
    table("The relaxation", header, rows)


if __name__ == "__main__":
    main()
