"""Tracking error at equal energy on the default scenario, and the price of ignoring correlation.

`sdp` and `liu` round an iterative solver's answer, which magnifies a change in the last digit. So
other BLAS kernels draw other runs for them, and their means move by about a standard error. To
compare two commits, give both the same OPENBLAS_CORETYPE.
"""

from common import table

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import chi2

from sensorsel_ros import load_scenario, parse_scenario
from sensorsel_ros.loop import Loop
from sensorsel_ros.model.effects.noise_growth import NoiseGrowth
from sensorsel_ros.scenario.shipped import DEFAULT_SCENARIO, shipped
from sensorsel_ros.simulation.field import SimulatedField

METHODS = (
    "auto",
    "sdp",
    "liu",
    "joshi_boyd",
    "lp",
    "greedy",
    "nearest",
    "round_robin",
    "random",
    "all",
)
SEEDS, STEPS, NEES_SEEDS = 10, 100, 200


def history(method, seed, steps):
    truth = load_scenario(shipped(DEFAULT_SCENARIO))
    assumed = _uncorrelated(truth) if method is None else truth.with_selection(method=method)
    loop = Loop(assumed)
    loop.run(SimulatedField(truth, seed, steps))
    return *loop.history.errors(), loop.planning_seconds / steps


def _uncorrelated(scenario):
    """Give each sensor the jammer's variance as its own, and no covariance with the others."""
    document = {
        key: value for key, value in scenario.document.value.items() if key != "interference"
    }
    beta = scenario.network.split[1][:, 0, 0]
    document["sensors"] = [
        {
            "id": s.id,
            "type": s.kind,
            "position": s.position.tolist(),
            "noise": s.noise[0, 0] + b**2,
            "noise_per_metre": s.parameters_of(NoiseGrowth)[0, 0],
        }
        for s, b in zip(scenario.catalogue.sensors, beta, strict=True)
    ]
    return parse_scenario(document)


def main():
    rows = []
    for method in METHODS:
        runs = Parallel(-1)(delayed(history)(method, seed, STEPS) for seed in range(SEEDS))
        errors, nees, seconds = map(np.array, zip(*runs, strict=True))
        rmse = np.sqrt((errors**2).mean(axis=1))
        spread = rmse.std(ddof=1) / SEEDS**0.5
        rows.append(
            [
                f"`{method}`",
                f"{rmse.mean():.2f} ± {spread:.2f}",
                f"{nees.mean():.2f}",
                f"{1e3 * seconds.mean():.1f}",
            ]
        )
    table(f"{SEEDS} seeds of {STEPS} steps", ["Method", "RMSE, m", "NEES", "Planning, ms"], rows)
    low, high = chi2.ppf([0.025, 0.975], 2 * NEES_SEEDS) / NEES_SEEDS
    print(
        f"\nMean NEES at step 30 of {NEES_SEEDS} runs; the 95% interval is {low:.2f} to {high:.2f}"
    )
    for name, method in (("with the correlation", "auto"), ("ignoring it", None)):
        runs = Parallel(-1)(delayed(history)(method, seed, 30) for seed in range(NEES_SEEDS))
        print(f"{name}: {np.mean([run[1][-1] for run in runs]):.2f}")


if __name__ == "__main__":
    main()
