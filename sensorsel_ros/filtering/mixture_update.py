"""Fuse the readings of one step into a belief of any shape.

One Gaussian is used wherever it will do: when the belief has one component, the errors are
Gaussian, and the sensors are nearly linear across it. Otherwise the belief is split until they
are, each piece takes the values one at a time, and pieces that end up alike merge again. This is
an adaptive Gaussian sum filter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, psd_root
from sensorsel_ros.filtering.batch import Batch, fewest_signals
from sensorsel_ros.filtering.gaussian_update import USUAL, Fused, fuse_gaussian, gate_limits
from sensorsel_ros.filtering.linearisation import Regression
from sensorsel_ros.filtering.mixture import Mixture, mended, merged
from sensorsel_ros.filtering.scalar_update import Value, condition
from sensorsel_ros.filtering.splitting import STRAIGHT, bends, refine
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

MOST_KEPT = 40
"""Components carried from step to step: enough to follow the ring that one range leaves."""

_MOST_PIECES = 4 * MOST_KEPT  # within a step
_WORK = 5e6  # components x values x states^2 a step; with hundreds awake, few components are needed
_LIGHTEST = 1e-6  # A lighter mode is dropped. If it was the true one, a new track finds it.


def fuse_belief(
    network: Network, track: Track, readings: Sequence[Reading], gate: float | None
) -> Fused:
    """Update a predicted track with at most one reading per sensor."""
    track = track.using(network, [reading.sensor for reading in readings])
    if not readings:
        return Fused(track)
    batch = Batch.of(network, track.stamp, readings)
    is_gaussian = (
        track.mixture is None and network.catalogue.shapes.is_gaussian[batch.sensors].all()
    )
    if is_gaussian and _is_plainly_straight(network, track, batch):
        return fuse_gaussian(network, track, batch, gate)
    limit, most = float(gate_limits(gate)[1]), _affordable_components(track, batch)
    mixture, fit = refine(network, track.components, batch, limit, most)
    noise = batch.own_noise(network, fit.distances, fit.points)
    is_straight = bends(network, batch, fit, np.einsum("...ii->...i", noise)).max() <= STRAIGHT
    if is_gaussian and len(mixture) == 1 and is_straight:
        return fuse_gaussian(network, track, batch, gate)
    fused = _fuse_values(network, track, batch, mixture, fit, noise, limit)
    mixture = _reduced(network, fused.mixture, len(track.mean), min(MOST_KEPT, most // 2))
    return _outcome(track.holding(network, mixture), batch, fused, limit)


def _is_plainly_straight(network: Network, track: Track, batch: Batch) -> bool:
    """Tell, without fitting lines, that sensors are linear, or ranges straight across a Gaussian.

    From a distance d, a belief whose position has the trace t leaves a misfit of variance at most
    t^2 / 2 d^2. Half the usual share is allowed, as that holds only to second order.
    """
    catalogue, motion, sensors = network.catalogue, network.motion, batch.sensors
    if catalogue.linear[sensors].all():
        return True
    has_own_noise = any(reading.covariance is not None for reading in batch.readings)
    if has_own_noise or not catalogue.is_distance[sensors].all():
        return False
    trace = track.covariance[motion.position, motion.position].sum()
    squares = ((network.positions[sensors] - motion.point(track.mean)) ** 2).sum(axis=1)
    noise = (network.white_noise[sensors, 0] / network.gains(sensors) ** 2)[:, 0]
    return bool(
        (trace**2 <= STRAIGHT * noise * squares).all() and trace <= STRAIGHT * squares.min()
    )


def _affordable_components(track: Track, batch: Batch) -> int:
    work = batch.measured.size * len(track.mean) ** 2
    return int(np.clip(_WORK / work, MOST_KEPT / 4, _MOST_PIECES))


class _FusedValues(NamedTuple):
    mixture: Mixture  # over the track's states, then the step's shared signals
    owners: list[int]  # each value's reading
    outliers: Array  # each value's chance of being one
    nis: list[float]


def _fuse_values(
    network: Network,
    track: Track,
    batch: Batch,
    mixture: Mixture,
    fit: Regression,
    noise: Array,
    limit: float,
) -> _FusedValues:
    """Condition the mixture on one value after another."""
    shared, own = _independent(network.split[1][batch.sensors], noise, mixture.weights)
    values = list(_values(network, track, batch, mixture, fit, shared, own))
    mixture, steps = _with_signals(mixture, shared.shape[2]), []
    for _, value in values:
        steps.append(condition(mixture, value, limit))
        mixture = steps[-1].mixture
    outliers = np.array([step.outlier for step in steps]) @ mixture.weights
    return _FusedValues(mixture, [owner for owner, _ in values], outliers, [s.nis for s in steps])


def _reduced(network: Network, mixture: Mixture, states: int, most: int) -> Mixture:
    """Drop the signals and the lightest components, and merge the others."""
    mixture = mixture.part(mixture.weights > _LIGHTEST).marginal(range(states))
    return mended(merged(mixture, network.motion.position, most))


def _outcome(track: Track, batch: Batch, fused: _FusedValues, limit: float) -> Fused:
    """A reading counts as gated if any of its values is more likely an outlier than not."""
    worst = np.zeros(len(batch.sensors))
    np.maximum.at(worst, fused.owners, fused.outliers)
    good, unusual = worst <= 0.5, worst > np.exp((gate_limits(USUAL)[1] - limit) / 2)
    return Fused(
        track,
        accepted=tuple(batch.sensors[good].tolist()),
        gated=tuple(batch.sensors[~good].tolist()),
        nis=float(np.dot(fused.nis, good[fused.owners])),
        degrees=int(good[fused.owners].sum()),
        doubtful=tuple(batch.sensors[good & unusual].tolist()),
    )


def _independent(shared: Array, noise: Array, weights: Array) -> tuple[Array, Array]:
    """Return G (k, m, r) and variances (K, k, m) such that values are independent, given signals.

    Own noise (K, k, m, m) that is correlated within a reading becomes further columns of G: all
    but the largest multiple of its diagonal that leaves the rest positive semidefinite.
    """
    variances, columns = np.einsum("...ii->...i", noise).copy(), [shared]
    usual = np.tensordot(weights, noise, 1)
    for place in np.flatnonzero(np.triu(usual, 1).any(axis=(1, 2))):
        deviations = np.sqrt(np.diag(usual[place]))
        share = np.linalg.eigvalsh(usual[place] / np.outer(deviations, deviations))[0]
        root = psd_root(usual[place] - share * np.diag(deviations**2))
        columns.append(np.zeros((*shared.shape[:2], root.shape[1])))
        columns[-1][place] = root
        variances[:, place] *= share
    return fewest_signals(np.concatenate(columns, axis=2)), variances


def _with_signals(mixture: Mixture, signals: int) -> Mixture:
    """Append the step's shared signals, which are unit normals, to the state."""
    if not signals:
        return mixture
    covariances = np.pad(mixture.covariances, ((0, 0), (0, signals), (0, signals)))
    covariances[:, -signals:, -signals:] = np.eye(signals)
    return replace(
        mixture, means=np.pad(mixture.means, ((0, 0), (0, signals))), covariances=covariances
    )


