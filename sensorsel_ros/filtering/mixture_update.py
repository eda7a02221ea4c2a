"""Fuse one step's readings by an adaptive Gaussian sum filter (Alspach and Sorenson, 1972).

It serves beliefs with several modes, nonlinear sensors and non-Gaussian errors. `splitting.py` has
already split each belief until its sensors are nearly linear over every component. Then:

1. The noise that values share is appended to the state, as r standard normal signals. Given that
   augmented state, the values are independent.
2. The values are fused one at a time, by `scalar_update.py`.
3. The signals are marginalised out, and each mixture is reduced by pruning and merging.

Shapes are as in `bank.py`, with k readings for each belief.
"""

from collections.abc import Iterator

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.batch import Batch, compress_loadings
from sensorsel_ros.filtering.drift import drift_rows
from sensorsel_ros.filtering.gaussian_update import INNER_GATE, Gating, collect_gatings, gate_limits
from sensorsel_ros.filtering.mixture import MAX_COMPONENTS, Mixture, merged, with_valid_covariances
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.filtering.scalar_update import ScalarMeasurement, condition
from sensorsel_ros.filtering.splitting import Linearised
from sensorsel_ros.model.network import Network

_MIN_WEIGHT = 1e-6  # A lighter component is pruned. If it was the true mode, a new track finds it.


def fuse_mixtures(
    network: Network,
    bank: Bank,
    batch: Batch,
    linearised: Linearised,
    nis_limit: float,
    max_components: Array,
) -> tuple[Bank, list[Gating]]:
    """Update T predicted beliefs, whose split components are in `linearised`.

    `nis_limit` is the gate for one value. Each belief is reduced to at most half of its
    `max_components`, (T,), which leaves room to split it in the next step. A reading counts as
    gated if any of its values is more likely an outlier than not.
    """
    owners = linearised.owners
    width = network.catalogue.width
    shared_loadings, variances = _decorrelated_noise(network.split[1][batch.sensors], linearised)
    drift_selectors = drift_rows(network.motion.size, width, bank.drifting, batch.sensors)
    error_rows = np.concatenate([drift_selectors, shared_loadings], axis=3)  # (T, k, m, d + r)

    mixture = _with_shared_signals(linearised.mixture, shared_loadings.shape[3])
    outlier_probabilities = np.zeros((len(mixture), batch.sensors.shape[1], width))  # (K, k, m)
    value_nis = np.zeros((bank.rows, *outlier_probabilities.shape[1:]))  # (T, k, m)
    for reading, column, value in _scalar_measurements(network, linearised, error_rows, variances):
        update = condition(mixture, owners, value, nis_limit)
        mixture = update.mixture
        outlier_probabilities[:, reading, column] = update.outlier_probabilities
        value_nis[:, reading, column] = update.nis

    # A reading is judged by its worst value, under the components' final weights. (T, k)
    worst_probabilities = owners.mean(mixture.weights, outlier_probabilities).max(axis=2)
    is_kept = (worst_probabilities <= 0.5) & batch.is_real
    # A Gaussian value with a NIS of q has the odds exp((q - nis_limit) / 2) of being an outlier.
    is_unusual = worst_probabilities > np.exp((gate_limits(INNER_GATE)[1] - nis_limit) / 2)
    nis = (value_nis.sum(axis=2) * is_kept).sum(axis=1)
    degrees = (network.catalogue.sizes[batch.sensors] * is_kept).sum(axis=1)
    gatings = collect_gatings(batch, is_kept, is_unusual, nis, degrees)

    mixture = mixture.leading(bank.means.shape[1])  # without the shared signals
    mixture, owners = _reduced(network, mixture, owners, max_components // 2)
    return bank.with_components(mixture, owners), gatings


def _reduced(
    network: Network, mixture: Mixture, owners: Owners, max_components: Array
) -> tuple[Mixture, Owners]:
    """Prune each belief's lightest components, and merge the rest into `max_components`, (T,)."""
    beliefs = []
    for members, max_count in zip(owners.slices, max_components.tolist(), strict=True):
        belief = mixture[members]
        belief = belief.part(belief.weights > _MIN_WEIGHT)
        beliefs.append(merged(belief, network.motion.position, min(MAX_COMPONENTS, max_count)))
    reduced = with_valid_covariances(Mixture.joined(beliefs))
    return reduced, Owners([len(belief) for belief in beliefs])


def _decorrelated_noise(shared_loadings: Array, linearised: Linearised) -> tuple[Array, Array]:
    """Write the noise as diag(variances) + G G'. Returns G (T, k, m, r) and variances (K, k, m).

    `shared_loadings` is the G that the sensors share. If the values within a reading are correlated
    too, that reading gets further columns. Let its noise be R = D C D, where D holds the standard
    deviations, and the correlation matrix C has the eigenvectors V and the eigenvalues L, of which
    l is the smallest. Then

        R = l D^2 + B B',    B = D V sqrt(L - l).

    The first part is diagonal, and B has m - 1 columns that are not 0. All components of a belief
    use one B, from their mean R.
    """
    owners = linearised.owners
    variances = linearised.noise.diagonal(0, -2, -1)
    is_correlated = np.count_nonzero(linearised.noise) > variances.size
    if is_correlated:
        mean_noise = owners.mean(linearised.mixture.weights, linearised.noise)  # (T, k, m, m)
        deviations = np.sqrt(mean_noise.diagonal(0, -2, -1))[..., None]
        correlations = mean_noise / (deviations * transpose(deviations))
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)  # in rising order
        surplus = eigenvalues[..., None, 1:] - eigenvalues[..., None, :1]  # L - l
        roots = deviations * eigenvectors[..., 1:] * np.sqrt(surplus)  # B, (T, k, m, m - 1)

        # Lay the readings' B out as a block diagonal, and append its columns that are not 0.
        blocks = roots[..., None, :] * identity(shared_loadings.shape[1])[:, None, :, None]
        columns = blocks.reshape(*shared_loadings.shape[:3], -1)  # (T, k, m, k (m - 1))
        columns = columns[..., columns.any(axis=(0, 1, 2))]
        shared_loadings = np.concatenate([shared_loadings, columns], axis=3)
        variances = variances * owners.each(eigenvalues[..., :1])
    return compress_loadings(shared_loadings), variances


