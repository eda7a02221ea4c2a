"""A scan as points in the scenario's frame, each with its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

_SUREST = 8.0  # the log odds that a score may add or take; no detector is surer than that


@dataclass(frozen=True, eq=False)
class Detections:
    """M readings of one sensor at one time."""

    points: Array  # (M, dims), without the sensor's bias
    noise: Array  # (M, dims, dims)
    odds: Array  # (M,), how much likelier its score is from a target than from clutter

    def part(self, keep: Array) -> "Detections":
        return Detections(self.points[keep], self.noise[keep], self.odds[keep])


def detections_of(network: Network, readings: Sequence[Reading]) -> Detections:
    """Drift and noise that sensors share count as the reading's own."""
    catalogue, motion, dims = network.catalogue, network.motion, network.motion.dims
    if not readings:
        return Detections(np.zeros((0, dims)), np.zeros((0, dims, dims)), np.zeros(0))
    batch, sensor = Batch.of(network, readings[0].stamp, readings), readings[0].sensor
    own, places = catalogue.sensors[sensor], list(motion.position)
    points = network.locate(sensor, batch.measured)
    seen = network.observe(motion.at_rest(points), batch.sensors)
    noise = batch.own_noise(network, seen.distances, seen.points)
    noise = noise + seen.shared[0] @ seen.shared[0].T
    noise += network.drift_variances(batch.sensors, seen.points)[..., None] * np.eye(
        catalogue.width
    )
    noise = noise[:, : own.size, : own.size]
    if not (own.traits.is_point and catalogue.linear[sensor]):
        back = np.linalg.pinv(seen.jacobians[:, : own.size][..., places])  # from values to places
        noise = back @ noise @ transpose(back) + 1e-12 * np.eye(dims)
    slope, middle = own.detection.scores
    scores = [middle if r.score is None or not isfinite(r.score) else r.score for r in readings]
    logs = [min(max(slope * (score - middle), -_SUREST), _SUREST) for score in scores]
    return Detections(points, noise, np.exp(logs))
