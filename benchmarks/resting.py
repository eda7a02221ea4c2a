"""A parked asset: how well it is placed, what it costs, and how soon it is followed when it leaves.

Eight anchors range it to 0.1 m, four times a second. It stands for four to five minutes, and then
leaves at 1 m/s in a direction that the seed draws.
"""

from functools import partial

from common import table

import numpy as np
from joblib import Parallel, delayed

from sensorsel_ros import parse_scenario
from sensorsel_ros.loop import Frame, Loop
from sensorsel_ros.model.events import Reading

DT, SEEDS, SETTLED, LEAVING = 0.25, 12, 480, 40  # the last two in steps
ANCHORS = np.array([[x, y, 2.5] for x in (0, 12, 24) for y in (0, 12, 24) if (x, y) != (12, 12)])
SHELF = np.array([11.0, 12.0])
GOALS = {"3 a step": {"count": 3}, **{f"`max_error` {e} m": {"max_error": e} for e in (0.2, 0.5)}}


def frame(step, point, random, awake):
    ranges = np.linalg.norm(ANCHORS - [*point, 0], axis=1) + random.normal(0, 0.1, len(ANCHORS))
    return Frame([Reading(s, round(step * DT * 1e9), (ranges[s],)) for s in awake])


def trial(selection, rest, seed):
    """Return squared error, NEES and activations at rest, then the worst error and the delay."""
    motion = {"model": "damped_velocity", "dt": DT, "q": 0.3, "time_constant": 4, "rest": rest}
    sensors = [
        {"id": f"a{n}", "type": "range", "position": place, "noise": 0.01}
        for n, place in enumerate(ANCHORS.tolist())
    ]
    document = {"motion": motion, "area": [[0, 24]] * 2, "sensors": sensors, "selection": selection}
    loop, random = Loop(parse_scenario(document)), np.random.default_rng(seed)
    start, angle = int(random.integers(960, 1200)), random.uniform(0, 2 * np.pi)
    gone = DT * np.maximum(np.arange(start + LEAVING) - start, 0)
    path, awake = np.outer(gone, [np.cos(angle), np.sin(angle)]) + SHELF, []
    for step, point in enumerate(path, 1):
        loop.step(step, partial(frame, step, point, random))
        awake.append(len(loop.awake))
    offsets, parked = loop.history.positions - path, slice(SETTLED, start)
    nees = np.einsum("ti,tij,tj->t", offsets, np.linalg.inv(loop.history.covariances), offsets)
    errors = np.linalg.norm(offsets, axis=1)
    delay = DT * (1 + np.flatnonzero(np.diff(errors[start:]) < 0)[0])  # until the error first falls
    at_rest = np.mean(errors[parked] ** 2), nees[parked].mean(), np.mean(awake[parked])
    return *at_rest, errors[start:].max(), delay


def row(name, rest):
    square, nees, awake, worst, delay = np.transpose(
        [trial(GOALS[name], rest, seed) for seed in range(SEEDS)]
    )
    parked = f"{square.mean() ** 0.5:.3f} ({nees.mean():.1f})", f"{awake.mean():.2g}"
    leaving = (f"{np.median(one):.1f}, {one.max():.1f}" for one in (worst, delay))
    return [name, rest, *parked, *leaving]


if __name__ == "__main__":
    rows = Parallel(-1)(delayed(row)(name, rest) for name in GOALS for rest in (0, 60))
    header = ["Selection", "`rest`", "RMSE at rest, m (NEES)", "Sensors a step"]
    header += ["Worst error on leaving, m", "Noticed after, s"]
    table("A parked asset; the last two are the median and the most", header, rows)
