"""The linear Gaussian model of the sensors that the methods plan with.

Linearised at the mean, a sensor looks best where it confirms the estimate. So nonlinear sensors
are linearised statistically, by regression on the position over the whole belief. The slope is
then large for a sensor that tells the modes apart, and the regression's residual joins the noise.
Non-Gaussian errors and missed readings are replaced by the Gaussian noise that gives a linear
estimator the same error.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.linearisation import position_shifts, unit_points
from sensorsel_ros.filtering.mixture import Mixture, merged, principal_roots
from sensorsel_ros.filtering.owners import Owners, all_of_one
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network

_MAX_EVALUATIONS = 5000  # components x points x sensors per step; takes about half a millisecond
_MIN_COMPONENTS = 4  # so that even with many sensors a mirror image or two are kept
# Smooth residuals have few principal directions. Any further ones count as independent noise.
_MAX_RESIDUAL_SIGNALS = 4
_NEGLIGIBLE_RESIDUAL = 0.1  # standard deviations of the noise; less is not worth a column of G

_NARROW_RATIO = 0.1
"""A belief's standard deviation over its distance to the sensors, up to which it is narrow.

The residual of linearising at the mean then has 0.5% of the variance that the slope explains.
"""

_MAX_NONLINEARITY = 10.0
"""The cap on residual over explained variance. A sensor inside the belief is useless by then."""

_OUTAGE_PROBABILITY = 0.05
"""That silences come from the tag or an outage. With it, no silence rules a position out."""

_MIN_PROBABILITY = 1e-6  # of a reading; less is rounding error in the belief's weights


@dataclass(frozen=True, eq=False)
class Sensing:
    """L sensors over N steps. Each reads H x + loading * drift + G u + independent noise.

    For several targets, L counts the pairs of a target and a sensor, grouped by target.
    """

    predicted_bank: Bank  # the beliefs, predicted for the first step
    owners: Owners  # the target of each sensor
    sensors: Array  # (L,), their indices in the scenario
    chances: Array  # (N, L), the probability that the target is in view
    jacobians: Array  # H, (N, L, m, n)
    noise: Array  # the independent noise's covariance, (N, L, m, m)
    shared: Array  # G, (N, L, m, r)
    loadings: Array  # (N, L, m)
    distances: Array  # (N, L), metres
    points: Array  # (N, L or 1, 3), where the target is expected


@lru_cache(maxsize=64)
def motion_ahead(motion: Motion, horizon: int) -> tuple[Array, Array]:
    """Return F and Q from the first step to each, (N, n, n)."""
    dynamics = [motion.over(step * motion.period) for step in range(horizon)]
    transitions, noises = zip(*dynamics, strict=True)
    return np.array(transitions), np.array(noises)


def linearise_along_path(
    network: Network,
    predicted_bank: Bank,
    horizon: int,
    sensors: Array,
    owners: Owners | None = None,
    chances: Array | None = None,
) -> Sensing:
    """Linearise some sensors at each step's predicted mean, as in an extended Kalman filter."""
    motion = network.motion
    owners = owners or all_of_one(len(sensors))
    states = np.ascontiguousarray(predicted_bank.means[:, : motion.size])
    states = states @ transpose(motion_ahead(motion, horizon)[0])
    if predicted_bank.rows > 1:
        states = states.take(owners.index, 1)
    predicted = network.observe(states, sensors)
    if chances is None:
        chances = network.sees(predicted.points, sensors).round()
    return Sensing(
        predicted_bank=predicted_bank,
        owners=owners,
        sensors=sensors,
        chances=chances,
        jacobians=predicted.jacobians,
        noise=predicted.noise,
        shared=np.repeat(predicted.shared[None], horizon, axis=0),
        loadings=np.full(
            predicted.values.shape, network.drift_loadings(sensors, predicted.points), float
        ),
        distances=predicted.distances,
        points=predicted.points,
    )


