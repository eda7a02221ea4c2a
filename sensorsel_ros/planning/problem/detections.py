"""What a sensor is worth whose chance of hearing falls with distance.

Its outcome is a reading or a silence, and both move the estimate. Over a belief of covariance P,
let it hear with the chance p, and let the position and its value then have the mean shift d, the
covariance c and the variance v. The two explain, on average,

    p / (1 - p) d d'    and    p c c' / v.

Both point along about one line, so they are taken together as e e'. One linear reading explains as
much if it has the row H = e' P^-1 and the noise 1 - e' P^-1 e. So a wide belief sends sensors to
where the target may be, and a narrow one picks those that place it best, by one objective.
"""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.detection_model import SILENCE_WORTH
from sensorsel_ros.filtering.mixture import merged, principal_roots
from sensorsel_ros.filtering.weighing import Pieces
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.sensing import Sensing

_MOST_COMPONENTS = 25  # of the belief; each costs 9 evaluations of every sensor
_LEAST_WHITE = 0.05  # of a reading's variance, so that taking off its drift leaves it some noise


def with_detections(network: Network, sensing: Sensing, detection: Array) -> tuple[Sensing, Array]:
    """Return one target's sensing with silences in it, and the chances (L,) left to allow for."""
    motion, catalogue, sensors = network.motion, network.catalogue, sensing.sensors
    own = np.flatnonzero(catalogue.fades[sensors])
    jacobians, chances = sensing.jacobians.copy(), sensing.chances.copy()
    noise, loadings, shared = sensing.noise.copy(), sensing.loadings.copy(), sensing.shared.copy()
    # A value that is one of several, or that needs other sensors' to mean anything, keeps its line.
    is_alone = (catalogue.sizes[sensors] == 1) & ~network.split[1][sensors].any(axis=(1, 2))
    alone = own[is_alone[own]]
    belief = merged(sensing.firsts.target_components, motion.position, _MOST_COMPONENTS)
    for step in range(len(jacobians)):
        pieces = Pieces(belief, motion.position, 5 if len(belief) <= _MOST_COMPONENTS / 3 else 3)
        weights = np.outer(belief.weights, pieces.weights).ravel()
        states = motion.at_rest(pieces.positions.reshape(-1, 1, motion.dims))
        shares = network.hears(motion.point(states), sensors[own])
        chances[step, own] = weights @ shares
        heard = shares[:, is_alone[own]] * detection[alone]
        rows, variances = _as_one_reading(network, states, weights, heard, sensors[alone])
        jacobians[step, alone, 0], chances[step, alone], shared[step, alone] = rows, 1.0, 0.0
        # A drift shows only in the steps that have a reading.
        drift = catalogue.drift_variance[sensors[alone], 0]
        loadings[step, alone, 0] *= np.sqrt(weights @ heard)
        lasting = drift * loadings[step, alone, 0] ** 2
        noise[step, alone, 0, 0] = np.maximum(variances - lasting, _LEAST_WHITE * variances)
        belief = belief.predicted(motion.transition, motion.process_noise)
    left = detection.copy()
    left[alone] = 1.0
    sensing = replace(
        sensing, chances=chances, jacobians=jacobians, noise=noise, loadings=loadings, shared=shared
    )
    return sensing, left


def _as_one_reading(
    network: Network, states: Array, weights: Array, chances: Array, sensors: Array
) -> tuple[Array, Array]:
    """Return rows (k, n) and noise (k,), given states (M, 1, n), and chances (M, k) at those."""
    motion = network.motion
    moments = network.moments(states, sensors, tails=False)  # `as_gaussian` allows for those.
    values, noise = (part[..., 0] for part in moments)  # (M, k)
    places = states[:, 0, list(motion.position)]
    places = places - weights @ places
    whiten = principal_roots((places.T * weights) @ places)[1]
    units = places @ transpose(whiten)  # (M, dims), with P = I
    chance = (weights @ chances).clip(1e-9, 1 - 1e-9)
    if_heard = weights[:, None] * chances / chance
    values = values - (if_heard * values).sum(axis=0)
    noise = (if_heard * noise).sum(axis=0) + 1e-12
    of_detections = if_heard.T @ units * np.sqrt(SILENCE_WORTH * chance / (1 - chance))[:, None]
    spread = (if_heard * values**2).sum(axis=0) + noise
    of_value = (if_heard * values).T @ units * np.sqrt(chance / spread)[:, None]
    signs = np.where((of_detections * of_value).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    explained = np.minimum((of_detections**2 + of_value**2).sum(axis=1), 1 - 1e-9)
    lines = of_value + signs * of_detections
    lines *= (
        np.sqrt(explained * noise / (1 - explained)) / np.linalg.norm(lines + 1e-150, axis=1)
    )[:, None]
    return lines @ whiten @ motion.position_matrix[: motion.dims], noise
