"""What each sensor would tell, as the linear Gaussian model that the methods plan with.

Linearised at the mean, a sensor looks best where it confirms the estimate. So nonlinear sensors
are regressed on the position over the whole belief: the slope is large for a sensor that tells the
modes apart, and what the line misses joins the noise. Errors that are not Gaussian, and readings
that may not come, are replaced by Gaussian noise that leaves a linear estimator as well off.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.linearisation import position_shifts, unit_points
from sensorsel_ros.filtering.mixture import Mixture, merged, principal_roots
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network

_EVALUATIONS = 5000  # components x points x sensors a step, which take about half a millisecond
_FEWEST_COMPONENTS = 4  # A big field still sees a mirror image, or two.
_MISFIT_SIGNALS = 4  # Smooth misfits have few shapes; further ones count as each sensor's own.
_FAINT = 0.1  # deviations of the noise: a misfit below this is not worth a signal
_NARROW = 0.1  # deviations over distance; the misfit is then half a percent of what is explained
_MOST_BEND = 10.0  # A sensor inside the belief is next to useless, and need be no worse.
_NO_SIGNAL = 0.05
"""The chance that silences are the tag's doing or an outage, so that none rules a place out."""


@dataclass(frozen=True, eq=False)
class Sensing:
    """L sensors over N steps. Each reads H x + loading * drift + G u + own noise.

    For several targets, each one's sensors stand end to end.
    """

    firsts: Bank  # predicted for the first step
    owners: Owners  # whose each sensor is
    sensors: Array  # (L,), their places in the scenario
    chances: Array  # (N, L), that the target is in view
    jacobians: Array  # H, (N, L, m, n)
    noise: Array  # (N, L, m, m)
    shared: Array  # G, (N, L, m, r)
    loadings: Array  # (N, L, m)
    distances: Array  # (N, L)
    points: Array  # (N, L or 1, 3), where the target is expected


@lru_cache(maxsize=64)
def motion_ahead(motion: Motion, horizon: int) -> tuple[Array, Array]:
    """Return F and Q from the first step to each, (N, n, n)."""
    transitions, noises = zip(
        *(motion.over(n * motion.period) for n in range(horizon)), strict=True
    )
    return np.array(transitions), np.array(noises)


def along_the_path(
    network: Network,
    firsts: Bank,
    horizon: int,
    sensors: Array,
    owners: Owners | None = None,
    chances: Array | None = None,
) -> Sensing:
    """Linearise some sensors at the predicted mean of each step."""
    motion, owners = network.motion, owners or Owners([len(sensors)])
    states = np.ascontiguousarray(firsts.means[:, : motion.size])
    states = states @ transpose(motion_ahead(motion, horizon)[0])
    seen = network.observe(states.take(owners.index, 1) if firsts.rows > 1 else states, sensors)
    if chances is None:
        chances = network.sees(seen.points, sensors).round()
    return Sensing(
        firsts=firsts,
        owners=owners,
        sensors=sensors,
        chances=chances,
        jacobians=seen.jacobians,
        noise=seen.noise,
        shared=np.repeat(seen.shared[None], horizon, axis=0),
        loadings=np.full(seen.values.shape, network.drift_loadings(sensors, seen.points), float),
        distances=seen.distances,
        points=seen.points,
    )


