"""An equivalent linear reading for a sensor whose detection probability falls with distance.

Such a sensor gives a reading or a silence, and both move the estimate. Over a belief of covariance
P, let it detect with probability p. Given a detection, let d be the shift of the mean position,
c the covariance of the position with the value, and v the value's variance. On average, the
detection itself and the value reduce P by

    p / (1 - p) d d'    and    p c c' / v.

Both point in about the same direction, so they are merged into e e'. A linear reading with the row
H = e' P^-1 and the noise 1 - e' P^-1 e reduces P by as much. So one objective sends sensors to
where the target may be while the belief is wide, and picks the best geometry once it is narrow.
"""

from dataclasses import replace

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.detection_model import SILENCE_TEMPERING
from sensorsel_ros.filtering.mixture import merged, principal_roots
from sensorsel_ros.filtering.weighing import Pieces
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.sensing import Sensing

_MAX_COMPONENTS = 25  # of the belief; each costs 9 evaluations of every sensor
_MIN_WHITE_SHARE = 0.05  # of a reading's variance, so that subtracting its drift leaves some noise


def with_detections(network: Network, sensing: Sensing, detection: Array) -> tuple[Sensing, Array]:
    """Allow for the falloff of detection in one target's sensing model.

    `detection`, (L,), is each sensor's probability of a reading at close range. Also returns the
    probabilities that are still to be allowed for: 1 where the new model includes them.
    """
    motion = network.motion
    catalogue = network.catalogue
    sensors = sensing.sensors
    fading = np.flatnonzero(catalogue.fades[sensors])
    jacobians = sensing.jacobians.copy()
    chances = sensing.chances.copy()
    noise = sensing.noise.copy()
    loadings = sensing.loadings.copy()
    shared = sensing.shared.copy()
    # Only scalar readings without shared noise are replaced. The others keep their linearisation.
    is_replaceable = (catalogue.sizes[sensors] == 1) & ~network.split[1][sensors].any(axis=(1, 2))
    replaced = fading[is_replaceable[fading]]

    belief = merged(sensing.predicted_bank.target_components, motion.position, _MAX_COMPONENTS)
    for step in range(len(jacobians)):
        points_per_axis = 5 if len(belief) <= _MAX_COMPONENTS / 3 else 3  # about as many in all
        quadrature = Pieces(belief, motion.position, points_per_axis)
        weights = np.outer(belief.weights, quadrature.weights).ravel()
        states = motion.at_rest(quadrature.positions.reshape(-1, 1, motion.dims))
        falloff = network.hears(motion.point(states), sensors[fading])
        chances[step, fading] = weights @ falloff
        probabilities = falloff[:, is_replaceable[fading]] * detection[replaced]
        rows, variances = _equivalent_reading(
            network, states, weights, probabilities, sensors[replaced]
        )
        jacobians[step, replaced, 0] = rows
        chances[step, replaced] = 1.0
        shared[step, replaced] = 0.0

        # A drift shows only in the steps that have a reading.
        drift = catalogue.drift_variance[sensors[replaced], 0]
        loadings[step, replaced, 0] *= np.sqrt(weights @ probabilities)
        drift_part = drift * loadings[step, replaced, 0] ** 2
        noise[step, replaced, 0, 0] = np.maximum(
            variances - drift_part, _MIN_WHITE_SHARE * variances
        )
        belief = belief.predicted(motion.transition, motion.process_noise)
    remaining = detection.copy()
    remaining[replaced] = 1.0
    sensing = replace(
        sensing, chances=chances, jacobians=jacobians, noise=noise, loadings=loadings, shared=shared
    )
    return sensing, remaining


def _equivalent_reading(
    network: Network, states: Array, weights: Array, probabilities: Array, sensors: Array
) -> tuple[Array, Array]:
    """Return the rows H, (k, n), and the noise variances, (k,), that stand for k sensors.

    The belief is given as `states`, (M, 1, n), with `weights`, (M,). `probabilities`, (M, k), are
    those of a detection there. The tiny constants only keep the divisions finite.
    """
    motion = network.motion
    moments = network.moments(states, sensors, tails=False)  # `as_gaussian` allows for tails.
    values, noise = (moment[..., 0] for moment in moments)  # (M, k)
    positions = states[:, 0, list(motion.position)]
    offsets = positions - weights @ positions
    whitener = principal_roots((offsets.T * weights) @ offsets)[1]
    whitened = offsets @ transpose(whitener)  # (M, dims), so that P = I

    # Condition on a detection.
    probability = (weights @ probabilities).clip(1e-9, 1 - 1e-9)  # p
    posterior = weights[:, None] * probabilities / probability  # (M, k)
    values = values - (posterior * values).sum(axis=0)
    noise = (posterior * noise).sum(axis=0) + 1e-12
    value_variance = (posterior * values**2).sum(axis=0) + noise  # v

    # The two reductions of P, each as the vector whose outer product it is, (k, dims).
    odds = SILENCE_TEMPERING * probability / (1 - probability)
    by_detection = posterior.T @ whitened * np.sqrt(odds)[:, None]
    by_value = (posterior * values).T @ whitened * np.sqrt(probability / value_variance)[:, None]

    # Merge them into e, and scale H so that the reading keeps the sensor's noise.
    signs = np.where((by_detection * by_value).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    explained = np.minimum((by_detection**2 + by_value**2).sum(axis=1), 1 - 1e-9)  # e'e
    rows = by_value + signs * by_detection
    lengths = np.sqrt(explained * noise / (1 - explained))
    rows *= (lengths / np.linalg.norm(rows + 1e-150, axis=1))[:, None]
    return rows @ whitener @ motion.position_matrix[: motion.dims], noise
