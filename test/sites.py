"""A hall whose sensors err as no tape measure shows. The readings use no code of the package."""

import numpy as np
from closed_loop import Loop

DT, HEIGHT = 0.25, 1.0
PLACES = np.array([[0, 0], [16, 0], [16, 12], [0, 12], [8, 0], [16, 6], [8, 12], [0, 6.0]])
PLACES = np.column_stack([PLACES, np.full(8, 2.5)])
DEVIATIONS = {"range": 0.1, "bearing": 0.02, "rssi": 3.0}


def site(kind="range", sensors=8, **keys):
    """The scenario as its owner would write it."""
    own = {"type": kind, "noise": DEVIATIONS[kind] ** 2}
    own |= {"reference": -50, "exponent": 2} if kind == "rssi" else {}
    motion = {"model": "damped_velocity", "dt": DT, "q": 0.3, "time_constant": 4, "height": HEIGHT}
    return {
        "motion": motion,
        "area": [[0, 16], [0, 12]],
        "sensors": [
            {"id": f"a{n}", "position": place, **own}
            for n, place in enumerate(PLACES[:sensors].tolist())
        ],
        "selection": {"count": 3, "horizon": 1},
        **keys,
    }


def tour(steps, phase=0.0, reach=1.0):
    """A smooth path (steps, 2) through the hall, at walking pace."""
    times = DT * np.arange(steps)[:, None]
    return [8, 6] + reach * np.array([6, 4.5]) * np.sin(times * [0.16, 0.23] + [phase, 1 + phase])


def measured(path, kind="range", places=PLACES, bias=0.0, scale=1.0, noise=1.0, seed=0):
    """Every sensor's value in every step, (steps, sensors)."""
    apart = np.column_stack([path, np.full(len(path), HEIGHT)])[:, None] - places
    distances = np.linalg.norm(apart, axis=2)
    ideal = {
        "range": scale * distances,
        "bearing": np.arctan2(apart[..., 1], apart[..., 0]),
        "rssi": -50 - 20 * scale * np.log10(distances),
    }[kind]
    errors = np.random.default_rng(seed).normal(0, noise * DEVIATIONS[kind], ideal.shape)
    return ideal + bias + errors


def run(document, values, paths):
    """Run the closed loop on values and paths by target. Returns it, and the ids that it blamed."""
    loop = Loop(document)
    for row in range(len(next(iter(paths.values())))):
        readings = [
            (sensor, value, name)
            for name, table in values.items()
            for sensor, value in zip(loop.history.sensor_ids, table[row], strict=False)
        ]
        truth = {name: path[row] for name, path in paths.items()}
        loop.step((1000 + row) * DT, readings, truth)
    return loop, set(loop.history.faults)


def write_log(folder, values, paths=None, name="log"):
    """Write values by target as a table, and paths as its truth. Returns both files."""
    is_named = any(values)
    rows = ["time,sensor,value" + ",target" * is_named]
    for target, own in values.items():
        rows += [
            f"{100 + DT * row},a{sensor},{value:.4f}" + f",{target}" * is_named
            for (row, sensor), value in np.ndenumerate(own)
        ]
    truth = ["time,x,y" + ",target" * is_named]
    for target, path in (paths or {}).items():
        truth += [
            f"{100 + DT * row},{x},{y}" + f",{target}" * is_named
            for row, (x, y) in enumerate(path)
            if np.isfinite(x)
        ]
    files = folder / f"{name}.csv", folder / f"{name}_truth.csv"
    for file, lines in zip(files, (rows, truth), strict=True):
        file.write_text("\n".join([*lines, ""]), encoding="utf-8")
    return files