def over_the_belief(
    network: Network, first: Bank, horizon: int, sensors: Array, silent: Collection[int] = ()
) -> Sensing:
    """Regress every nonlinear sensor on the position, over one target's belief at each step.

    With points x_p of weight w_p, (M,), and readings z_p less their mean, (M, L m):
    slope = Cov(z, x) Cov(x)^-1, and the misfits e_p = z_p - slope x_p have the covariance
    sum of w_p e_p e_p'. Its leading directions become columns of G.

    The `silent` sensors were asked lately, and gave nothing; see `_after_silences`.
    """
    motion, catalogue = network.motion, network.catalogue
    if catalogue.is_linear and len(first.components) == 1:
        return along_the_path(network, first, horizon, sensors)
    shape, linear = (horizon, len(sensors), catalogue.width), catalogue.linear[sensors]
    weights, states = _points(network, first.target_components, horizon, len(sensors))
    values, distances = network.expect(states[:, :, None], sensors)
    values = catalogue.wrap(values - values[:, [weights.argmax()]], sensors)
    values[:, :, linear] = 0.0
    scaled = np.sqrt(weights)[:, None]
    places, values = states[..., list(motion.position)], values.reshape(horizon, len(weights), -1)
    places, values = (scaled * (part - (weights @ part)[:, None]) for part in (places, values))
    whiten = principal_roots(transpose(places) @ places)[1]
    slopes = transpose(values) @ places @ transpose(whiten) @ whiten  # (N, L m, dims)
    jacobians = (slopes @ motion.position_matrix[: motion.dims]).reshape(*shape, -1)
    if linear.any():
        jacobians[:, linear] = network.observe(states[0, 0], sensors[linear]).jacobians
    mean_distances, centres = weights @ distances, motion.point(weights @ states)[:, None]
    noise = network.own_noise(sensors, mean_distances, centres)
    signals, rest = _factored(values - places @ transpose(slopes), noise)
    known = np.repeat(network.split[1][None, sensors], horizon, axis=0)
    chances = np.ones(shape[:2])
    if catalogue.is_limited:
        if silent:
            weights = _after_silences(network, weights, motion.point(states[0]), silent)
        chances -= weights @ (1 - network.sees(motion.point(states)[:, :, None], sensors))
    return Sensing(
        firsts=first,
        owners=Owners([len(sensors)]),
        sensors=sensors,
        jacobians=jacobians,
        noise=noise + rest[..., None] * identity(catalogue.width),
        shared=np.concatenate([known, signals], axis=3),
        loadings=np.full(shape, network.drift_loadings(sensors, centres), float),
        distances=mean_distances,
        points=centres,
        chances=chances,
    )


def _after_silences(
    network: Network, weights: Array, points: Array, silent: Collection[int]
) -> Array:
    """Return the weights (M,) of some points (M, 3), given that some sensors heard nothing.

    Where views have sharp edges, the filter draws nothing from a silence. Sensors that see only a
    mirror image would then look as promising as before, and be asked again and again. So the
    chance of a view is judged by these weights. What a reading would tell is still the filter's.
    """
    sensors = np.array(sorted(silent))
    chances = network.catalogue.detection[sensors] * network.sees(points[:, None], sensors)
    likelihoods = _NO_SIGNAL + (1 - _NO_SIGNAL) * (1 - chances).prod(axis=1)
    return weights * likelihoods / (weights @ likelihoods)


def is_narrow(network: Network, firsts: Bank, sensors: Array, owners: Owners) -> Array:
    """Tell which beliefs are so narrow beside their sensors' distances that the mean will do."""
    if network.catalogue.is_linear:
        return np.ones(firsts.rows, dtype=bool)
    offsets = network.positions[sensors] - owners.each(firsts.points)
    squares = np.fmax((offsets**2).sum(axis=1), 0.0)
    return firsts.position_variances <= _NARROW**2 * owners.total(squares) / owners.counts


def at_the_mean(
    network: Network,
    firsts: Bank,
    horizon: int,
    sensors: Array,
    owners: Owners,
    chances: Array | None = None,
) -> Sensing:
    """Linearise narrow beliefs at their means, in a third of the time that regressing takes.

    What the line then misses is about a distance's: at d from a belief of deviation s, it has
    s^2 / 2 d^2 times the variance that the line explains.
    """
    sensing = along_the_path(network, firsts, horizon, sensors, owners, chances)
    if network.catalogue.is_linear:
        return sensing
    places = network.motion.position
    variance = owners.each(firsts.position_variances)
    nonlinearities = variance / 2 / np.maximum(sensing.distances, 1e-6) ** 2
    nonlinearities = np.where(
        network.catalogue.linear[sensors], 0.0, np.minimum(nonlinearities, _MOST_BEND)
    )
    misfits = (sensing.jacobians.take(places, 3) ** 2).sum(axis=3) * (variance * nonlinearities)[
        ..., None
    ]
    return replace(sensing, noise=sensing.noise + misfits[..., None] * identity(misfits.shape[2]))


