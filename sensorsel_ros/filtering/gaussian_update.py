"""Fuse one step's readings into Gaussians: a gated, square-root extended Kalman update.

All of a target's readings are fused at once, under their joint noise, by the QR factorisation of
`information_filter.absorb`. Shapes are as in `bank.py`, with k readings for each target and r
shared noise signals.
"""

from contextlib import suppress
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from sensorsel_ros.common.arrays import Array, identity, psd_root, symmetric, transpose, whitener
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch, compress_loadings
from sensorsel_ros.filtering.drift import drift_rows
from sensorsel_ros.filtering.information_filter import absorb, covariance_root
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.motion import MAX_STATE

INNER_GATE = 0.95
"""The probability of an inner gate. An accepted reading outside it is reported as unusual."""

MAX_COUPLED_ROWS = 64
"""Up to this many values, the process noise between unsynchronised readings is treated jointly.

That takes an eigendecomposition over all values, whose cost is cubic in their number.
"""

_MIN_BATCHED_TARGETS = 4  # From here, NumPy's loops over matrices beat a LAPACK call for each.

_SUSPECTS_PER_REJECTION = 8
"""A round of gating rejects the worst reading, and one more for every so many suspects.

Each round needs a new factorisation, so one reading a round would be slow with many outliers.
"""


class Gating(NamedTuple):
    """What the gate made of one target's readings in a step. Readings are named by their sensor."""

    accepted: tuple[int, ...] = ()
    gated: tuple[int, ...] = ()
    unusual: tuple[int, ...] = ()  # accepted, but outside the `INNER_GATE` gate
    nis: float = 0.0  # the normalised innovation squared of all accepted readings
    degrees: int = 0  # its degrees of freedom: the number of accepted values


