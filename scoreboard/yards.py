"""A simulated robot in a yard. Its drive and its readings are made with no code of the package."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from scoreboard.cases import Document
from sensorsel_ros import Recording

DT = 0.5  # seconds between ranges
RATE = 10  # odometry messages in each of those
START = 100.0  # seconds


@dataclass
class Yard:
    """A site with one drive through it, in T steps and T * RATE messages of odometry."""

    document: Document
    anchors: np.ndarray  # (L, 2)
    poses: np.ndarray  # (T * RATE, 3), the true x, y and yaw of the robot's centre
    tags: np.ndarray  # (T * RATE, 2), and where its tag is
    odometry: np.ndarray  # (T * RATE, 4), rows of time, x, y and yaw
    ranges: np.ndarray  # (T, L)

    @property
    def times(self) -> np.ndarray:
        return START + DT * np.arange(len(self.ranges))

    def recording(self, *, has_odometry: bool = True, has_truth: bool = True) -> Recording:
        ids = [sensor["id"] for sensor in self.document["sensors"]]
        readings = {"time": self.times, **dict(zip(ids, self.ranges.T, strict=True))}
        truth = np.column_stack([self.times, self.tags[::RATE]]) if has_truth else None
        return Recording(readings, truth, odometry=self.odometry if has_odometry else None)


def figure_of_eight(random: Generator, size: float, speed: float, steps: int) -> np.ndarray:
    """Return the poses (steps * RATE, 3) of laps through a square, at about some speed."""
    phases = speed / (0.5 * size) * DT / RATE * np.arange(steps * RATE) + random.uniform(0, 7)
    places = size * (0.5 + 0.35 * np.column_stack([np.sin(phases), np.sin(2 * phases)]))
    ahead = np.gradient(places, axis=0)
    return np.column_stack([places, np.unwrap(np.arctan2(ahead[:, 1], ahead[:, 0]))])


def yard(
    random: Generator,
    poses: np.ndarray,
    size: float,
    *,
    range_scale: float = 1.0,
    wheel_scale: float = 1.0,
    turn_bias: float = 0.0,
    mount: tuple[float, float] = (0.0, 0.0),
) -> Yard:
    """Return a square with an anchor near each corner. `turn_bias` is in radians a second.

    Plane vectors are complex numbers here, so that a product with exp(i yaw) turns them.
    """
    anchors = size * np.array([[0.02, 0], [1, 0.05], [0.95, 1], [0, 0.97]])
    places = poses[:, :2] @ [1, 1j]
    tags = places + complex(*mount) * np.exp(1j * poses[:, 2])
    distances = np.abs(tags[::RATE, None] - anchors @ [1, 1j])

    moves = np.diff(places) * np.exp(-1j * poses[:-1, 2])  # in the robot's frame
    turns = np.diff(poses[:, 2])
    lengths = np.abs(moves)
    moves = wheel_scale * moves + np.sqrt(4e-4 * lengths) * random.normal(size=len(moves))
    turns = random.normal(turns, np.sqrt(2e-5 * lengths + 2e-4 * np.abs(turns)))
    turns += turn_bias * DT / RATE * (lengths > 0)
    yaws = np.append(0.0, turns.cumsum())
    counted = np.append(0.0, (moves * np.exp(1j * yaws[:-1])).cumsum())
    times = START + DT / RATE * np.arange(len(poses))

    document = {
        "motion": {"dt": DT, "q": 0.3},
        "area": [[0, size], [0, size]],
        "odometry": {"topic": "odom", "mount": list(mount)},
        "sensors": [
            {"id": f"a{number}", "type": "range", "position": place, "noise": 0.04}
            for number, place in enumerate(anchors.tolist())
        ],
        "selection": {"count": 2, "horizon": 3, "state_weights": [1, 0, 1, 0]},
    }
    return Yard(
        document=document,
        anchors=anchors,
        poses=poses,
        tags=np.column_stack([tags.real, tags.imag]),
        odometry=np.column_stack([times, counted.real, counted.imag, np.angle(np.exp(1j * yaws))]),
        ranges=random.normal(range_scale * distances, 0.2),
    )


def outdoors(random: Generator, steps: int = 800) -> Yard:
    """A square of 100 m, ranges that read 7% long, and a gyro that is 0.4 degrees a second off."""
    poses = figure_of_eight(random, 100.0, 1.0, steps)
    return yard(random, poses, 100.0, range_scale=1.07, turn_bias=np.radians(0.4))


def rigid_error(found: np.ndarray, true: np.ndarray) -> float:
    """Return the RMSE of points (L, 2), once turned and moved to fit the true ones best."""
    own, other = ((points - points.mean(axis=0)) @ [1, 1j] for points in (found, true))
    turned = own * np.exp(1j * np.angle(np.vdot(own, other)))
    return float(np.sqrt(np.mean(np.abs(turned - other) ** 2)))
