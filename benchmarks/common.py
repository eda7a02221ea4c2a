"""What the benchmarks share. Import it first: it sets one BLAS thread, as the programs do."""

import os
import time
from pathlib import Path

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import numpy as np  # noqa: E402

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DRIFT = {"drift": {"variance": 20, "time_constant": 2}}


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


def live_field(sensors, count, **keys):
    """That field at 10 Hz, with a target that stays in it for a while. `keys` are the sensors'."""
    document = jammer_field(sensors, count, dt=0.1)
    document["prior"] = {"mean": [600, -5, 200, 0], "covariance": [10, 1, 10, 1]}
    document["sensors"][0].update(keys)
    return document


def hall(kind, sensors, targets, count, seed=0, dt=0.5, **keys):
    """A hall with a sensor every 10 m or so, which has `keys`, and tags with known starts."""
    random, side = np.random.default_rng(seed), 10 * sensors**0.5
    places = random.uniform(0, side, (sensors, 2)).tolist()
    yaws = random.uniform(-np.pi, np.pi, sensors).tolist()
    starts = random.uniform(0.1 * side, 0.9 * side, (targets, 2)).tolist()
    noise = {"noise": 0.04, "noise_per_square_metre": 1e-3}
    return {
        "motion": {"model": "damped_velocity", "dt": dt, "q": 0.1, "time_constant": 10},
        "area": [[0, side], [0, side]],
        "targets": [
            {"id": f"t{n}", "prior": {"mean": [x, 0, y, 0], "covariance": [1, 0.5, 1, 0.5]}}
            for n, (x, y) in enumerate(starts)
        ],
        "sensors": [
            {"id": f"s{n}", "type": kind, "position": place, "yaw": yaw, **noise, **keys}
            for n, (place, yaw) in enumerate(zip(places, yaws, strict=True))
        ],
        "selection": {"horizon": 3, "count": count, "state_weights": [1, 0, 1, 0]},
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
