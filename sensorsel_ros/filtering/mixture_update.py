"""Fuse the readings of one step into beliefs of any shape.

One Gaussian is used wherever it will do: when the belief has one component, the errors are
Gaussian, and the sensors are nearly linear across it. Otherwise the belief is split until they
are, each piece takes the values one at a time, and pieces that end up alike merge again. This is
an adaptive Gaussian sum filter.

Targets of about one size are fused together, and each as if it were alone.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from math import ceil

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.filtering.batch import Batch, fewest_signals
from sensorsel_ros.filtering.gaussian_update import (
    MAX_COUPLED_ROWS,
    USUAL,
    Fused,
    fuse_gaussians,
    gate_limits,
    outcomes,
)
from sensorsel_ros.filtering.mixture import Mixture, mended, merged
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.scalar_update import Value, condition
from sensorsel_ros.filtering.splitting import STRAIGHT, Fitted, refine
from sensorsel_ros.filtering.track import Track, drift_rows, points_and_variances
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

MOST_KEPT = 40
"""Components carried from step to step: enough to follow the ring that one range leaves."""

_MOST_PIECES = 4 * MOST_KEPT  # within a step
_WORK = 5e6  # components x values x states^2 a step; with hundreds awake, few components are needed
_LIGHTEST = 1e-6  # A lighter mode is dropped. If it was the true one, a new track finds it.
_ALIKE = MAX_COUPLED_ROWS // 4  # values by which targets may differ, and still be padded alike


def fuse_belief(
    network: Network, track: Track, readings: Sequence[Reading], gate: float | None
) -> Fused:
    """Update a predicted track with at most one reading per sensor."""
    return fuse_beliefs([network], [track], [readings], [gate])[0]


def fuse_beliefs(
    networks: Sequence[Network],
    tracks: Sequence[Track],
    readings: Sequence[Sequence[Reading]],
    gates: Sequence[float | None],
) -> list[Fused]:
    """Do that for each of several targets."""
    each = zip(networks, tracks, readings, strict=True)
    results = [Fused(track.using(network, [r.sensor for r in own])) for network, track, own in each]
    kinds = (
        (network, gate, len(one.track.mean), ceil(len(own) * network.catalogue.width / _ALIKE))
        for network, gate, one, own in zip(networks, gates, results, readings, strict=True)
    )
    for (network, gate, _, values), numbers in grouped(kinds).items():
        if not values:
            continue
        alike = [results[number].track for number in numbers]
        batch = Batch.of_each(network, [t.stamp for t in alike], [readings[n] for n in numbers])
        for number, fused in zip(numbers, _fuse_alike(network, alike, batch, gate), strict=True):
            results[number] = fused
    return results


def _fuse_alike(
    network: Network, tracks: list[Track], batch: Batch, gate: float | None
) -> list[Fused]:
    is_gaussian = network.catalogue.shapes.is_gaussian[batch.sensors].all(axis=1)
    is_gaussian &= np.array([track.mixture is None for track in tracks])
    is_plain = is_gaussian & _is_plainly_straight(network, tracks, batch)
    if is_plain.all():
        return fuse_gaussians(network, tracks, batch, gate)
    others, own = list(compress(tracks, ~is_plain)), batch.of_targets(~is_plain)
    work = own.is_real.sum(axis=1) * own.measured.shape[2] * len(tracks[0].mean) ** 2
    most = np.minimum(np.maximum(_WORK / work, MOST_KEPT / 4), _MOST_PIECES).astype(int)
    beliefs, limit = [track.components for track in others], float(gate_limits(gate)[1])
    fitted = refine(
        network, Mixture.joined(beliefs), Owners([*map(len, beliefs)]), own, limit, most
    )
    is_straight = (fitted.owners.counts == 1) & (fitted.owners.most(fitted.bends) <= STRAIGHT)
    is_mixed = ~(is_straight & is_gaussian[~is_plain])
    is_plain[~is_plain], mixed, plain = ~is_mixed, [], []
    if is_mixed.any():
        mixed = _fuse_mixtures(network, others, own, fitted, limit, most * is_mixed)
    if is_plain.any():
        tracks = list(compress(tracks, is_plain))
        plain = fuse_gaussians(network, tracks, batch.of_targets(is_plain), gate)
    each = compress(mixed, is_mixed), iter(plain)
    return [next(each[kind]) for kind in is_plain.tolist()]


def _is_plainly_straight(network: Network, tracks: Sequence[Track], batch: Batch) -> Array:
    """Tell, without fitting lines, whose sensors are linear, or ranges straight across a Gaussian.

    From a distance d, a belief whose position has the trace t leaves a misfit of variance at most
    t^2 / 2 d^2. Half the usual share is allowed, as that holds only to second order.
    """
    catalogue, motion, sensors = network.catalogue, network.motion, batch.sensors
    is_linear, is_range = catalogue.linear[sensors].all(axis=1), catalogue.is_distance[sensors]
    if batch.stated is not None:
        is_range = is_range & np.isnan(batch.stated[..., 0, 0])
    if not is_range.any():
        return np.asarray(is_linear)
    points, variances = points_and_variances(motion, tracks)
    traces = motion.dims * variances[:, None]
    squares = ((network.positions[sensors] - points[:, None]) ** 2).sum(axis=2)
    noise = (network.white_noise[sensors, 0] / network.gains(sensors) ** 2)[..., 0]
    is_far = traces * np.maximum(traces, noise) <= STRAIGHT * noise * squares
    return is_linear | (is_range & is_far).all(axis=1)


def _fuse_mixtures(
    network: Network, tracks: list[Track], batch: Batch, fitted: Fitted, limit: float, most: Array
) -> list[Fused]:
    """Condition the beliefs on one value after another, and reduce those with a `most` above 0.

    A reading counts as gated if any of its values is more likely an outlier than not.
    """
    mixture, owners, width = fitted.mixture, fitted.owners, network.catalogue.width
    shared, noise = _independent(network.split[1][batch.sensors], fitted)
    rows = np.concatenate([drift_rows(network, tracks, batch.sensors), shared], axis=3)
    order = _in_order(network, batch, fitted)
    mixture = _with_signals(mixture, shared.shape[3])
    outliers = np.zeros((len(mixture), batch.sensors.shape[1], width))
    nis = np.zeros((len(tracks), *outliers.shape[1:]))
    for turn, column, value in _values(network, fitted, rows, noise, order):
        mixture, outliers[:, turn, column], nis[:, turn, column] = condition(
            mixture, owners, value, limit
        )
    worst = owners.mean(mixture.weights, outliers).max(axis=2)
    nis = nis.sum(axis=2)
    if order is not None:
        worst, nis = (np.take_along_axis(part, order.argsort(axis=1), 1) for part in (worst, nis))
    keep, mixture = (worst <= 0.5) & batch.is_real, mixture.marginal(range(len(tracks[0].mean)))
    tracks = [
        track.holding(network, _reduced(network, mixture[own], count)) if count else track
        for track, own, count in zip(tracks, owners.slices, most.tolist(), strict=True)
    ]
    is_unusual = worst > np.exp((gate_limits(USUAL)[1] - limit) / 2)
    degrees = (network.catalogue.sizes[batch.sensors] * keep).sum(axis=1)
    return outcomes(tracks, batch, keep, is_unusual, (nis * keep).sum(axis=1), degrees)


def _reduced(network: Network, mixture: Mixture, most: int) -> Mixture:
    """Drop the lightest components, and merge the others."""
    mixture = mixture.part(mixture.weights > _LIGHTEST)
    return mended(merged(mixture, network.motion.position, min(MOST_KEPT, most // 2)))


def _independent(shared: Array, fitted: Fitted) -> tuple[Array, Array]:
    """Return G (T, k, m, r) and variances (K, k, m) that make values independent, given signals.

    Own noise (K, k, m, m) that is correlated within a reading becomes further columns of G: all
    but the largest multiple of its diagonal that leaves the rest positive semidefinite.
    """
    variances = fitted.noise.diagonal(0, -2, -1)
    if np.count_nonzero(fitted.noise) > variances.size:
        usual = fitted.owners.mean(fitted.mixture.weights, fitted.noise)
        deviations = np.sqrt(usual.diagonal(0, -2, -1))[..., None]
        values, vectors = np.linalg.eigh(usual / (deviations * transpose(deviations)))
        roots = (
            deviations * vectors[..., 1:] * np.sqrt(values[..., None, 1:] - values[..., None, :1])
        )
        own = roots[..., None, :] * identity(shared.shape[1])[:, None, :, None]  # its own columns
        own = own.reshape(*shared.shape[:3], -1)
        shared = np.concatenate([shared, own[..., own.any(axis=(0, 1, 2))]], axis=3)
        variances = variances * fitted.owners.each(values[..., :1])
    return fewest_signals(shared), variances


def _with_signals(mixture: Mixture, signals: int) -> Mixture:
    """Append the step's shared signals, which are unit normals, to the state."""
    if not signals:
        return mixture
    count, size = mixture.means.shape
    covariances = np.tile(identity(size + signals), (count, 1, 1))
    covariances[:, :size, :size] = mixture.covariances
    means = np.concatenate([mixture.means, np.zeros((count, signals))], axis=1)
    return Mixture(mixture.weights, means, covariances)


