"""Condition every component of a mixture on one measured value, whose error need not be Gaussian.

The measurement model is that of `model/error_shapes.py`:

    z = h x + skew(g) + noise.

h is a row of the measurement matrix. The skew is the excess range of a blocked path, a nonlinear
function of a standard normal g, which may be correlated with a drift state in x. Each component
N(mean, P) is updated in four steps.

1. Reduce the state to two independent scalars. u ~ N(0, 1) is g standardised under the component,
   and y is the part of h x that u does not explain:

       g = E g + sd(g) u,    h (x - mean) = a u + y.

2. Approximate the error by a Gaussian sum of J terms. N(0, 1) is cut into narrow pieces
   N(u_j, s^2), and the skew is linearised over each. Heavy tails add a copy of every term, with
   more noise. Term j is then linear and Gaussian, with slope A_j in u, innovation e_j and variance

       S_j = A_j^2 s^2 + Var(y) + noise_j.

3. Do a Kalman update of (u, y) for each term. One more hypothesis says that the value is an
   outlier, and changes nothing. Merge all these posteriors into one Gaussian by moment matching.
   This is done in (u, t), with t = y / Var(y), so that Var(y), which may be 0, is never a divisor.

4. Carry the result to all states by linear regression, with C = Cov(x, [u, y]):

       mean += C [E u; E t],    P += C (change in the covariance of (u, t)) C'.

Without a skew, tails or a gate, J = 1 and this is the scalar Kalman update, with C = [0, P h'].

The K components of T beliefs lie end to end, and `Owners` maps each component to its belief.
"""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.mixture import Mixture, unit_pieces
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.error_shapes import ValueShape

# The pieces of u. Spaced by 2 s they add up to a smooth curve, and 13 reach 4 standard deviations.
_PIECE_DEVIATION = 0.35  # s; narrower pieces follow the skew better, and take more terms
_PIECE_WEIGHTS, _PIECE_MEANS = unit_pieces(13, 2 * _PIECE_DEVIATION, _PIECE_DEVIATION)

_MIN_NOISE_SHARE = 1e-12
"""The least noise variance, as a share of h P h'. With less, P - P h' h P / S may turn negative."""


class ScalarMeasurement(NamedTuple):
    """One measured value of each belief, linearised for each of the K components."""

    rows: Array  # h, (K, d)
    measured: Array  # z, (K,), less the constant term of the linearisation
    noise: Array  # (K,), the variance of the sensor's white noise, which heavy tails scale
    other_noise: Array  # (K,), that of the linearisation error and of the motion since the reading
    excess_ranges: Array  # (K,), the mean excess range of a blocked path, in metres
    drift_state: Array  # (K,), the index in x of the value's drift, if g is coupled to that
    may_be_outlier: Array  # (K,), whether the value may be rejected as an outlier
    shape: ValueShape


class ScalarUpdate(NamedTuple):
    """The result of fusing one value."""

    mixture: Mixture
    outlier_probabilities: Array  # (K,), that the value is an outlier, given each component
    nis: Array  # (T,), the normalised innovation squared, against each whole belief


class _Terms(NamedTuple):
    """The J linear Gaussian models of one value, for each of K components."""

    cross_covariances: Array  # C, (K, d, 2)
    weights: Array  # (J,) or (K, J), the terms' prior probabilities
    piece_means: Array  # u_j, (J,)
    piece_variance: float  # s^2
    slopes: Array  # A_j, (K, J)
    innovations: Array  # e_j, (K, J)
    variances: Array  # S_j, (K, J)


def condition(
    mixture: Mixture, owners: Owners, value: ScalarMeasurement, nis_limit: float
) -> ScalarUpdate:
    """Fuse one value into each of T beliefs, and reweight their components by its likelihood.

    The gate is soft: an outlier is as likely as a good value whose NIS is `nis_limit`. That
    likelihood is the same for all components of a belief. So a component that cannot explain a
    value loses weight to those that can, but is not ruled out by it alone.
    """
    terms = _linear_terms(mixture, value)
    innovations = terms.innovations
    variances = terms.variances

    # The mean and the variance of each belief's innovation, (T,), over components and terms.
    priors = mixture.weights[:, None] * terms.weights  # (K, J)
    belief_innovations = owners.total((priors * innovations).sum(axis=1))
    offsets = innovations - owners.each(belief_innovations[:, None])
    belief_variances = owners.total((priors * (variances + offsets**2)).sum(axis=1))

    # Each hypothesis's log likelihood, with its prior. The common factor 1 / sqrt(2 pi) is omitted.
    log_terms = np.log(terms.weights) - 0.5 * (innovations**2 / variances + np.log(variances))
    log_at_gate = -0.5 * (nis_limit + np.log(belief_variances))  # (T,)
    log_outlier = np.where(value.may_be_outlier, owners.each(log_at_gate), -np.inf)

    # Normalise them within each component. The largest is factored out, against underflow.
    log_scale = np.maximum(log_terms.max(axis=1), log_outlier)  # (K,)
    term_likelihoods = np.exp(log_terms - log_scale[:, None])
    outlier_likelihoods = np.exp(log_outlier - log_scale)
    likelihoods = term_likelihoods.sum(axis=1) + outlier_likelihoods
    term_probabilities = term_likelihoods / likelihoods[:, None]
    outlier_probabilities = outlier_likelihoods / likelihoods

    shift, change = _matched_moments(terms, term_probabilities, outlier_probabilities)
    cross_covariances = terms.cross_covariances
    posterior = Mixture(
        owners.from_logs(np.log(mixture.weights * likelihoods) + log_scale),
        mixture.means + (cross_covariances @ shift[..., None])[..., 0],
        mixture.covariances + cross_covariances @ change @ transpose(cross_covariances),
    )
    return ScalarUpdate(posterior, outlier_probabilities, belief_innovations**2 / belief_variances)