def fuse_gaussians(
    network: Network, bank: Bank, batch: Batch, gate: float | None
) -> tuple[Bank, list[Gating]]:
    """Update T predicted Gaussians, which already have the drift states of their sensors.

    `gate` is the probability that a good reading passes, or None for no gate. A reading is gated
    when it disagrees with the prediction *and the other readings*. Testing it against the
    prediction alone would let gross errors hide in a jammer's variance, which the update then
    cancels. The worst are rejected first, and the rest are tested again.
    """
    prior_roots = _square_roots(bank.covariances)
    rows = _whitened_rows(network, bank, batch, prior_roots)  # (T, k, m, d + r + 1)
    is_kept = batch.is_real.copy()
    rows[~is_kept] = 0.0  # A row of zeros carries no information.
    sizes = network.catalogue.sizes[batch.sensors]
    unit_means, unit_roots, nis = _absorb_each(rows)  # the posterior of the standard normals
    while True:
        reading_nis = _leave_one_out_nis(rows, unit_means, unit_roots)
        gate_ratios = reading_nis / gate_limits(gate)[sizes]  # (T, k)
        is_outside = gate_ratios > 1
        if not is_outside.any():
            break
        failing = np.flatnonzero(is_outside.any(axis=1))
        for target in failing:
            # An outlier drags good readings out of the gate too, but not nearly as far. So only
            # those with over half of the worst ratio are suspects.
            ratios = gate_ratios[target]
            suspects = int((ratios > max(ratios.max() / 2, 1)).sum())
            rejected = np.argsort(-ratios)[: 1 + suspects // _SUSPECTS_PER_REJECTION]
            is_kept[target, rejected] = False
            rows[target, rejected] = 0.0
        unit_means[failing], unit_roots[failing], nis[failing] = _absorb_each(rows[failing])

    # Go back to x = mean + S u. Leaving out the last r unknowns marginalises the shared signals.
    states = bank.means.shape[1]
    means = bank.means + (prior_roots @ unit_means[:, :states, None])[..., 0]
    roots = prior_roots @ unit_roots[:, :states]

    is_unusual = reading_nis > gate_limits(INNER_GATE)[sizes]
    degrees = (sizes * is_kept).sum(axis=1)
    gatings = collect_gatings(batch, is_kept, is_unusual, nis, degrees)
    return bank.with_gaussians(means, roots @ transpose(roots)), gatings


def collect_gatings(
    batch: Batch, is_kept: Array, is_unusual: Array, nis: Array, degrees: Array
) -> list[Gating]:
    """Return each target's `Gating`, from masks over its readings (T, k) and its totals (T,)."""
    is_accepted = is_kept & batch.is_real
    may_be_outlier = batch.is_real & ~is_kept
    sensors = batch.sensors.tolist()
    # Each of these yields, target by target, the tuple of the sensors that its mask picks.
    accepted = map(tuple, map(compress, sensors, is_accepted.tolist()))
    gated = map(tuple, map(compress, sensors, may_be_outlier.tolist()))
    unusual = map(tuple, map(compress, sensors, (is_accepted & is_unusual).tolist()))
    return list(map(Gating, accepted, gated, unusual, nis.tolist(), degrees.tolist()))


@cache
def gate_limits(gate: float | None) -> Array:
    """Return the chi-square quantiles at the probability `gate`, indexed by degrees of freedom."""
    degrees = np.arange(MAX_STATE + 1)  # A whole state is tested too, and no reading is longer.
    return np.full(len(degrees), np.inf) if gate is None else chdtri(degrees, 1 - gate)


def _absorb_each(rows: Array) -> tuple[Array, Array, Array]:
    """Apply `absorb` to each of T targets' rows [A, b], (T, k, m, c + 1).

    Returns the posterior means (T, c) and covariance roots (T, c, c) of the c unknowns, and the NIS
    (T,). The QR factorisation of [A, b; I, 0] gives the triangle [U, y; 0, e]. The root is then
    U^-1, the mean U^-1 y, and the NIS e^2.
    """
    rows = rows.reshape(len(rows), -1, rows.shape[3])
    targets, values, columns = rows.shape
    unknowns = columns - 1
    if targets < _MIN_BATCHED_TARGETS:
        results = map(absorb, rows)
        means, roots, nis = map(np.array, zip(*results, strict=True))
        return means, roots, nis
    stacked = np.zeros((targets, values + unknowns, columns))
    stacked[:, :values] = rows
    stacked[:, values:, :unknowns] = identity(unknowns)
    triangles = np.asarray(np.linalg.qr(stacked, mode="r"))
    roots = np.linalg.inv(triangles[:, :-1, :-1])
    means = (roots @ triangles[:, :-1, -1:])[..., 0]
    return means, roots, triangles[:, -1, -1] ** 2


def _square_roots(covariances: Array) -> Array:
    """Return S with S S' = P for each of T covariances, which may be singular."""
    if len(covariances) >= _MIN_BATCHED_TARGETS:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariances)
    roots = np.zeros(covariances.shape)
    for root, covariance in zip(roots, covariances, strict=True):
        columns = covariance_root(covariance)
        root[:, : columns.shape[1]] = columns
    return roots


def _leave_one_out_nis(rows: Array, means: Array, roots: Array) -> Array:
    """Return each reading's NIS against the prediction and all other readings, (T, k).

    Under the posterior N(mean, root root') from all rows, a reading's residual e = b - A mean has
    the covariance V = I - A root root' A'. Then e' V^-1 e equals the NIS that the reading would
    have if it were fused last: it is the studentised residual of least squares, squared.
    """
    width = rows.shape[2]
    slopes = rows[..., :-1]  # A
    residuals = rows[..., -1:] - slopes @ means[:, None, :, None]  # (T, k, m, 1)
    fitted_roots = slopes @ roots[:, None]
    # The 1e-9 keeps V invertible where this reading alone determines an unknown.
    covariances = (1 + 1e-9) * identity(width) - fitted_roots @ transpose(fitted_roots)
    weighted = residuals / covariances if width == 1 else np.linalg.solve(covariances, residuals)
    return (residuals * weighted).sum(axis=(2, 3))


