"""What the benchmarks share. Import it first: it sets one BLAS thread, as the programs do."""

import os
import time
from pathlib import Path

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import numpy as np  # noqa: E402

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def jammer_field(sensors, count, objective="average", seed=0, dt=1.0):
    """The wide jammer field. The seed draws the layout and the target; even seeds use a grid."""
    random = np.random.default_rng(seed)
    side = round(sensors**0.5)
    on_grid = seed % 2 == 0 and side * side == sensors
    layout = {"grid": [side, side]} if on_grid else {"random": sensors, "seed": seed}
    start = [600, -20, 200, 0]
    if seed:
        start = [random.uniform(100, 600), -20, random.uniform(0, 400), random.uniform(-10, 10)]
    return {
        "motion": {"model": "constant_velocity", "dt": dt, "q": 1},
        "prior": {"mean": start, "covariance": 10},
        "sensors": [
            {
                **layout,
                "area": [[0, 600], [-100, 500]],
                "type": "position",
                "noise": 10,
                "noise_per_metre": 0.05,
            }
        ],
        "interference": [{"position": [550, 200], "power": 1.5e6}],
        "selection": {"horizon": 5, "count": count, "budget": 2, "objective": objective},
    }


def timed(function, *arguments, **keywords):
    """Return a call's result and its seconds."""
    began = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, time.perf_counter() - began


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