def _points(network: Network, belief: Mixture, horizon: int, count: int) -> tuple[Array, Array]:
    """Return the weights (M,) and the states (N, M, n) that stand for the belief at each step."""
    motion = network.motion
    unit_weights = unit_points(motion.dims)[0]
    most = max(_EVALUATIONS // (len(unit_weights) * count), _FEWEST_COMPONENTS)
    beliefs = [merged(belief, motion.position, most) if len(belief) > most else belief]
    for _ in range(horizon - 1):
        beliefs.append(beliefs[-1].predicted(motion.transition, motion.process_noise))
    every = Mixture.joined(beliefs)
    states = every.means[:, None] + position_shifts(network, every)[0]
    weights = np.outer(beliefs[0].weights, unit_weights).ravel()
    return weights, states.reshape(horizon, len(weights), motion.size)


def _factored(misfits: Array, noise: Array) -> tuple[Array, Array]:
    """Split weighted misfits (N, M, L m) into loadings (N, L, m, r) and own variances (N, L, m)."""
    deviations = np.sqrt(np.einsum("...ii->...i", noise))
    scaled = misfits / deviations.reshape(len(misfits), 1, -1)
    variances, loadings = (scaled**2).sum(axis=1), np.zeros((len(misfits), scaled.shape[2], 0))
    if variances.max() > _FAINT**2:
        sizes, shapes = np.linalg.svd(scaled, full_matrices=False)[1:]
        count = min(int((sizes > _FAINT).sum(axis=1).max()), _MISFIT_SIGNALS)
        loadings = transpose(sizes[:, :count, None] * shapes[:, :count])
    rest = np.maximum(variances - (loadings**2).sum(axis=2), 0.0).reshape(deviations.shape)
    loadings = loadings.reshape(*deviations.shape, loadings.shape[2])
    return deviations[..., None] * loadings, deviations**2 * rest


def as_gaussian(network: Network, sensing: Sensing, detection: Array) -> Sensing:
    """Fold heavy tails and the chance of no reading, (L,), into the noise.

    A reading that comes with chance p, and has the variance V apart from its own noise R, is worth
    as much to a linear estimator as a sure one with the noise (R + (1 - p) V) / p.
    """
    shapes = network.catalogue.shapes
    if not shapes.is_gaussian.all():
        # The filter sees through a wild value, so it costs about what a missing one does.
        detection = detection * (1 - shapes.outlier_share[sensing.sensors])
    chances = (sensing.chances * detection)[..., None, None]
    if chances.min() == 1:
        return sensing
    is_heard = chances > 1e-6  # Less is rounding error in the belief's weights.
    jacobians, shared = sensing.jacobians * is_heard, sensing.shared * is_heard
    noise, chances = sensing.noise, np.where(is_heard, chances, 1.0)
    if (chances < 1).any():
        size = network.motion.size
        covariances = np.ascontiguousarray(sensing.firsts.covariances[:, :size, :size])
        others = jacobians @ sensing.owners.each(covariances) @ transpose(jacobians)
        noise = (noise + (1 - chances) * others) / chances
    return replace(sensing, jacobians=jacobians, noise=noise, shared=shared)


def with_skew(network: Network, sensing: Sensing) -> Sensing:
    """Regress each first value's skew on its drift, over what the track knows of that drift."""
    catalogue, sensors = network.catalogue, sensing.sensors
    if catalogue.shapes.is_gaussian.all():
        return sensing
    firsts = sensing.firsts
    mean = np.zeros(len(sensors))
    variance = catalogue.drift_variance[sensors, 0]
    pairs, slots = np.nonzero(firsts.drift_slots(sensing.owners.index, sensors))
    rows = sensing.owners.index[pairs]
    states = network.motion.size + slots * catalogue.width
    mean[pairs] = firsts.means[rows, states]
    variance[pairs] = firsts.covariances[rows, states, states]

    excess_ranges = network.excess_ranges(sensors, sensing.distances, sensing.points)
    slopes, rest = catalogue.shapes.regress_skew(sensors, excess_ranges, mean, variance)
    noise, loadings = sensing.noise.copy(), sensing.loadings.copy()
    noise[..., 0, 0] += rest
    loadings[..., 0] += slopes
    return replace(sensing, noise=noise, loadings=loadings)