def _whitened_rows(network: Network, bank: Bank, batch: Batch, roots: Array) -> Array:
    """Write each target's k readings as a least-squares problem over standard normals.

    A track's state (target and drift) is x = mean + S u, with its root S, (d, d), and the shared
    signals are w, (r,). Both u and w are N(0, I). A reading with own noise Cov(v) = R is

        z = h(x) + loading * drift + G w + v.

    Linearise at the mean, with H the Jacobian in x, and multiply by W, (m, m), where W R W' = I:

        b = A [u; w] + unit noise,    A = W [H S, G],    b = W (z - h(mean) - mean drift).

    The result is [A, b], (T, k, m, d + r + 1), which is what `absorb` takes.
    """
    size = network.motion.size
    sensors = batch.sensors
    back = batch.back
    means = bank.means

    # Linearise at each reading's own time, and take the Jacobian in the state at the step.
    states = means[:, None, :size]
    if back is not None:
        states = (back @ states[..., None])[..., 0]
    predicted = network.observe(states, sensors)
    innovations = batch.measured - predicted.values
    jacobians = predicted.jacobians if back is None else predicted.jacobians @ back
    slopes = jacobians @ roots[:, None, :size]  # H S, (T, k, m, d)

    has_drift_states = means.shape[1] > size
    if has_drift_states:
        drift_jacobians = drift_rows(size, network.catalogue.width, bank.drifting, sensors)
        drift_jacobians *= np.expand_dims(network.drift_loadings(sensors, predicted.points), -1)
        innovations -= (drift_jacobians @ means[:, None, :, None])[..., 0]
        slopes += drift_jacobians @ roots[:, None]

    noise = predicted.noise
    shared_loadings = predicted.shared
    if batch.points is not None or batch.stated is not None:
        noise = batch.own_noise(network, predicted.distances, predicted.points)
    if back is not None:
        explained, extra_noise, extra_loadings = _process_noise_since_readings(
            network.motion, batch.ages, jacobians, roots
        )
        slopes = slopes - explained
        noise = noise + extra_noise
        shared_loadings = np.concatenate([shared_loadings, extra_loadings], 3)

    innovations = network.catalogue.wrap(innovations, sensors)
    columns = [slopes, compress_loadings(shared_loadings), innovations[..., None]]
    return whitener(noise) @ np.concatenate(columns, axis=3)


def _process_noise_since_readings(
    motion: Motion, ages: Array, jacobians: Array, roots: Array
) -> tuple[Array | float, Array | float, Array]:
    """Account for the process noise w between each reading and the step (retrodiction).

    A reading of age t sees J (x - w), with J = H F(t)^-1, (T, k, m, n), and Cov(w) = Q(t). The
    predicted state x = mean + S u contains w, so J w = E u + remainder. Returns

    - E = Cov(J w, u) = J Q(t) S^+', (T, k, m, d), where S^+ is the pseudo-inverse;
    - what the remainder adds to the readings' own noise, (T, k, m, m);
    - what it adds to their shared loadings, (T, k, m, r).

    Readings share the remainder because their intervals overlap: Cov(J_a w_a, J_b w_b) is
    J_a Q(t_a) J_b' for t_a <= t_b. Beyond `MAX_COUPLED_ROWS` values, all of J w is own noise.
    """
    ages = np.maximum(ages, 0.0)
    targets, count, width = jacobians.shape[:3]
    values = count * width
    cross_covariances = jacobians @ motion.noises(ages)  # Cov(J w, x) = J Q(t)
    if values > MAX_COUPLED_ROWS:
        return 0.0, symmetric(cross_covariances @ transpose(jacobians)), jacobians[..., :0]

    # From here on each value is a row: (T, k m, ...).
    cross_covariances = cross_covariances.reshape(targets, values, -1)
    jacobians = jacobians.reshape(targets, values, -1)
    ages = ages.repeat(width, axis=1)
    inverse_roots = np.array([_pseudo_inverse(root).T[: motion.size] for root in roots])
    explained = cross_covariances @ inverse_roots

    overlaps = cross_covariances @ transpose(jacobians)  # J_a Q(t_a) J_b'
    row_is_newer = ages[:, :, None] <= ages[:, None]
    covariances = np.where(row_is_newer, overlaps, transpose(overlaps))  # Cov(J w)
    loadings = psd_root(symmetric(covariances - explained @ transpose(explained)))
    shape = (targets, count, width)
    return explained.reshape(*shape, -1), 0.0, loadings.reshape(*shape, loadings.shape[2])


def _pseudo_inverse(root: Array) -> Array:
    """Return the pseudo-inverse of a covariance's root, quickly if that is a Cholesky factor."""
    is_cholesky = root[-1, -1] and not root[_above_the_diagonal(len(root))].any()
    return lapack.dtrtri(root, lower=1)[0] if is_cholesky else np.linalg.pinv(root)


@cache
def _above_the_diagonal(size: int) -> Array:
    return ~np.tri(size, dtype=bool)