def linearise_over_belief(
    network: Network, first: Bank, horizon: int, sensors: Array, silent: Collection[int] = ()
) -> Sensing:
    """Regress every nonlinear sensor on the position, over one target's belief at each step.

    This is statistical linear regression. With M sigma points x_p of weight w_p and their readings
    z_p, both less their means, slope = Cov(z, x) Cov(x)^-1. The residuals e_p = z_p - slope x_p
    have the covariance sum of w_p e_p e_p', whose leading directions become columns of G.

    The `silent` sensors were woken recently and gave no reading; see `_weights_after_silences`.
    """
    motion = network.motion
    catalogue = network.catalogue
    if catalogue.is_linear and len(first.components) == 1:
        return linearise_along_path(network, first, horizon, sensors)
    shape = (horizon, len(sensors), catalogue.width)
    is_linear = catalogue.linear[sensors]
    weights, states = _sigma_points(network, first.target_components, horizon, len(sensors))
    values, distances = network.expect(states[:, :, None], sensors)
    # Relative to the heaviest point, so that angles can be averaged.
    values = catalogue.wrap(values - values[:, [weights.argmax()]], sensors)
    values[:, :, is_linear] = 0.0

    root_weights = np.sqrt(weights)[:, None]
    positions = states[..., list(motion.position)]
    values = values.reshape(horizon, len(weights), -1)
    offsets = root_weights * (positions - (weights @ positions)[:, None])  # (N, M, dims)
    values = root_weights * (values - (weights @ values)[:, None])  # (N, M, L m)
    whitener = principal_roots(transpose(offsets) @ offsets)[1]
    slopes = transpose(values) @ offsets @ transpose(whitener) @ whitener  # (N, L m, dims)
    jacobians = (slopes @ motion.position_matrix[: motion.dims]).reshape(*shape, -1)
    if is_linear.any():
        jacobians[:, is_linear] = network.observe(states[0, 0], sensors[is_linear]).jacobians
    mean_distances = weights @ distances
    centres = motion.point(weights @ states)[:, None]
    noise = network.own_noise(sensors, mean_distances, centres)
    residual_signals, residual_variances = _factor_residuals(
        values - offsets @ transpose(slopes), noise
    )
    known_signals = np.repeat(network.split[1][None, sensors], horizon, axis=0)
    chances = np.ones(shape[:2])
    if catalogue.is_limited:
        if silent:
            weights = _weights_after_silences(network, weights, motion.point(states[0]), silent)
        chances -= weights @ (1 - network.sees(motion.point(states)[:, :, None], sensors))
    return Sensing(
        predicted_bank=first,
        owners=all_of_one(len(sensors)),
        sensors=sensors,
        jacobians=jacobians,
        noise=noise + residual_variances[..., None] * identity(catalogue.width),
        shared=np.concatenate([known_signals, residual_signals], axis=3),
        loadings=np.full(shape, network.drift_loadings(sensors, centres), float),
        distances=mean_distances,
        points=centres,
        chances=chances,
    )


def _weights_after_silences(
    network: Network, weights: Array, points: Array, silent: Collection[int]
) -> Array:
    """Return the weights (M,) of points (M, 3), given that some sensors detected nothing.

    Where views have sharp edges, the filter does not update on a silence. Sensors that see only a
    mirror image would then stay promising, and be woken again and again. So these weights give the
    probability of being in view. The slopes still come from the filter's belief.
    """
    sensors = np.array(sorted(silent))
    chances = network.catalogue.detection[sensors] * network.sees(points[:, None], sensors)
    all_miss = (1 - chances).prod(axis=1)
    likelihoods = _OUTAGE_PROBABILITY + (1 - _OUTAGE_PROBABILITY) * all_miss
    return weights * likelihoods / (weights @ likelihoods)


def is_narrow(network: Network, predicted_bank: Bank, sensors: Array, owners: Owners) -> Array:
    """Tell which beliefs, (K,), are narrow enough to be linearised at their means.

    The scale is the root mean square distance to their sensors.
    """
    if network.catalogue.is_linear:
        return np.ones(predicted_bank.rows, dtype=bool)
    offsets = network.positions[sensors] - owners.each(predicted_bank.points)
    squares = np.fmax((offsets**2).sum(axis=1), 0.0)  # 0 for a sensor without a position
    return (
        predicted_bank.position_variances
        <= _NARROW_RATIO**2 * owners.total(squares) / owners.counts
    )


def linearise_at_mean(
    network: Network,
    predicted_bank: Bank,
    horizon: int,
    sensors: Array,
    owners: Owners,
    chances: Array | None = None,
) -> Sensing:
    """Linearise narrow beliefs at their means, in a third of the time that regression takes.

    The linearisation error joins the noise, and is taken to be that of a range. At the distance d
    from a belief of standard deviation s, it has s^2 / (2 d^2) times the explained variance.
    """
    sensing = linearise_along_path(network, predicted_bank, horizon, sensors, owners, chances)
    if network.catalogue.is_linear:
        return sensing
    variance = owners.each(predicted_bank.position_variances)
    nonlinearities = variance / 2 / np.maximum(sensing.distances, 1e-6) ** 2  # finite at d = 0
    nonlinearities = np.minimum(nonlinearities, _MAX_NONLINEARITY)
    nonlinearities = np.where(network.catalogue.linear[sensors], 0.0, nonlinearities)
    squared_slopes = (sensing.jacobians.take(network.motion.position, 3) ** 2).sum(axis=3)
    residuals = squared_slopes * (variance * nonlinearities)[..., None]  # (N, L, m), variances
    noise = sensing.noise + residuals[..., None] * identity(residuals.shape[2])
    return replace(sensing, noise=noise)


