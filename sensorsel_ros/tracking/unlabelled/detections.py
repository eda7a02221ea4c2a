"""A scan as points in the scenario's frame, each with its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

_MAX_LOG_ODDS = 8.0  # that a score counts for, either way; no detector is surer than that


@dataclass(frozen=True, eq=False)
class Detections:
    """M readings of one sensor at one time."""

    points: Array  # (M, dims), without the sensor's bias
    noise: Array  # (M, dims, dims)
    odds: Array  # (M,), the likelihood ratio of its score, for a target against clutter

    def part(self, keep: Array) -> "Detections":
        return Detections(self.points[keep], self.noise[keep], self.odds[keep])


def detections_of(network: Network, readings: Sequence[Reading]) -> Detections:
    """Convert the readings of one scan. Drift and shared noise count as each one's white noise."""
    catalogue = network.catalogue
    motion = network.motion
    dims = motion.dims
    if not readings:
        return Detections(np.zeros((0, dims)), np.zeros((0, dims, dims)), np.zeros(0))
    index = readings[0].sensor
    sensor = catalogue.sensors[index]
    batch = Batch.of(network, readings[0].stamp, readings)
    points = network.locate(index, batch.measured)

    model = network.observe(motion.at_rest(points), batch.sensors)  # of a target at each point
    noise = batch.own_noise(network, model.distances, model.points)
    noise = noise + model.shared[0] @ model.shared[0].T
    drift_variances = network.drift_variances(batch.sensors, model.points)
    noise += drift_variances[..., None] * np.eye(catalogue.width)
    noise = noise[:, : sensor.size, : sensor.size]
    if not (sensor.kind_definition.is_point and catalogue.linear[index]):
        # Carry the noise from the measured values to the position, and keep it positive definite.
        to_position = np.linalg.pinv(model.jacobians[:, : sensor.size][..., list(motion.position)])
        noise = to_position @ noise @ transpose(to_position) + 1e-12 * np.eye(dims)

    slope, neutral_score = sensor.detection.scores
    log_odds = np.zeros(len(readings))
    for row, reading in enumerate(readings):
        if reading.score is not None and isfinite(reading.score):
            unclipped = slope * (reading.score - neutral_score)
            log_odds[row] = min(max(unclipped, -_MAX_LOG_ODDS), _MAX_LOG_ODDS)
    return Detections(points, noise, np.exp(log_odds))
