"""Fuse the readings of one step into beliefs that one Gaussian cannot hold.

Each belief has been split until its sensors are nearly linear over every piece. The pieces take the
values one at a time, and those that end up alike merge again. This is an adaptive Gaussian sum
filter.
"""

from collections.abc import Iterator

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch, fewest_signals
from sensorsel_ros.filtering.drift import drift_rows
from sensorsel_ros.filtering.gaussian_update import USUAL, Gating, gate_limits, gatings
from sensorsel_ros.filtering.mixture import MOST_KEPT, Mixture, mended, merged
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.scalar_update import Value, condition
from sensorsel_ros.filtering.splitting import Fitted
from sensorsel_ros.model.network import Network

_LIGHTEST = 1e-6  # A lighter mode is dropped. If it was the true one, a new track finds it.


def fuse_mixtures(
    network: Network, bank: Bank, batch: Batch, fitted: Fitted, limit: float, most: Array
) -> tuple[Bank, list[Gating]]:
    """Condition T beliefs on one value after another, and reduce each to half of `most`, (T,).

    `fitted` holds their pieces, and `limit` is the gate's NIS for one value. A reading counts as
    gated if any of its values is more likely an outlier than not.
    """
    owners = fitted.owners
    width = network.catalogue.width
    shared, noise = _independent(network.split[1][batch.sensors], fitted)
    of_drift = drift_rows(network.motion.size, width, bank.drifting, batch.sensors)
    rows = np.concatenate([of_drift, shared], axis=3)

    mixture = _with_signals(fitted.mixture, shared.shape[3])
    outliers = np.zeros((len(mixture), batch.sensors.shape[1], width))  # their chances, (K, k, m)
    nis = np.zeros((bank.rows, *outliers.shape[1:]))
    for turn, column, value in _values(network, fitted, rows, noise):
        conditioned = condition(mixture, owners, value, limit)
        mixture = conditioned.mixture
        outliers[:, turn, column] = conditioned.outlier
        nis[:, turn, column] = conditioned.nis

    worst = owners.mean(mixture.weights, outliers).max(axis=2)  # (T, k)
    nis = nis.sum(axis=2)
    is_kept = (worst <= 0.5) & batch.is_real
    is_unusual = worst > np.exp((gate_limits(USUAL)[1] - limit) / 2)
    degrees = (network.catalogue.sizes[batch.sensors] * is_kept).sum(axis=1)
    found = gatings(batch, is_kept, is_unusual, (nis * is_kept).sum(axis=1), degrees)

    mixture = mixture.leading(bank.means.shape[1])
    return bank.holding(*_reduced(network, mixture, owners, most // 2)), found


def _reduced(
    network: Network, mixture: Mixture, owners: Owners, most: Array
) -> tuple[Mixture, Owners]:
    """Drop each belief's lightest components, and merge the others into at most so many, (T,)."""
    beliefs = []
    for places, count in zip(owners.slices, most.tolist(), strict=True):
        belief = mixture[places]
        belief = belief.part(belief.weights > _LIGHTEST)
        beliefs.append(merged(belief, network.motion.position, min(MOST_KEPT, count)))
    return mended(Mixture.joined(beliefs)), Owners([len(belief) for belief in beliefs])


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


def _values(
    network: Network, fitted: Fitted, others: Array, noise: Array
) -> Iterator[tuple[int, int, Value]]:
    """Yield each measured value, after its reading's turn and its own place in that.

    Its row covers the target, the drift and the signals: [H, loading, G]. The last two are in
    `others`, (T, k, m, d + r). Padding is unit noise alone, and so changes nothing.
    """
    mixture, owners, batch, fit = fitted[:4]
    motion = network.motion
    catalogue = network.catalogue
    size = motion.size
    states = mixture.means.shape[1]
    sensors = batch.sensors  # (K, k), or (k,) for a lone belief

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
    rows *= is_used[..., None]
    measured *= is_used
    noise = np.where(is_used, noise, 1.0)
    other_noise = other_noise * is_used
    excess_ranges = fit.excess_ranges[..., None] * is_used

    # A belief's first arrival only sets the time of emission. If it might be an outlier, that time
    # would stay nearly unknown, and the next arrival would be spent on it too.
    is_timed = catalogue.is_timed[sensors] & batch.is_real
    is_gated = ~is_timed | (is_timed.cumsum(axis=-1) > 1)
    for turn in range(rows.shape[1]):
        for column in np.flatnonzero(np.atleast_2d(is_used[..., turn, :]).any(axis=0)).tolist():
            shape = catalogue.shapes.of_value(sensors[..., turn], column)
            value = Value(
                rows=rows[:, turn, column],
                measured=measured[:, turn, column],
                noise=noise[:, turn, column],
                other_noise=other_noise[:, turn, column],
                excess_ranges=excess_ranges[:, turn, column],
                drift_state=drift_states[:, turn, column],
                is_gated=is_gated[..., turn],
                shape=shape._replace(coupling=shape.coupling * is_used[..., turn, column, None]),
            )
            yield turn, column, value
