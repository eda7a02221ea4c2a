"""Simulated halls. Their paths and readings are made here, with no code of the package."""

from dataclasses import dataclass

import numpy as np

from scoreboard.cases import Document
from sensorsel_ros import Recording

DT = 0.25
STEPS = 240
SIZE = np.array([16.0, 12.0])  # metres
TAG_HEIGHT = 1.0
AROUND = np.array([[0, 0], [16, 0], [16, 12], [0, 12], [8, 0], [8, 12], [16, 6], [0, 6.0]])
"""Places along the walls: the corners first."""

_DEVIATIONS = {"range": 0.1, "bearing": 0.02, "rssi": 3.0}  # metres, radians and decibels
_REFERENCE, _EXPONENT = -50.0, 2.0  # of the path loss


@dataclass
class Hall:
    """A site with one walk through it. A trouble changes it before it is tracked."""

    document: Document
    path: np.ndarray  # (T, dims)
    values: np.ndarray  # (T, L), by step and sensor; NaN is no reading
    faulty: frozenset[str] = frozenset()
    unscored: slice | None = None
    """Steps in which no filter could know better. Their errors would hide how well it recovers."""

    def recording(self) -> Recording:
        times = 100 + DT * np.arange(len(self.path))
        ids = [sensor["id"] for sensor in self.document["sensors"]]
        readings = {"time": times, **dict(zip(ids, self.values.T, strict=True))}
        scored = self.path.copy()
        if self.unscored:
            scored[self.unscored] = np.nan
        truth = {"time": times, **dict(zip("xyz", scored.T, strict=False))}
        return Recording(readings, truth)

    def start_at(self, position: np.ndarray, variance: float) -> None:
        """Give the scenario a prior, no area to rule anything out, and 10 s to find the target."""
        x, y = position.tolist()
        self.document["prior"] = {"mean": [x, 0, y, 0], "covariance": [variance, 1, variance, 1]}
        self.document.pop("area", None)
        self.unscored = slice(0, round(10 / DT))


def tour(random: np.random.Generator, steps: int = STEPS) -> np.ndarray:
    """Return a smooth path (steps, 2) through the hall at walking pace, which no model knows."""
    times = DT * np.arange(steps)[:, None]
    phases = random.uniform(0, 2 * np.pi, 2)
    return SIZE * (0.5 + 0.38 * np.sin(times * [0.16, 0.23] + phases))


def hall(
    random: np.random.Generator,
    places: np.ndarray = AROUND[:6],
    *,
    kind: str = "range",
    path: np.ndarray | None = None,
    count: int = 2,
) -> Hall:
    """Return a hall whose scenario is right. Sensors without a z hang at 2.5 m."""
    path = tour(random) if path is None else path
    if places.shape[1] == 2:
        places = np.column_stack([places, np.full(len(places), 2.5)])
    points = path if path.shape[1] == 3 else np.column_stack([path, np.full(len(path), TAG_HEIGHT)])
    offsets = points[:, None] - places  # (T, L, 3)
    distances = np.linalg.norm(offsets, axis=2)
    ideal = {
        "range": distances,
        "bearing": np.arctan2(offsets[..., 1], offsets[..., 0]),
        "rssi": _REFERENCE - 10 * _EXPONENT * np.log10(distances),
    }[kind]

    shared = {"type": kind, "noise": _DEVIATIONS[kind] ** 2}
    if kind == "rssi":
        shared |= {"reference": _REFERENCE, "exponent": _EXPONENT}
    document = {
        "motion": {
            "model": "damped_velocity",
            "dt": DT,
            "q": 0.3,
            "time_constant": 4,
            "height": TAG_HEIGHT,
        },
        "area": [[0, side] for side in SIZE.tolist()],
        "sensors": [
            {"id": f"a{number}", "position": place, **shared}
            for number, place in enumerate(places.tolist())
        ],
        "selection": {"count": count, "horizon": 3, "state_weights": [1, 0, 1, 0]},
    }
    return Hall(document, path, random.normal(ideal, _DEVIATIONS[kind]))


def slow_errors(
    random: np.random.Generator, shape: tuple[int, ...], deviation: float
) -> np.ndarray:
    """Return errors (T, L) that last for about 5 s, as real ranges have: e' = a e + w."""
    kept = np.exp(-DT / 5.0)
    errors = random.normal(0, deviation, shape)
    for step in range(1, len(errors)):
        errors[step] = kept * errors[step - 1] + np.sqrt(1 - kept**2) * errors[step]
    return errors