def _in_order(network: Network, batch: Batch, mixture: Mixture, fit: Regression) -> list[int]:
    """Put the arrivals that fit best first. The first sets the time of emission, unchecked."""
    is_timed = network.catalogue.is_timed[batch.sensors]
    if not is_timed.any():
        return list(range(len(is_timed)))
    errors = batch.measured[:, 0] - mixture.weights @ fit.values[..., 0]
    oddness = np.abs(errors - np.median(errors[is_timed])) * is_timed
    return np.argsort(oddness, kind="stable").tolist()


def _values(
    network: Network,
    track: Track,
    batch: Batch,
    mixture: Mixture,
    fit: Regression,
    shared: Array,
    noise: Array,
) -> Iterator[tuple[int, Value]]:
    """Yield each measured value, after its reading's place in the batch.

    Its row covers the target, the drift and the signals: [H, loading, G].
    """
    motion, catalogue, size = network.motion, network.catalogue, network.motion.size
    drift = track.drift_rows(network, batch.sensors)
    rows = np.repeat(np.concatenate([drift, shared], axis=2)[None], len(mixture), axis=0)
    rows[..., :size] = fit.jacobians
    rows[..., size : drift.shape[2]] *= fit.loadings[..., None]
    measured = catalogue.wrap(batch.measured - fit.values, batch.sensors)
    measured += (fit.jacobians * mixture.means[:, None, None, :size]).sum(axis=3)
    other_noise = fit.misfit_variances
    if batch.back is not None:  # The motion since a reading is taken as noise of its own.
        since = motion.through(np.maximum(batch.ages, 0.0))[1]
        other_noise = other_noise + ((fit.jacobians @ since) * fit.jacobians).sum(axis=3)
    for place in _in_order(network, batch, mixture, fit):
        sensor = batch.sensors[place]
        for column in range(catalogue.sizes[sensor]):
            value = Value(
                rows=rows[:, place, column],
                measured=measured[:, place, column],
                noise=noise[:, place, column],
                other_noise=other_noise[:, place, column],
                shape=catalogue.shapes.of_value(sensor, column),
                detours=fit.detours[:, place],
                drift_state=int(drift[place, column].argmax()),
            )
            yield place, value