def _sigma_points(
    network: Network, belief: Mixture, horizon: int, sensor_count: int
) -> tuple[Array, Array]:
    """Return the belief's sigma points at each step: weights (M,) and states (N, M, n)."""
    motion = network.motion
    unit_weights = unit_points(motion.dims)[0]
    max_components = max(_MAX_EVALUATIONS // (len(unit_weights) * sensor_count), _MIN_COMPONENTS)
    beliefs = [
        merged(belief, motion.position, max_components) if len(belief) > max_components else belief
    ]
    for _ in range(horizon - 1):
        beliefs.append(beliefs[-1].predicted(motion.transition, motion.process_noise))
    all_steps = Mixture.joined(beliefs)
    states = all_steps.means[:, None] + position_shifts(network, all_steps)[0]
    weights = np.outer(beliefs[0].weights, unit_weights).ravel()
    return weights, states.reshape(horizon, len(weights), motion.size)


def _factor_residuals(residuals: Array, noise: Array) -> tuple[Array, Array]:
    """Factor the covariance of weighted residuals, (N, M, L m), by a truncated SVD.

    Returns columns of G, (N, L, m, r), and the independent variances that remain, (N, L, m).
    """
    deviations = np.sqrt(np.einsum("...ii->...i", noise))
    scaled = residuals / deviations.reshape(len(residuals), 1, -1)
    variances = (scaled**2).sum(axis=1)
    loadings = np.zeros((len(residuals), scaled.shape[2], 0))
    if variances.max() > _NEGLIGIBLE_RESIDUAL**2:
        singular_values, directions = np.linalg.svd(scaled, full_matrices=False)[1:]
        rank = min(
            int((singular_values > _NEGLIGIBLE_RESIDUAL).sum(axis=1).max()), _MAX_RESIDUAL_SIGNALS
        )
        loadings = transpose(singular_values[:, :rank, None] * directions[:, :rank])
    remaining = np.maximum(variances - (loadings**2).sum(axis=2), 0.0).reshape(deviations.shape)
    loadings = loadings.reshape(*deviations.shape, loadings.shape[2])
    return deviations[..., None] * loadings, deviations**2 * remaining


def as_gaussian(network: Network, sensing: Sensing, detection: Array) -> Sensing:
    """Fold outliers, and the detection probabilities (L,), into the noise.

    A reading that comes with probability p has the noise R and the predicted variance V = H P H'.
    To a linear estimator it is worth as much as a certain one with the noise (R + (1 - p) V) / p.
    """
    shapes = network.catalogue.shapes
    if not shapes.is_gaussian.all():
        # The filter rejects an outlier, so it costs about as much as a missed reading.
        detection = detection * (1 - shapes.tail_share[sensing.sensors])
    chances = (sensing.chances * detection)[..., None, None]
    if chances.min() == 1:
        return sensing
    may_detect = chances > _MIN_PROBABILITY
    jacobians = sensing.jacobians * may_detect
    shared = sensing.shared * may_detect
    noise = sensing.noise
    chances = np.where(may_detect, chances, 1.0)
    if (chances < 1).any():
        size = network.motion.size
        covariances = np.ascontiguousarray(sensing.predicted_bank.covariances[:, :size, :size])
        predicted_variances = jacobians @ sensing.owners.each(covariances) @ transpose(jacobians)
        noise = (noise + (1 - chances) * predicted_variances) / chances
    return replace(sensing, jacobians=jacobians, noise=noise, shared=shared)


def with_skew(network: Network, sensing: Sensing) -> Sensing:
    """Allow for the skewed error, such as NLOS, in each sensor's first value.

    It is regressed on the sensor's drift, over the track's belief about that drift. The slope joins
    the drift's loading, and the residual variance joins the noise.
    """
    catalogue = network.catalogue
    sensors = sensing.sensors
    if catalogue.shapes.is_gaussian.all():
        return sensing
    predicted_bank = sensing.predicted_bank
    mean = np.zeros(len(sensors))
    variance = catalogue.drift_variance[sensors, 0]
    pairs, slots = np.nonzero(predicted_bank.drift_slots(sensing.owners.index, sensors))
    rows = sensing.owners.index[pairs]
    states = network.motion.size + slots * catalogue.width
    mean[pairs] = predicted_bank.means[rows, states]
    variance[pairs] = predicted_bank.covariances[rows, states, states]

    excess_ranges = network.excess_ranges(sensors, sensing.distances, sensing.points)
    slopes, residual_variances = catalogue.shapes.regress_skew(
        sensors, excess_ranges, mean, variance
    )
    noise = sensing.noise.copy()
    loadings = sensing.loadings.copy()
    noise[..., 0, 0] += residual_variances
    loadings[..., 0] += slopes
    return replace(sensing, noise=noise, loadings=loadings)
