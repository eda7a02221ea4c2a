"""A scan as points in the scenario's frame, each with its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.estimation.readings import Batch
from sensorsel_ros.model.arrays import Array, transpose
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

_SUREST = 8.0  # the log odds that a score may add or take; no detector is surer than that


@dataclass(frozen=True, eq=False)
class Detections:
    """M readings of one sensor at one time."""

    points: Array  # (M, dims), without the sensor's bias
    noise: Array  # (M, dims, dims)
    odds: Array  # (M,), how much likelier its score is from a target than from clutter


def detections_of(network: Network, readings: Sequence[Reading]) -> Detections:
    """Drift and noise that sensors share count as the reading's own."""
    catalogue, motion, dims = network.catalogue, network.motion, network.motion.dims
    if not readings:
        return Detections(np.zeros((0, dims)), np.zeros((0, dims, dims)), np.zeros(0))
    batch, sensor = Batch.of(network, readings[0].stamp, readings), readings[0].sensor
    own, place = catalogue.sensors[sensor], network.positions[sensor]
    values = ((batch.measured - catalogue.bias[sensor]) / catalogue.scale[sensor])[:, : own.size]
    points = values if own.kind == "position" else place[:dims] + _offsets(network, sensor, values)
    states = np.zeros((len(points), motion.size))
    states[:, motion.position] = points
    seen = network.observe(states, batch.sensors)
    noise = batch.own_noise(network, seen.distances) + seen.shared @ transpose(seen.shared)
    noise = (noise + np.diag(catalogue.drift_variance[sensor]))[:, : own.size, : own.size]
    if own.kind != "position":  # The covariance that the slopes carry into the values' noise.
        back = np.linalg.pinv(seen.jacobians[:, : own.size][..., motion.position])
        noise = back @ noise @ transpose(back) + 1e-12 * np.eye(dims)
    slope, middle = own.scores
    scores = np.array([middle if one.score is None else one.score for one in readings])
    logs = np.nan_to_num(slope * (scores - middle)).clip(-_SUREST, _SUREST)
    return Detections(points, noise, np.exp(logs))


def _offsets(network: Network, sensor: int, values: Array) -> Array:
    """Return the targets less the sensor, (M, dims), from ranges and angles."""
    motion, turn = network.motion, values[:, 1] + network.yaws[sensor]
    if motion.dims == 3:
        ground, up = values[:, 0] * np.cos(values[:, 2]), values[:, 0] * np.sin(values[:, 2])
    else:
        up = np.full(len(values), motion.height - network.positions[sensor, 2])
        ground = np.sqrt(np.maximum(values[:, 0] ** 2 - up**2, 0.0))
    return np.column_stack([ground * np.cos(turn), ground * np.sin(turn), up])[:, : motion.dims]
