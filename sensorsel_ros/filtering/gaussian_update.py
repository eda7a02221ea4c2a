"""Fuse the readings of one step into one Gaussian, under their joint noise, behind a gate."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from sensorsel_ros.common.arrays import Array, identity, psd_root, symmetric, transpose, whitener
from sensorsel_ros.filtering.batch import Batch, fewest_signals
from sensorsel_ros.filtering.information_filter import absorb, covariance_root
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network

USUAL = 0.95
"""The share of good readings that plainly agree with the track."""

MAX_COUPLED_ROWS = 64
"""Up to this many values, the motion between unsynchronised readings is treated jointly."""


@dataclass(frozen=True, eq=False)
class Fused:
    """The outcome of one step."""

    track: Track
    accepted: tuple[int, ...] = ()
    gated: tuple[int, ...] = ()
    nis: float = 0.0
    degrees: int = 0
    doubtful: tuple[int, ...] = ()  # accepted, but beyond what 95% of good readings do


def fuse_gaussian(network: Network, track: Track, batch: Batch, gate: float | None) -> Fused:
    """Update a predicted track, which has the drift states of the batch's sensors.

    A reading is gated when it disagrees with the prediction *and the other readings*. Testing it
    against the prediction alone would let gross errors hide in a jammer's variance, which the
    update then cancels. The worst go first, and the rest are tested again.
    """
    root, sensors = covariance_root(track.covariance), batch.sensors
    all_rows, rank = _whitened_rows(network, track, batch, root), root.shape[1]
    sizes = network.catalogue.sizes[sensors]
    keep = np.ones(len(sensors), dtype=bool)
    while keep.any():
        rows = all_rows[keep]
        shift, spread, nis = absorb(rows.reshape(-1, rows.shape[2]))
        surprise = _surprise(rows, shift, spread)
        excess = surprise / gate_limits(gate)[sizes[keep]]
        if excess.max() <= 1:
            spread = root @ spread[:rank]
            return Fused(
                replace(track, mean=track.mean + root @ shift[:rank], covariance=spread @ spread.T),
                tuple(sensors[keep].tolist()),
                tuple(sensors[~keep].tolist()),
                nis,
                int(sizes[keep].sum()),
                tuple(sensors[keep][surprise > gate_limits(USUAL)[sizes[keep]]].tolist()),
            )
        # A wild value drags its neighbours over the limit too, but not nearly as far.
        worst = np.argsort(-excess)[: 1 + int((excess > max(excess.max() / 2, 1)).sum()) // 8]
        keep[np.flatnonzero(keep)[worst]] = False
    return Fused(track, gated=tuple(sensors.tolist()))


@cache
def gate_limits(gate: float | None) -> Array:
    """Return the NIS that this share of good readings stay within, by their number of values."""
    return np.full(64, np.inf) if gate is None else chdtri(np.arange(64), 1 - gate)


def _surprise(rows: Array, shift: Array, spread: Array) -> Array:
    """Return each sensor's squared Mahalanobis distance from what all else predicts for it, (k,).

    With the posterior N(shift, spread spread') of all rows, a sensor's residual e = b - A shift has
    covariance I - A spread spread' A'. Weighing e by that equals leaving the sensor out.
    """
    residuals = rows[..., -1] - rows[..., :-1] @ shift
    explained = rows[..., :-1] @ spread
    variances = (1 + 1e-9) * identity(rows.shape[1]) - explained @ transpose(explained)
    return (residuals * np.linalg.solve(variances, residuals[..., None])[..., 0]).sum(axis=1)


def _whitened_rows(network: Network, track: Track, batch: Batch, root: Array) -> Array:
    """Write a step's k readings as a least-squares problem over unit normals.

    The track's state (target and drift) is x = mean + S u, with S = `root`, (d, rank), and the
    shared signals are w, (r,). Both u and w are N(0, I). A reading with own noise R is

        z = h(x) + loading * drift + G w + v.

    Linearise at the mean, with H the slope in x, and multiply by W, (m, m), where W R W' = I:

        b = A [u; w] + unit noise,    A = W [H S, G],    b = W (z - h(mean) - mean drift).

    The result is [A, b], (k, m, rank + r + 1), which is what `absorb` takes.
    """
    size, back = network.motion.size, batch.back
    target = track.mean[:size]
    seen = network.observe(target if back is None else back @ target, batch.sensors)
    drift = track.drift_rows(network, batch.sensors)
    if track.drifting:
        drift *= np.expand_dims(network.drift_loadings(batch.sensors, seen.points), -1)
    errors = network.catalogue.wrap(
        batch.measured - seen.values - drift @ track.mean, batch.sensors
    )
    jacobians = seen.jacobians if back is None else seen.jacobians @ back
    slopes = jacobians @ root[:size] + drift @ root
    noise, shared = batch.own_noise(network, seen.distances, seen.points), seen.shared
    if back is not None:
        explained, own, rest = _motion_since(network.motion, batch.ages, jacobians, root)
        slopes, noise, shared = slopes - explained, noise + own, np.concatenate([shared, rest], 2)
    columns = [slopes, fewest_signals(shared), errors[..., None]]
    return whitener(noise) @ np.concatenate(columns, axis=2)


def _motion_since(
    motion: Motion, ages: Array, jacobians: Array, root: Array
) -> tuple[Array | float, Array | float, Array]:
    """Account for the process noise w between each reading and the step.

    A reading of age t sees J (x - w), with J = H F(t)^-1, (k, m, n), and Cov(w) = Q(t). Returns
    the part of J w that the state explains, Cov(J w, u) = J Q(t) S^+', (k, m, rank), then the rest
    as own noise (k, m, m) and as shared loadings (k, m, r). Readings share it because their
    intervals overlap: Cov(J_a w_a, J_b w_b) = J_a Q(t_a) J_b' for t_a <= t_b.
    """
    ages, (count, width) = np.maximum(ages, 0.0), jacobians.shape[:2]
    weighted = jacobians @ motion.through(ages)[1]
    if count * width > MAX_COUPLED_ROWS:
        return 0.0, symmetric(weighted @ transpose(jacobians)), np.zeros((count, width, 0))
    explained = weighted @ _inverse(root).T[: motion.size]
    overlap = weighted.reshape(count * width, -1) @ jacobians.reshape(count * width, -1).T
    ages = np.repeat(ages, width)
    overlap = np.where(ages[:, None] <= ages, overlap, overlap.T)
    flat = explained.reshape(count * width, -1)
    rest = psd_root(symmetric(overlap - flat @ flat.T))
    return explained, 0.0, rest.reshape(count, width, rest.shape[1])


def _inverse(root: Array) -> Array:
    """Return the pseudo-inverse of a covariance's root, quickly if that is a Cholesky factor."""
    is_triangular = root.shape[0] == root.shape[1] > 0 and not np.triu(root, 1).any()
    return lapack.dtrtri(root, lower=1)[0] if is_triangular else np.linalg.pinv(root)
