"""Anchors surveyed from a real drive, by `calibrate` and by GTSAM's own factors for range SLAM.

GTSAM's anchors start where the dead-reckoned path of the first minute puts them. Its factors have
no range bias, wheel scale or turn bias.
"""

import sys
from pathlib import Path

from common import DATA, table, timed

import gtsam
import numpy as np
import yaml
from gtsam.symbol_shorthand import L, X
from scipy.optimize import least_squares

from sensorsel_ros import Recording, calibrate

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from scoreboard.yards import rigid_error

SITE = DATA / "labyrinth"
RANGE_DEVIATION = 0.1  # metres, as in the scenario
FIRST_SECONDS = 60.0
HUBER = 1.345  # deviations; the usual value


def with_calibrate(document, drive):
    """Return the anchors (L, 2), and the root mean square of their stated errors."""
    sensors = [sensor | {"position": "unknown"} for sensor in document["sensors"]]
    recording = Recording(drive / "readings.csv", odometry=drive / "odometry.csv")
    fit = calibrate(document | {"sensors": sensors, "odometry": {}}, [recording], maps=False)
    found = [sensor["position"][:2] for sensor in fit.scenario.document.value["sensors"]]
    in_plane = [p for p in fit.parameters if p.kind == "position" and p.quantity in ("x", "y")]
    return np.array(found), np.sqrt(sum(p.deviation**2 for p in in_plane) / len(found))


def add_odometry(graph, start, odometry):
    """Add a pose for each row, with the package's default noise. Returns the path (T, 2)."""
    pose = gtsam.Pose2()
    start.insert(X(0), pose)
    graph.add(gtsam.PriorFactorPose2(X(0), pose, gtsam.noiseModel.Isotropic.Sigma(3, 1e-3)))
    path = [pose.translation()]
    for row, seconds in enumerate(np.diff(odometry["time"]), 1):
        metres = seconds * odometry["speed"][row]
        turn = seconds * odometry["yaw_rate"][row]
        increment = gtsam.Pose2.Expmap([metres, 0.0, turn])
        variances = abs(metres) * np.array([1e-3, 1e-3, 1e-4]) + [0, 0, 1e-3 * abs(turn)]
        noise = gtsam.noiseModel.Diagonal.Variances(variances + 1e-8)
        graph.add(gtsam.BetweenFactorPose2(X(row - 1), X(row), increment, noise))
        pose = pose.compose(increment)
        start.insert(X(row), pose)
        path.append(pose.translation())
    return np.array(path)


def trilaterated(places, ranges):
    def errors(anchor):
        return np.linalg.norm(places - anchor, axis=1) - ranges

    starts = places.mean(axis=0) + np.median(ranges) * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    return min((least_squares(errors, start) for start in starts), key=lambda fit: fit.cost).x


def with_gtsam(document, drive):
    odometry, readings = (
        np.genfromtxt(drive / name, None, delimiter=",", names=True, encoding="utf-8")
        for name in ("odometry.csv", "readings.csv")
    )
    graph = gtsam.NonlinearFactorGraph()
    start = gtsam.Values()
    path = add_odometry(graph, start, odometry)
    rows = np.searchsorted(odometry["time"], readings["time"]).clip(max=len(path) - 1)
    noise = gtsam.noiseModel.Robust.Create(
        gtsam.noiseModel.mEstimator.Huber.Create(HUBER),
        gtsam.noiseModel.Isotropic.Sigma(1, RANGE_DEVIATION),
    )
    keys = [L(number) for number in range(len(document["sensors"]))]
    for key, sensor in zip(keys, document["sensors"], strict=True):
        is_own = readings["sensor"] == sensor["id"]
        is_early = is_own & (readings["time"] < readings["time"][0] + FIRST_SECONDS)
        start.insert(key, trilaterated(path[rows[is_early]], readings["value"][is_early]))
        for row, metres in zip(rows[is_own].tolist(), readings["value"][is_own], strict=True):
            graph.add(gtsam.RangeFactor2D(X(row), key, metres, noise))

    result = gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()
    marginals = gtsam.Marginals(graph, result)
    stated = np.sqrt(np.mean([np.trace(marginals.marginalCovariance(key)) for key in keys]))
    return np.array([result.atPoint2(key) for key in keys]), stated


if __name__ == "__main__":
    document = yaml.safe_load((SITE / "scenario.yaml").read_text(encoding="utf-8"))
    true = np.array([sensor["position"] for sensor in document["sensors"]])
    lines = []
    for drive in ("drive1", "drive2"):
        for name, survey in (("`calibrate`", with_calibrate), ("GTSAM", with_gtsam)):
            (found, stated), seconds = timed(survey, document, SITE / drive)
            error = rigid_error(found, true)
            lines.append([drive, name, f"{error:.3f}", f"{stated:.3f}", f"{seconds:.1f}"])
    table("Anchors", ["Drive", "By", "RMSE, m", "Stated, m", "Seconds"], lines)
