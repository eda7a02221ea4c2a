"""Fuse the readings of one step into Gaussians, under their joint noise, behind a gate."""

from contextlib import suppress
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from sensorsel_ros.common.arrays import Array, identity, psd_root, symmetric, transpose, whitener
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch, fewest_signals
from sensorsel_ros.filtering.drift import drift_rows
from sensorsel_ros.filtering.information_filter import absorb, covariance_root
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.motion import MAX_STATE

USUAL = 0.95
"""The share of good readings that plainly agree with the track."""

MAX_COUPLED_ROWS = 64
"""Up to this many values, the motion between unsynchronised readings is treated jointly."""

_MANY = 4  # targets, from which NumPy's loops over matrices are faster than a LAPACK call for each


class Gating(NamedTuple):
    """How one target's readings of a step fared, by their sensors."""

    accepted: tuple[int, ...] = ()
    gated: tuple[int, ...] = ()
    unusual: tuple[int, ...] = ()  # accepted, but beyond what 95% of good readings do
    nis: float = 0.0
    degrees: int = 0


def fuse_gaussians(
    network: Network, bank: Bank, batch: Batch, gate: float | None
) -> tuple[Bank, list[Gating]]:
    """Update T predicted Gaussians, which have the drift states of their sensors.

    A reading is gated when it disagrees with the prediction *and the other readings*. Testing it
    against the prediction alone would let gross errors hide in a jammer's variance, which the
    update then cancels. The worst go first, and the rest are tested again.
    """
    roots = _square_roots(bank.covariances)
    rows = _whitened_rows(network, bank, batch, roots)  # (T, k, m, d + r + 1)
    is_kept = batch.is_real.copy()
    rows[~is_kept] = 0.0
    sizes = network.catalogue.sizes[batch.sensors]
    shifts, spreads, nis = _absorbed(rows)
    while True:
        surprise = _surprise(rows, shifts, spreads)
        excesses = surprise / gate_limits(gate)[sizes]
        if not (excesses > 1).any():
            break
        failing = np.flatnonzero((excesses > 1).any(axis=1))
        for target in failing:
            # An outlier drags its neighbours over the limit too, but not nearly as far.
            excess = excesses[target]
            worst = np.argsort(-excess)[: 1 + int((excess > max(excess.max() / 2, 1)).sum()) // 8]
            is_kept[target, worst] = False
            rows[target, worst] = 0.0
        shifts[failing], spreads[failing], nis[failing] = _absorbed(rows[failing])

    states = bank.means.shape[1]
    means = bank.means + (roots @ shifts[:, :states, None])[..., 0]
    roots = roots @ spreads[:, :states]
    is_unusual = surprise > gate_limits(USUAL)[sizes]
    found = gatings(batch, is_kept, is_unusual, nis, (sizes * is_kept).sum(axis=1))
    return bank.with_gaussians(means, roots @ transpose(roots)), found


def gatings(
    batch: Batch, is_kept: Array, is_unusual: Array, nis: Array, degrees: Array
) -> list[Gating]:
    """Sort each target's readings, given which were kept and which are unusual, (T, k)."""
    is_accepted = is_kept & batch.is_real
    sensors = batch.sensors.tolist()
    accepted, gated, unusual = (
        map(tuple, map(compress, sensors, kind.tolist()))
        for kind in (is_accepted, batch.is_real & ~is_kept, is_accepted & is_unusual)
    )
    return list(map(Gating, accepted, gated, unusual, nis.tolist(), degrees.tolist()))


def _absorbed(rows: Array) -> tuple[Array, Array, Array]:
    """Do what `absorb` does for each of T targets' rows, (T, k, m, c + 1)."""
    rows = rows.reshape(len(rows), -1, rows.shape[3])
    targets, values, unknowns = len(rows), rows.shape[1], rows.shape[2] - 1
    if targets < _MANY:
        shifts, spreads, nis = map(np.array, zip(*map(absorb, rows), strict=True))
        return shifts, spreads, nis
    stacked = np.zeros((targets, values + unknowns, unknowns + 1))
    stacked[:, :values] = rows
    stacked[:, values:, :unknowns] = identity(unknowns)
    factors = np.asarray(np.linalg.qr(stacked, mode="r"))
    spreads = np.linalg.inv(factors[:, :-1, :-1])
    return (spreads @ factors[:, :-1, -1:])[..., 0], spreads, factors[:, -1, -1] ** 2


def _square_roots(covariances: Array) -> Array:
    """Return S with S S' = P for each of T covariances, which may be singular."""
    if len(covariances) >= _MANY:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariances)
    roots = np.zeros(covariances.shape)
    for root, covariance in zip(roots, covariances, strict=True):
        columns = covariance_root(covariance)
        root[:, : columns.shape[1]] = columns
    return roots