def _with_shared_signals(mixture: Mixture, signals: int) -> Mixture:
    """Append so many independent standard normal states to every component."""
    if not signals:
        return mixture
    count, size = mixture.means.shape
    covariances = np.tile(identity(size + signals), (count, 1, 1))
    covariances[:, :size, :size] = mixture.covariances
    means = np.concatenate([mixture.means, np.zeros((count, signals))], axis=1)
    return Mixture(mixture.weights, means, covariances)


def _scalar_measurements(
    network: Network, linearised: Linearised, error_rows: Array, noise: Array
) -> Iterator[tuple[int, int, ScalarMeasurement]]:
    """Yield each value's reading (of k), its column in that (of m), and its linear model.

    With the regression's value v and Jacobian H at a component's prior mean, the model is

        z - v + H mean = [H, drift loading, G] [target; drift; signals] + noise.

    `error_rows`, (T, k, m, d + r), has 0 in the place of H, a 1 at the value's drift state, and G.
    `noise` holds the variances, (K, k, m).
    """
    mixture = linearised.mixture
    batch = linearised.batch
    regression = linearised.regression
    jacobians = regression.jacobians
    motion = network.motion
    catalogue = network.catalogue
    target_size = motion.size  # n
    track_size = mixture.means.shape[1]  # d
    sensors = batch.sensors  # (K, k), or (k,) for a lone belief

    rows = error_rows.take(linearised.owners.index, 0)  # (K, k, m, d + r)
    drift_states = rows[..., :track_size].argmax(axis=3)  # where the 1 stands
    rows[..., :target_size] = jacobians
    rows[..., target_size:track_size] *= regression.loadings[..., None]
    measured = catalogue.wrap(batch.measured - regression.values, sensors)
    measured += (jacobians * mixture.means[:, None, None, :target_size]).sum(axis=3)

    other_noise = regression.misfit_variances
    if batch.back is not None:  # The motion since a reading counts as white noise, diag(H Q H').
        process_noise = motion.noises(np.maximum(batch.ages, 0.0))
        other_noise = other_noise + ((jacobians @ process_noise) * jacobians).sum(axis=3)

    # Padding becomes 0 = 0 x + unit noise, which changes nothing.
    is_used = catalogue.used[sensors] & batch.is_real[..., None]
    rows *= is_used[..., None]
    measured *= is_used
    noise = np.where(is_used, noise, 1.0)
    other_noise = other_noise * is_used
    excess_ranges = regression.excess_ranges[..., None] * is_used

    # A belief's first time of arrival only sets the time of emission, and is never gated. If it
    # might be an outlier, that time would stay nearly unknown, and use up the next arrival too.
    is_timed = catalogue.is_timed[sensors] & batch.is_real
    may_be_outlier = ~is_timed | (is_timed.cumsum(axis=-1) > 1)

    for reading in range(rows.shape[1]):
        is_used_by_any = np.atleast_2d(is_used[..., reading, :]).any(axis=0)  # (m,)
        for column in np.flatnonzero(is_used_by_any).tolist():
            shape = catalogue.shapes.of_value(sensors[..., reading], column)
            coupling = shape.coupling * is_used[..., reading, column, None]
            value = ScalarMeasurement(
                rows=rows[:, reading, column],
                measured=measured[:, reading, column],
                noise=noise[:, reading, column],
                other_noise=other_noise[:, reading, column],
                excess_ranges=excess_ranges[:, reading, column],
                drift_state=drift_states[:, reading, column],
                may_be_outlier=may_be_outlier[..., reading],
                shape=shape._replace(coupling=coupling),
            )
            yield reading, column, value
