"""Scenario documents that several tests use."""

import numpy as np


def plain(sensors=4, dt=0.1, **selection):
    """Position sensors p0, p1... of rising noise."""
    return {
        "motion": {"model": "constant_velocity", "dt": dt, "q": 0.5},
        "prior": {"mean": [0, 1, 0, 0], "covariance": 1},
        "sensors": [
            {"id": f"p{i}", "type": "position", "position": [10 * i, 5], "noise": 0.1 * (i + 1)}
            for i in range(sensors)
        ],
        "selection": {"horizon": 3, "count": min(2, sensors), **selection},
    }


def ring(sensors=6, radius=40.0, **extra):
    """Range sensors a0, a1... around a slow target."""
    angles = 2 * np.pi * np.arange(sensors) / sensors
    places = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return {
        "motion": {"model": "constant_velocity", "dt": 0.1, "q": 0.002},
        "prior": {"mean": [0, 0, 0, 0], "covariance": [0.1, 0.001, 0.1, 0.001]},
        "sensors": [
            {"id": f"a{i}", "type": "range", "position": place, "noise": 0.01, **extra}
            for i, place in enumerate(places.tolist())
        ],
        "selection": {"horizon": 3, "count": 2, "state_weights": [1, 0, 1, 0]},
    }


def jammed(side=5, dt=1.0, **selection):
    """The wide jammer field, with every sensor listed."""
    places = [
        [x, y]
        for y in np.linspace(-100, 500, side).tolist()
        for x in np.linspace(0, 600, side).tolist()
    ]
    return {
        "motion": {"model": "constant_velocity", "dt": dt, "q": 1},
        "prior": {"mean": [600, -20, 200, 0], "covariance": 10},
        "sensors": [
            {
                "id": f"s{i}",
                "type": "position",
                "position": place,
                "noise": 10,
                "noise_per_metre": 0.05,
            }
            for i, place in enumerate(places)
        ],
        "interference": [{"position": [550, 200], "power": 1.5e6}],
        "selection": {"horizon": 5, "count": 2, "budget": 2, **selection},
    }


def mixed(dims=2):
    """Every sensor type, with drift, bias, a range limit and a jammer."""

    def at(*place):
        return list(place[:dims])

    size = 2 * dims
    drift = {"variance": 0.05, "time_constant": 1}
    return {
        "motion": {"model": "constant_velocity", "dims": dims, "dt": 0.1, "q": 0.2},
        "prior": {"mean": [-20, 0.3, 0, 0, 1, 0][:size], "covariance": 0.2},
        "sensors": [
            {"id": "010", "type": "position", "position": at(0, 9, 1), "noise": 0.5},
            {"id": "no", "type": "position", "position": at(5, 5, 0), "noise": 0.4, "bias": 1},
            {"id": "r-1", "type": "range", "position": at(0, 30, 4), "noise": 0.02, "drift": drift},
            {"id": "b", "type": "bearing", "position": at(10, 0, 2), "noise": 1e-4},
            {
                "id": "rb",
                "type": "range_bearing",
                "position": at(0, -20, 3),
                "noise": 0.002,
                "yaw": 2,
            },
            {
                "id": "w",
                "type": "rssi",
                "position": at(-25, 8, 5),
                "noise": 1,
                "reference": -40,
                "exponent": 2,
            },
            {"id": "all", "type": "linear", "H": np.eye(size).tolist(), "noise": 1},
            {
                "id": "far",
                "type": "range",
                "position": at(500, 0, 0),
                "noise": 0.01,
                "max_range": 50,
            },
        ],
        "interference": [{"position": at(6, 6, 0), "power": 20}],
        "selection": {"horizon": 4, "count": 3, "budget": 2, "method": "round_robin"},
    }


def with_faults(document, *faults):
    return {**document, "faults": list(faults)}


def worst_window(mask, horizon):
    """Return each sensor's most activations in any window of a mask (steps, sensors)."""
    mask = np.asarray(mask, dtype=int)
    return np.max([mask[start : start + horizon].sum(axis=0) for start in range(len(mask))], axis=0)


def hall(kind="position", targets=4, side=4, **selection):
    """A grid of sensors with limited views, over named targets t0, t1... or `unlabelled` ones."""
    width, random = 10 * side, np.random.default_rng(0)
    sensor = {"grid": [side, side], "area": [[5, width - 5]] * 2, "type": kind, "noise": 0.04}
    sensor.update(max_range=12 if kind == "position" else 18)
    if isinstance(targets, int):
        starts = random.uniform(5, width - 5, (targets, 2)).tolist()
        priors = [{"mean": [x, 0, y, 0], "covariance": 0.3} for x, y in starts]
        targets = [{"id": f"t{n}", "prior": prior} for n, prior in enumerate(priors)]
    elif targets == "unlabelled":
        sensor.update(detection=0.9, clutter=0.3)
    return {
        "motion": {"model": "damped_velocity", "dt": 0.25, "q": 0.2, "time_constant": 5},
        "area": [[0, width]] * 2,
        "targets": targets,
        "sensors": [sensor],
        "selection": {"horizon": 2, "count": 3, "state_weights": [1, 0, 1, 0], **selection},
    }


def lopsided_hall(sensors):
    """Two named tags and others that come and go, with no symmetry for rounding to break."""
    side = round(sensors**0.5)
    document = hall("range", ["cart", "lift", "tag*"], side, count=8)
    del document["sensors"][0]["grid"]
    document["sensors"][0].update(random=sensors, seed=1)
    spread = [4 * side**2, 0.5, 2.3 * side**2, 0.3]
    document["prior"] = {"mean": [5.3 * side, 0.1, 4.6 * side, -0.2], "covariance": spread}
    document.update(population={"count": 4, "stay": 5}, fusion={"learn": False, "forget_after": 2})
    return document


def two_halls():
    """A target in each of two halls, whose sensors, w1... and e1..., see only their own."""
    document = hall(targets=2, count=2)
    document["motion"].update(dt=0.1, time_constant=1)
    document["area"], document["targets"], document["sensors"] = [[0, 220], [0, 20]], [], []
    for name, x in (("west", 10), ("east", 210)):
        prior = {"mean": [x, 0, 10, 0], "covariance": 0.3}
        document["targets"].append({"id": name, "prior": prior})
        grid = {"id": name[0], "grid": [2, 2], "area": [[x - 5, x + 5], [5, 15]]}
        document["sensors"].append({**grid, "type": "position", "noise": 0.04, "max_range": 40})
    return document


def cameras(**keys):
    """Three cameras over a room of unlabelled people."""
    sensor = {"type": "position", "noise": 0.01, "detection": 0.9, "clutter": 0.5, **keys}
    return {
        "motion": {"model": "damped_velocity", "dt": 0.25, "q": 0.1, "time_constant": 4},
        "area": [[0, 10], [0, 10]],
        "targets": "unlabelled",
        "population": {"count": 4, "stay": 60},
        "sensors": [
            {"id": f"c{n}", "position": place, **sensor}
            for n, place in enumerate([[-1, -1], [11, 0], [5, 11]])
        ],
        "selection": {"horizon": 2, "count": 1, "state_weights": [1, 0, 1, 0]},
    }
