"""A Gaussian likelihood of parameters, and the choice of those that the readings show to be wrong.

Most parameters of most scenarios are right, and to refit a right one only adds noise. So each has a
spike-and-slab prior: it is either exactly as given, or off by as much as rough guesses are. Wrong
ones are chosen one at a time by marginal likelihood, as in Tipping and Faul (2003).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

from sensorsel_ros.common.arrays import Array, symmetric
from sensorsel_ros.model.corrections import Parameter

LOG_ODDS = float(np.log(100.0))
"""Against a parameter being wrong, before any reading. A site has tens, so few are by chance."""

SLIGHT_SHARE = 1 / 9
"""Of the slab's variance. All biases may be so little wrong together, at the odds of one."""

BLUNDER = 4.0
"""Deviations of the slab. A larger error is a blunder, which is as rare again."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log likelihood of p corrections c is vector . c - c' information c / 2."""

    parameters: list[Parameter] = field(default_factory=list)
    information: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (p, p)
    vector: Array = field(default_factory=lambda: np.zeros(0))  # (p,)

    def __add__(self, other: Likelihood) -> Likelihood:
        """Join independent data. The parameters are then in the order of their last sighting."""
        newer = set(other.parameters)
        parameters = [key for key in self.parameters if key not in newer] + other.parameters
        first = self.over(parameters)
        second = other.over(parameters)
        return Likelihood(
            parameters, first.information + second.information, first.vector + second.vector
        )

    def __mul__(self, weight: float) -> Likelihood:
        return Likelihood(self.parameters, weight * self.information, weight * self.vector)

    def over(self, parameters: Sequence[Parameter]) -> Likelihood:
        """Return what it says of some parameters, if all others are as given."""
        if parameters == self.parameters:
            return self
        index = {key: place for place, key in enumerate(self.parameters)}
        # -1 picks the zeros that are appended.
        places = np.array([index.get(key, -1) for key in parameters], dtype=int)
        padded = np.zeros((len(index) + 1, len(index) + 1))
        padded[:-1, :-1] = self.information
        information = padded.take(places, 0).take(places, 1)
        return Likelihood(list(parameters), information, np.append(self.vector, 0.0)[places])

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
        rest = Likelihood(
            self.parameters, self.information - rows.T @ rows, self.vector - scores @ rows
        )
        return rest, float(scores @ scores / 2 - np.log(np.diag(root)).sum())

    def blurred(self, covariance: Array) -> Likelihood:
        """Return it for estimates that have a further error, of this covariance (p, p)."""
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
    """Return prior variances (p,): a parameter's slab if it is shown to be wrong, and else 0."""
    parameters = likelihood.parameters
    if not parameters:
        return slabs
    of_biases = slabs * [key.kind == "bias" for key in parameters]
    starts = [0 * slabs, SLIGHT_SHARE * of_biases, of_biases]
    selections = [_forward_selection(likelihood, slabs, start) for start in starts]
    _, variances = max(selections, key=lambda selection: selection[0])

    # Over a site's few distances, a weak tag passes for a steep path loss. So both are fitted.
    exponent = Parameter("scale", "rssi")
    if exponent in parameters and variances[parameters.index(exponent)]:
        is_power = [key == Parameter("offset", "rssi") for key in parameters]
        variances = np.maximum(variances, slabs * is_power)
    return variances


def _forward_selection(likelihood: Likelihood, slabs: Array, start: Array) -> tuple[float, Array]:
    """Free one parameter after another while that pays. Returns the log odds, and the variances."""
    rest, log_odds = likelihood.marginalised(start)
    information = rest.information
    vector = rest.vector
    is_additive = np.array([key.is_added for key in likelihood.parameters])
    added = np.zeros(len(slabs))
    while True:
        precisions = np.maximum(np.diag(information), 1e-300)
        # A blunder gets the room that it needs, or sound parameters would have to share it.
        is_measured = is_additive & (slabs * precisions > 1)
        estimates = np.divide(vector, precisions, out=np.zeros(len(slabs)), where=is_measured)
        is_blunder = estimates**2 > BLUNDER**2 * slabs
        widths = np.where(is_blunder, estimates**2, slabs)

        narrowings = 1 + widths * precisions  # of each variance, from prior to posterior
        log_factors = (widths * vector**2 / narrowings - np.log(narrowings)) / 2
        gains = np.where(added > 0, -np.inf, log_factors - LOG_ODDS * (1 + is_blunder))
        best = int(gains.argmax())
        if gains[best] <= 0:
            is_start_alone = start.any() and not added.any()
            return log_odds - LOG_ODDS * is_start_alone, start + added

        log_odds += gains[best]
        added[best] = widths[best]
        gain = information[best] * widths[best] / narrowings[best]
        vector = vector - gain * vector[best]
        information = information - np.outer(gain, information[best])