def _linear_terms(mixture: Mixture, value: ScalarMeasurement) -> _Terms:
    """Approximate the measurement model by J linear Gaussian terms: steps 1 and 2 above."""
    cross_covariances = np.zeros((*mixture.means.shape, 2))
    cross_covariances[..., 1] = (mixture.covariances @ value.rows[..., None])[..., 0]  # P h'
    predicted_variance = (value.rows * cross_covariances[..., 1]).sum(axis=1)  # h P h'
    predicted_variance = np.maximum(predicted_variance, 0.0)[:, None]
    innovations = (value.measured - (value.rows * mixture.means).sum(axis=1))[:, None]

    # Without a skew there is one term, in which u plays no part and y is all of h (x - mean).
    weights = np.ones(1)
    piece_means = np.zeros(1)
    piece_variance = 1.0
    slopes = np.zeros_like(predicted_variance)
    y_variance = predicted_variance

    if skew := value.shape.skew:
        weights = _PIECE_WEIGHTS
        piece_means = _PIECE_MEANS
        piece_variance = _PIECE_DEVIATION**2

        # g = coupling * drift + sqrt(1 - slow) w, where w is white. `slow` is the share of g's
        # variance that the drift carries. Uncoupled, g is N(0, 1).
        g_mean = np.zeros_like(predicted_variance)
        g_deviation = np.ones_like(predicted_variance)
        coupling = value.shape.coupling
        if coupling.any():
            at_drift = np.arange(len(mixture)), value.drift_state  # each component's drift state
            covariance_with_g = coupling * mixture.covariances[at_drift]  # Cov(x, g), (K, d)
            g_mean = coupling * mixture.means[at_drift][:, None]
            g_variance = coupling * covariance_with_g[at_drift][:, None] + 1 - value.shape.slow
            g_deviation = np.sqrt(np.maximum(g_variance, 1e-300))  # never 0, as it is a divisor
            cross_covariances[..., 0] = covariance_with_g / g_deviation  # Cov(x, u)

        # a = Cov(h x, u). Taking a u out of h x leaves y.
        state_slope = (value.rows * cross_covariances[..., 0]).sum(axis=1, keepdims=True)
        cross_covariances[..., 1] -= state_slope * cross_covariances[..., 0]
        y_variance = np.maximum(predicted_variance - state_slope**2, 0.0)

        # Over piece j, the skew is replaced by its secant from u_j - s to u_j + s.
        piece_ends = piece_means + _PIECE_DEVIATION * np.array([-1, 1])[:, None, None]  # (2, 1, J)
        low_skew, high_skew = skew(value.excess_ranges[:, None], g_mean + g_deviation * piece_ends)
        slopes = state_slope + (high_skew - low_skew) / (2 * _PIECE_DEVIATION)
        innovations = innovations - state_slope * piece_means - (high_skew + low_skew) / 2

    noise = np.maximum(value.noise[:, None], _MIN_NOISE_SHARE * predicted_variance)
    variances = slopes**2 * piece_variance + y_variance + value.other_noise[:, None] + noise

    tail_share = value.shape.tail_share
    if tail_share.any():  # Copy each term, with the white noise's deviation times the factor.
        tail_weights = (tail_share + 1e-300) * weights  # never 0, so that the logarithm is finite
        weights = np.concatenate([(1 - tail_share) * weights, tail_weights], axis=-1)
        piece_means = np.tile(piece_means, 2)
        slopes = np.tile(slopes, 2)
        innovations = np.tile(innovations, 2)
        tail_variances = variances + (value.shape.tail_factor**2 - 1) * noise
        variances = np.hstack([variances, tail_variances])
    return _Terms(
        cross_covariances, weights, piece_means, piece_variance, slopes, innovations, variances
    )


def _matched_moments(
    terms: _Terms, probabilities: Array, outlier_probabilities: Array
) -> tuple[Array, Array]:
    """Return the posterior mean of (u, t), (K, 2), and the change in its covariance, (K, 2, 2).

    This is step 3 above, given the posterior probabilities of the terms (K, J) and of an outlier
    (K,). With the Kalman gain k_j = s^2 A_j / S_j of u, term j alone gives

        E u = u_j + k_j e_j,    Var(u) = s^2 (1 - k_j A_j),      where the prior has 1,
        E t = e_j / S_j,        Var(t) = 1 / Var(y) - 1 / S_j,   where the prior has 1 / Var(y),
                                Cov(u, t) = -k_j,                where the prior has 0.

    By the law of total covariance, the change is the covariance of the hypotheses' means, plus the
    mean of their changes. An outlier leaves the prior, whose mean is 0.
    """
    gains = terms.piece_variance * terms.slopes / terms.variances  # (K, J)
    u_means = terms.piece_means + gains * terms.innovations
    t_means = terms.innovations / terms.variances
    term_means = np.stack([u_means, t_means], axis=1)  # (K, 2, J)
    shift = (term_means * probabilities[:, None]).sum(axis=2)

    # The covariance of the hypotheses' means.
    offsets = term_means - shift[..., None]
    change = (offsets * probabilities[:, None]) @ transpose(offsets)
    change += outlier_probabilities[:, None, None] * shift[:, :, None] * shift[:, None]

    # The mean of their changes.
    u_variances = terms.piece_variance * (1 - gains * terms.slopes)
    u_t_covariance = -(probabilities * gains).sum(axis=1)
    change[:, 0, 0] += (probabilities * (u_variances - 1)).sum(axis=1)
    change[:, 0, 1] += u_t_covariance
    change[:, 1, 0] += u_t_covariance
    change[:, 1, 1] -= (probabilities / terms.variances).sum(axis=1)
    return shift, change
