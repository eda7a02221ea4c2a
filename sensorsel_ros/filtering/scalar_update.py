"""Condition every component of a mixture on one measured value, whose error need not be Gaussian.

The value is z = row . x + skew(g) + noise, for a unit normal g, as in `model.error_shapes`.
Within a component write g = mean + deviation u, and row . (x - mean) = a u + y, with u ~ N(0, 1)
and y independent of it. The error is then a sum of J Gaussian terms: u is cut into narrow pieces
N(u_j, s^2), on each of which the skew is a line, and heavy tails double the pieces. Term j is a
Kalman update, with innovation e_j, slope A_j in u, and variance

    S_j = A_j^2 s^2 + Var(y) + noise_j.

One more term says that the value is an outlier, and changes nothing. The terms' posteriors are
merged into one Gaussian in (u, t), where t = y / Var(y), and that is carried to all states by

    x += C [E u; E t],    P += C (change in the covariance of (u, t)) C',    C = Cov(x, [u, y]).
"""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.mixture import Mixture, unit_pieces
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.error_shapes import ValueShape

_PIECE_DEVIATION = 0.35
_PIECE_WEIGHTS, _PIECE_MEANS = unit_pieces(13, 2 * _PIECE_DEVIATION, _PIECE_DEVIATION)  # to 4 sigma
_SMALLEST_NOISE = 1e-12  # of the predicted variance; with less, P - P h h' P / S loses its sign


class Value(NamedTuple):
    """One measured value for each belief, as each of K components sees its own."""

    rows: Array  # (K, d)
    measured: Array  # (K,), less all that does not depend on the state
    noise: Array  # (K,), the sensor's own
    other_noise: Array  # (K,), from the line's misfit and the motion since the reading
    excess_ranges: Array  # (K,)
    drift_state: Array  # (K,), where its drift stands in the state, if the shape is coupled to that
    is_gated: Array  # (K,), whether it may be an outlier
    shape: ValueShape


class Conditioned(NamedTuple):
    """The outcome of one value."""

    mixture: Mixture
    outlier: Array  # (K,), the chance that the value is one, if that component is right
    nis: Array  # (T,), its normalised innovation squared, against the whole belief


class _Terms(NamedTuple):
    columns: Array  # C, (K, d, 2)
    weights: Array  # (J,) or (K, J)
    centres: Array  # u_j, (J,)
    width: float  # s^2
    slopes: Array  # A_j, (K, J)
    innovations: Array  # e_j, (K, J)
    variances: Array  # S_j, (K, J)


def condition(mixture: Mixture, owners: Owners, value: Value, limit: float) -> Conditioned:
    """Fuse a value. An outlier is as likely as a good value whose NIS is `limit`.

    That likelihood is the same for every component. So a component that cannot explain a value
    loses weight to those that can, but is not ruled out by it alone.
    """
    terms = _terms(mixture, value)
    innovations, variances = terms.innovations, terms.variances
    priors = mixture.weights[:, None] * terms.weights
    mean = owners.total((priors * innovations).sum(axis=1))
    apart = innovations - owners.each(mean[:, None])
    spread = owners.total((priors * (variances + apart**2)).sum(axis=1))
    logs = np.log(terms.weights) - 0.5 * (innovations**2 / variances + np.log(variances))
    floor = np.where(value.is_gated, owners.each(-0.5 * (limit + np.log(spread))), -np.inf)
    top = np.maximum(logs.max(axis=1), floor)
    chances, outlier = np.exp(logs - top[:, None]), np.exp(floor - top)
    total = chances.sum(axis=1) + outlier
    shift, change = _moments(terms, chances / total[:, None], outlier / total)
    result = Mixture(
        owners.from_logs(np.log(mixture.weights * total) + top),
        mixture.means + (terms.columns @ shift[..., None])[..., 0],
        mixture.covariances + terms.columns @ change @ transpose(terms.columns),
    )
    return Conditioned(result, outlier / total, mean**2 / spread)


def _terms(mixture: Mixture, value: Value) -> _Terms:
    columns = np.zeros((*mixture.means.shape, 2))
    columns[..., 1] = (mixture.covariances @ value.rows[..., None])[..., 0]
    predicted = np.maximum((value.rows * columns[..., 1]).sum(axis=1), 0.0)[:, None]
    innovations = (value.measured - (value.rows * mixture.means).sum(axis=1))[:, None]
    weights, centres, width, slopes = np.ones(1), np.zeros(1), 1.0, np.zeros_like(predicted)
    rest = predicted
    if skew := value.shape.skew:
        weights, centres, width = _PIECE_WEIGHTS, _PIECE_MEANS, _PIECE_DEVIATION**2
        level, deviation = np.zeros_like(predicted), np.ones_like(predicted)  # of g
        if (loading := value.shape.coupling).any():
            state = np.arange(len(mixture)), value.drift_state
            with_g = loading * mixture.covariances[state]
            level = loading * mixture.means[state][:, None]
            variance = loading * with_g[state][:, None] + 1 - value.shape.slow
            deviation = np.sqrt(np.maximum(variance, 1e-300))
            columns[..., 0] = with_g / deviation
        direct = (value.rows * columns[..., 0]).sum(axis=1, keepdims=True)  # a
        columns[..., 1] -= direct * columns[..., 0]
        rest = np.maximum(predicted - direct**2, 0.0)
        ends = centres + _PIECE_DEVIATION * np.array([-1, 1])[:, None, None]
        low, high = skew(value.excess_ranges[:, None], level + deviation * ends)
        slopes = direct + (high - low) / (2 * _PIECE_DEVIATION)
        innovations = innovations - direct * centres - (high + low) / 2
    noise = np.maximum(value.noise[:, None], _SMALLEST_NOISE * predicted)
    variances = slopes**2 * width + rest + value.other_noise[:, None] + noise
    share, factor = value.shape.outlier_share, value.shape.outlier_factor
    if share.any():
        weights = np.concatenate([(1 - share) * weights, (share + 1e-300) * weights], axis=-1)
        centres, slopes, innovations = (np.tile(part, 2) for part in (centres, slopes, innovations))
        variances = np.hstack([variances, variances + (factor**2 - 1) * noise])
    return _Terms(columns, weights, centres, width, slopes, innovations, variances)


def _moments(terms: _Terms, chances: Array, outlier: Array) -> tuple[Array, Array]:
    """Return the mean of (u, t), (K, 2), and the change in its covariance, (K, 2, 2)."""
    gain = terms.width * terms.slopes / terms.variances
    means = np.stack(
        [terms.centres + gain * terms.innovations, terms.innovations / terms.variances], axis=1
    )  # (K, 2, J)
    shift = (means * chances[:, None]).sum(axis=2)
    apart = means - shift[..., None]
    change = (apart * chances[:, None]) @ transpose(apart)
    change += outlier[:, None, None] * shift[:, :, None] * shift[:, None]
    across = -(chances * gain).sum(axis=1)
    change[:, 0, 0] += (chances * (terms.width * (1 - gain * terms.slopes) - 1)).sum(axis=1)
    change[:, 0, 1] += across
    change[:, 1, 0] += across
    change[:, 1, 1] -= (chances / terms.variances).sum(axis=1)
    return shift, change