@cache
def gate_limits(gate: float | None) -> Array:
    """Return the NIS that this share of good readings stay within, by their number of values."""
    sizes = np.arange(MAX_STATE + 1)  # A whole state is tested too, and no reading is longer.
    return np.full(len(sizes), np.inf) if gate is None else chdtri(sizes, 1 - gate)


def _surprise(rows: Array, shifts: Array, spreads: Array) -> Array:
    """Return each reading's squared Mahalanobis distance from what all else predicts, (T, k).

    With the posterior N(shift, spread spread') of all rows, a sensor's residual e = b - A shift has
    covariance I - A spread spread' A'. Weighing e by that equals leaving the sensor out.
    """
    residuals = rows[..., -1:] - rows[..., :-1] @ shifts[:, None, :, None]
    explained = rows[..., :-1] @ spreads[:, None]
    variances = (1 + 1e-9) * identity(rows.shape[2]) - explained @ transpose(explained)
    weighed = residuals / variances if rows.shape[2] == 1 else np.linalg.solve(variances, residuals)
    return (residuals * weighed).sum(axis=(2, 3))


def _whitened_rows(network: Network, bank: Bank, batch: Batch, roots: Array) -> Array:
    """Write each target's k readings as a least-squares problem over unit normals.

    A track's state (target and drift) is x = mean + S u, with its root S, (d, d), and the shared
    signals are w, (r,). Both u and w are N(0, I). A reading with own noise R is

        z = h(x) + loading * drift + G w + v.

    Linearise at the mean, with H the slope in x, and multiply by W, (m, m), where W R W' = I:

        b = A [u; w] + unit noise,    A = W [H S, G],    b = W (z - h(mean) - mean drift).

    The result is [A, b], (T, k, m, d + r + 1), which is what `absorb` takes.
    """
    size, back, sensors = network.motion.size, batch.back, batch.sensors
    means = bank.means
    states = means[:, None, :size]
    seen = network.observe(states if back is None else (back @ states[..., None])[..., 0], sensors)
    errors = batch.measured - seen.values
    jacobians = seen.jacobians if back is None else seen.jacobians @ back
    slopes = jacobians @ roots[:, None, :size]
    if means.shape[1] > size:
        drift = drift_rows(size, network.catalogue.width, bank.drifting, sensors)
        drift *= np.expand_dims(network.drift_loadings(sensors, seen.points), -1)
        errors -= (drift @ means[:, None, :, None])[..., 0]
        slopes += drift @ roots[:, None]
    noise, shared = seen.noise, seen.shared
    if batch.points is not None or batch.stated is not None:
        noise = batch.own_noise(network, seen.distances, seen.points)
    if back is not None:
        explained, own, rest = _motion_since(network.motion, batch.ages, jacobians, roots)
        slopes, noise, shared = slopes - explained, noise + own, np.concatenate([shared, rest], 3)
    columns = [slopes, fewest_signals(shared), network.catalogue.wrap(errors, sensors)[..., None]]
    return whitener(noise) @ np.concatenate(columns, axis=3)


def _motion_since(
    motion: Motion, ages: Array, jacobians: Array, roots: Array
) -> tuple[Array | float, Array | float, Array]:
    """Account for the process noise w between each reading and the step.

    A reading of age t sees J (x - w), with J = H F(t)^-1, (T, k, m, n), and Cov(w) = Q(t). Returns
    the part of J w that the state explains, Cov(J w, u) = J Q(t) S^+', (T, k, m, d), then the rest
    as own noise (T, k, m, m) and as shared loadings (T, k, m, r). Readings share it because their
    intervals overlap: Cov(J_a w_a, J_b w_b) = J_a Q(t_a) J_b' for t_a <= t_b.
    """
    ages, (targets, count, width) = np.maximum(ages, 0.0), jacobians.shape[:3]
    weighted, values = jacobians @ motion.noises(ages), count * width
    if values > MAX_COUPLED_ROWS:
        return 0.0, symmetric(weighted @ transpose(jacobians)), jacobians[..., :0]
    weighted, jacobians = (part.reshape(targets, values, -1) for part in (weighted, jacobians))
    explained = weighted @ np.array([_inverse(root).T[: motion.size] for root in roots])
    overlap, ages = weighted @ transpose(jacobians), ages.repeat(width, axis=1)
    overlap = np.where(ages[:, :, None] <= ages[:, None], overlap, transpose(overlap))
    rest = psd_root(symmetric(overlap - explained @ transpose(explained)))
    shape = (targets, count, width)
    return explained.reshape(*shape, -1), 0.0, rest.reshape(*shape, rest.shape[2])


def _inverse(root: Array) -> Array:
    """Return the pseudo-inverse of a covariance's root, quickly if that is a Cholesky factor."""
    is_triangular = root[-1, -1] and not root[_above_the_diagonal(len(root))].any()
    return lapack.dtrtri(root, lower=1)[0] if is_triangular else np.linalg.pinv(root)


@cache
def _above_the_diagonal(size: int) -> Array:
    return ~np.tri(size, dtype=bool)