def _in_order(network: Network, batch: Batch, fitted: Fitted) -> Array | None:
    """Put the arrivals that fit best first, (T, k). The first sets the time of emission."""
    if not network.catalogue.speed:
        return None
    is_timed = network.catalogue.is_timed[batch.sensors] & batch.is_real
    expected = fitted.owners.mean(fitted.mixture.weights, fitted.fit.values)
    errors = (batch.measured - expected)[..., 0]
    for own, timed in zip(errors, is_timed, strict=True):
        own -= np.median(own[timed]) if timed.any() else 0.0
    return np.argsort(np.abs(errors) * is_timed, axis=1, kind="stable")


def _values(
    network: Network, fitted: Fitted, others: Array, noise: Array, order: Array | None
) -> Iterator[tuple[int, int, Value]]:
    """Yield each measured value, after its reading's turn and its own place in that.

    Its row covers the target, the drift and the signals: [H, loading, G]. The last two are in
    `others`, (T, k, m, d + r). Padding is unit noise alone, and so changes nothing.
    """
    mixture, owners, batch, fit = fitted[:4]
    motion, catalogue, size = network.motion, network.catalogue, network.motion.size
    states, sensors = mixture.means.shape[1], batch.sensors
    rows = others.take(owners.index, 0)
    drift_states = rows[..., :states].argmax(axis=3)
    rows[..., :size] = fit.jacobians
    rows[..., size:states] *= fit.loadings[..., None]
    measured = catalogue.wrap(batch.measured - fit.values, sensors)
    measured += (fit.jacobians * mixture.means[:, None, None, :size]).sum(axis=3)
    other_noise = fit.misfit_variances
    if batch.back is not None:  # The motion since a reading is taken as noise of its own.
        since = motion.noises(np.maximum(batch.ages, 0.0))
        other_noise = other_noise + ((fit.jacobians @ since) * fit.jacobians).sum(axis=3)
    is_used = catalogue.used[sensors] & batch.is_real[..., None]
    noise, other_noise = np.where(is_used, noise, 1.0), other_noise * is_used
    detours = fit.detours[..., None] * is_used
    parts = rows * is_used[..., None], measured * is_used, noise, other_noise, detours, drift_states
    every = np.arange(len(mixture))
    # A belief's first arrival only sets the time of emission. If it might be an outlier, that time
    # would stay nearly unknown, and the next arrival would be spent on it too.
    is_timed = catalogue.is_timed[sensors] & batch.is_real
    has_emission = np.zeros(len(mixture), dtype=bool)
    for turn in range(rows.shape[1]):
        place = turn if order is None else owners.each(order[:, turn])
        at = (every if np.ndim(place) else slice(None), place)
        own = at if sensors.ndim > 1 else at[1:]
        is_gated = has_emission | ~is_timed[own]
        has_emission |= is_timed[own]
        for column in np.flatnonzero(np.atleast_2d(is_used[own]).any(axis=0)).tolist():
            shape = catalogue.shapes.of_value(sensors[own], column)
            shape = shape._replace(coupling=shape.coupling * is_used[(*own, column, None)])
            yield (
                turn,
                column,
                Value._make([*(part[(*at, column)] for part in parts), is_gated, shape]),
            )
