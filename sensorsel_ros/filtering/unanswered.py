"""What a poll that gets no answer says of a target: it is less likely within that sensor's range.

This tells a position from its mirror image where no one sensor reaches both. Only the weights of a
belief's components change, so a single Gaussian stays as it is.
"""

from collections.abc import Mapping

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.mixture import Mixture

_MOST_DETECTION = 0.9  # A link may be blocked, or its answer late, so no silence rules a place out.


def after_unanswered(bank: Bank, unanswered: Mapping[int, list[int]]) -> Bank:
    """Weigh the beliefs of some rows, in rising order, by the sensors that polled them in vain."""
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
        detection = np.minimum(network.catalogue.detection[sensors], _MOST_DETECTION)
        weights = np.maximum(belief.weights * (1 - detection * in_view).prod(axis=1), 1e-100)
        beliefs[row] = Mixture(weights / weights.sum(), belief.means, belief.covariances)
    return bank.with_beliefs(beliefs)
