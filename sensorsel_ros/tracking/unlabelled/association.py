"""The probability that each reading of a scan is each track's, by loopy belief propagation.

After Williams and Lau (arXiv 1209.6299). Let w[t, j] be the weight of track t giving reading j,
over that of t giving none and of j being clutter or new. Tracks and readings send each other

    mu[t, j] = w[t, j] / (1 + sum over other j of w nu),
    nu[t, j] = 1 / (1 + sum over other t of mu).

They converge, and cost tracks x readings a round where the exact sum has factorially many terms.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array

_MAX_ROUNDS = 100  # which bounds the time where tracks are so close that it converges slowly
_TOLERANCE = 0.01  # the relative change of a message; the method's own error is a few percent


def associate(weights: Array) -> tuple[Array, Array]:
    """Return the probabilities of association, given the weights w of T tracks and M readings.

    `weights` are (..., T, M). The result is the probability of each pair, (..., T, M), and that of
    each reading being no track's, (..., M).
    """
    mu = weights
    nu = np.ones_like(weights)
    weighted = weights  # w nu
    rounds = _MAX_ROUNDS if weights.size else 0
    for _ in range(rounds):
        mu = weights / (1 + np.maximum(weighted.sum(axis=-1, keepdims=True) - weighted, 0.0))
        previous_nu = nu
        nu = 1 / (1 + np.maximum(mu.sum(axis=-2, keepdims=True) - mu, 0.0))
        weighted = weights * nu
        if (previous_nu / nu).max() < 1 + _TOLERANCE:  # These messages only ever fall.
            break
    associations = weighted / (1 + weighted.sum(axis=-1, keepdims=True))
    unassociated = 1 / (1 + mu.sum(axis=-2))
    return associations, unassociated
