"""Seeded rooms of range anchors in which something goes wrong."""

import numpy as np
from closed_loop import Loop

TROUBLES = ("outage", "cold start", "zeros", "frozen", "biased", "everything", "two left")
STEPS, DT, DEVIATION = 300, 0.2, 0.1


def run_room(seed, trouble, method="auto"):
    """Return the loop after its run, and the faults that it should name.

    The path and the readings are made here, with no code of the package. The target walks a
    smooth loop that no motion model knows. At least three honest anchors are left, except with
    `two left`, where the readings cannot tell the target from its mirror image.
    """
    random = np.random.default_rng([seed, TROUBLES.index(trouble)])
    size, total = random.uniform(8, 25, 2), int(random.integers(4, 7))
    total = 4 if trouble == "two left" else total + 2 * (trouble == "everything")
    places = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [0.5, 1], [0, 0.5], [1, 0.5]])
    anchors = size * (places[:total] + random.uniform(-0.05, 0.05, (total, 2)))
    rates, phases = random.uniform(0.3, 1.2, 2) / (0.42 * size), random.uniform(0, 7, 2)
    path = size * (0.5 + 0.42 * np.sin(rates * DT * np.arange(STEPS)[:, None] + phases))
    ranges = np.linalg.norm(path[:, None] - anchors, axis=2)
    ranges += random.normal(0, DEVIATION, ranges.shape)
    (one, two, three), start = random.permutation(total)[:3], int(random.integers(0, 100))
    faults, prior = {}, {"mean": [path[0, 0], 0, path[0, 1], 0], "covariance": 1}
    if trouble in ("zeros", "everything", "two left"):
        dead = [one] if trouble == "zeros" and total == 4 else [one, two]
        ranges[start:, dead] = 0.0
        faults.update({f"a{anchor}": "zero" for anchor in dead})
    if trouble in ("frozen", "everything"):
        ranges[start:, three], faults[f"a{three}"] = ranges[start, three], "stuck"
    if trouble == "biased":
        ranges[start:, one] += random.uniform(1.5, 6)
        faults[f"a{one}"] = "biased"
    if trouble in ("outage", "everything"):
        ranges[start + 20 : start + 20 + int(random.integers(25, 100))] = np.nan
    if trouble in ("cold start", "everything"):
        guess = size * random.uniform(-0.5, 1.5, 2)
        prior = {
            "mean": [guess[0], 0, guess[1], 0],
            "covariance": [10.0 ** random.integers(0, 5), 1] * 2,
        }
    document = {
        "motion": {"dt": DT, "q": 0.5},
        "prior": prior,
        "sensors": [
            {"id": f"a{i}", "type": "range", "position": place, "noise": DEVIATION**2}
            for i, place in enumerate(anchors.tolist())
        ],
        "selection": {"count": 2, "horizon": int(random.integers(1, 4)), "method": method},
    }
    loop = Loop(document)
    for step, (row, place) in enumerate(zip(ranges, path, strict=True), 1000):
        readings = [(f"a{i}", value) for i, value in enumerate(row) if np.isfinite(value)]
        loop.step(step * DT, readings, {"": place})
    return loop, faults
