"""A Gaussian likelihood of parameters, and sparse Bayesian selection of those that are wrong.

Most parameters of most scenarios are right, and refitting a right one only adds noise. So each has
a spike-and-slab prior: it is either exactly as given (the spike), or has a Gaussian error as large
as a rough guess has (the slab). Wrong ones are selected greedily by marginal likelihood, as in
Tipping and Faul (2003).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

from sensorsel_ros.common.arrays import Array, symmetric
from sensorsel_ros.model.corrections import Parameter

LOG_ODDS = float(np.log(100.0))
"""Prior log odds against a parameter being wrong. A site has tens, so few are picked by chance."""

_SLIGHT_SHARE = 1 / 9
"""Of the slab's variance, for the hypothesis that all biases are slightly wrong together.

That hypothesis costs `LOG_ODDS` only once.
"""

BLUNDER = 4.0
"""Standard deviations of the slab. A larger error is a gross one, and costs `LOG_ODDS` twice."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """In information form: log L(c) = vector . c - c' information c / 2, for p corrections c."""

    parameters: list[Parameter] = field(default_factory=list)
    information: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (p, p)
    vector: Array = field(default_factory=lambda: np.zeros(0))  # (p,)

    def __add__(self, other: Likelihood) -> Likelihood:
        """Combine independent data. The other's parameters go last, so the oldest come first."""
        newer = set(other.parameters)
        parameters = [key for key in self.parameters if key not in newer] + other.parameters
        first = self.over(parameters)
        second = other.over(parameters)
        return Likelihood(
            parameters, first.information + second.information, first.vector + second.vector
        )

    def __mul__(self, weight: float) -> Likelihood:
        """Temper the likelihood: raise it to the power `weight`."""
        return Likelihood(self.parameters, weight * self.information, weight * self.vector)

    def over(self, parameters: Sequence[Parameter]) -> Likelihood:
        """Return the likelihood of some parameters, given that all other corrections are 0."""
        if parameters == self.parameters:
            return self
        index = {key: row for row, key in enumerate(self.parameters)}
        # An unknown parameter gets row -1, which is the padding of zeros.
        rows = np.array([index.get(key, -1) for key in parameters], dtype=int)
        padded = np.zeros((len(index) + 1, len(index) + 1))
        padded[:-1, :-1] = self.information
        information = padded.take(rows, 0).take(rows, 1)
        return Likelihood(list(parameters), information, np.append(self.vector, 0.0)[rows])

    def marginalised(self, variances: Array) -> tuple[Likelihood, float]:
        """Integrate out errors of the parameters that have these prior variances (p,).

        Returns the likelihood of corrections beyond those errors, and the log Bayes factor of
        allowing them against keeping all parameters as given.
        """
        free = np.flatnonzero(variances)
        if not len(free):
            return self, 0.0
        deviations = np.sqrt(variances[free])
        scaled_rows = deviations[:, None] * self.information[free]
        root = np.linalg.cholesky(np.eye(len(free)) + scaled_rows[:, free] * deviations)
        rows = solve_triangular(root, scaled_rows, lower=True, check_finite=False)
        scores = solve_triangular(root, deviations * self.vector[free], lower=True)
        marginal = Likelihood(
            self.parameters, self.information - rows.T @ rows, self.vector - scores @ rows
        )
        return marginal, float(scores @ scores / 2 - np.log(np.diag(root)).sum())

    def blurred(self, covariance: Array) -> Likelihood:
        """Return the likelihood if its estimate has a further error of this covariance (p, p)."""
        damping = np.eye(len(self.vector)) + self.information @ covariance
        information = symmetric(np.linalg.solve(damping, self.information))
        return Likelihood(self.parameters, information, np.linalg.solve(damping, self.vector))

    def posterior(self, variances: Array) -> tuple[Array, Array]:
        """Return the corrections' mean (p,) and covariance (p, p), under prior variances (p,).

        A parameter whose prior variance is 0 stays as given.
        """
        deviations = np.sqrt(variances)
        outer = np.outer(deviations, deviations)
        covariance = outer * np.linalg.inv(np.eye(len(variances)) + outer * self.information)
        return covariance @ self.vector, covariance


def selected_variances(likelihood: Likelihood, slabs: Array) -> Array:
    """Select the wrong parameters, given the variances (p,) of their slabs.

    Returns prior variances (p,), which are 0 for the parameters that stay as given. Biases that are
    wrong together may not show one by one, so the search has three starts: with no bias wrong, with
    all slightly wrong, and with all wrong.
    """
    parameters = likelihood.parameters
    if not parameters:
        return slabs
    of_biases = slabs * [key.kind == "bias" for key in parameters]
    starts = [0 * slabs, _SLIGHT_SHARE * of_biases, of_biases]
    selections = [_forward_selection(likelihood, slabs, start) for start in starts]
    _, variances = max(selections, key=lambda selection: selection[0])

    # Over a site's few distances, a weak tag passes for a steep path loss. So both are fitted.
    exponent = Parameter("scale", "rssi")
    if exponent in parameters and variances[parameters.index(exponent)]:
        is_power = [key == Parameter("offset", "rssi") for key in parameters]
        variances = np.maximum(variances, slabs * is_power)
    return variances


def _forward_selection(likelihood: Likelihood, slabs: Array, start: Array) -> tuple[float, Array]:
    """From the prior variances `start` (p,), free one parameter at a time while the odds rise.

    Returns the log posterior odds against all being as given, and the prior variances (p,). Freeing
    a parameter with information s, vector entry q and slab variance w has

        log Bayes factor = (w q^2 / (1 + w s) - log(1 + w s)) / 2.
    """
    marginal, log_odds = likelihood.marginalised(start)
    information = marginal.information
    vector = marginal.vector
    is_additive = np.array([key.is_added for key in likelihood.parameters])
    added = np.zeros(len(slabs))
    while True:
        precisions = np.maximum(np.diag(information), 1e-300)
        # Widen the slab for a gross error, or correct parameters would have to absorb a part.
        is_measured = is_additive & (slabs * precisions > 1)
        estimates = np.divide(vector, precisions, out=np.zeros(len(slabs)), where=is_measured)
        is_blunder = estimates**2 > BLUNDER**2 * slabs
        slab_variances = np.where(is_blunder, estimates**2, slabs)

        variance_ratios = 1 + slab_variances * precisions  # prior over posterior
        log_factors = (slab_variances * vector**2 / variance_ratios - np.log(variance_ratios)) / 2
        penalties = np.where(is_blunder, 2 * LOG_ODDS, LOG_ODDS)
        improvements = np.where(added > 0, -np.inf, log_factors - penalties)
        best = int(improvements.argmax())
        if improvements[best] <= 0:
            if start.any() and not added.any():  # Nothing has paid the prior odds yet.
                log_odds -= LOG_ODDS
            return log_odds, start + added

        log_odds += improvements[best]
        added[best] = slab_variances[best]
        # Marginalise the freed parameter, by a rank-one update.
        gain = information[best] * slab_variances[best] / variance_ratios[best]
        vector = vector - gain * vector[best]
        information = information - np.outer(gain, information[best])
