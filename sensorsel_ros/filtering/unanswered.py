"""Use an unanswered poll as evidence: the target is less likely to be in that sensor's range.

This tells a position from its mirror image where no one sensor reaches both. Only the weights of a
belief's components change, so a single Gaussian stays as it is.
"""

from collections.abc import Mapping

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.mixture import Mixture

_MAX_DETECTION = 0.9  # A link may be blocked or an answer late, so no silence rules a position out.


def after_unanswered(bank: Bank, unanswered: Mapping[int, list[int]]) -> Bank:
    """Reweight beliefs, given the sensors whose poll each row left unanswered. Rows must rise."""
    network = bank.network
    position = network.motion.position
    beliefs = {}
    for row, polled in unanswered.items():
        if bank.owners.counts[row] == 1:
            continue
        belief = bank.belief(row)
        sensors = np.array(polled)
        deviations = np.sqrt(belief.covariances[:, position, position].mean(axis=1))  # (K,)
        points = network.motion.point(belief.means)
        in_view = network.sees(points[:, None], sensors, deviations[:, None])  # (K, sensors)
        detection = np.minimum(network.catalogue.detection[sensors], _MAX_DETECTION)
        likelihoods = (1 - detection * in_view).prod(axis=1)
        weights = np.maximum(belief.weights * likelihoods, 1e-100)  # Logarithms stay finite.
        beliefs[row] = Mixture(weights / weights.sum(), belief.means, belief.covariances)
    return bank.with_beliefs(beliefs)
