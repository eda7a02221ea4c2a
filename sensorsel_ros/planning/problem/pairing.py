"""Which sensors may see which targets within the horizon. Only those pairs are planned for.

N  steps of the horizon      L  sensors      P  pairs
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, transpose
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.sensing import motion_ahead

# A pair that is less likely than this to be in view, at every step, is not worth planning for.
_MIN_VIEW_PROBABILITY = 0.01
# Standard deviations from a component's mean. A view further away holds far less than that of it.
_REACH_DEVIATIONS = 3.0


class Pairs(NamedTuple):
    """P pairs of a target and a sensor, by target and then by sensor."""

    owners: Owners
    sensors: Array  # (P,)
    in_view: Array  # (N, P), the probability that the sensor has the target in view
    detection: Array  # (P,), the probability of a reading if so

    def of_targets(self, targets: Array) -> "Pairs":
        """Return the pairs of some targets, which are given in ascending order."""
        if len(targets) == len(self.owners):
            return self
        pairs = self.owners.members(targets)
        owners = Owners(self.owners.counts[targets])
        return Pairs(owners, self.sensors[pairs], self.in_view[:, pairs], self.detection[pairs])


def pairs_in_view(
    network: Network, predicted_bank: Bank, horizon: int, detections: Mapping[int, Array]
) -> Pairs:
    """Return the pairs of targets that share a network. A target out of all views still gets one.

    `predicted_bank` are the beliefs, predicted for the first step. `detections` has the detection
    probabilities, (L,), of the rows where they differ from the scenario's.
    """
    catalogue = network.catalogue
    if catalogue.is_limited:
        pair_codes, in_view = _view_probabilities(network, predicted_bank, horizon)
    else:
        pair_codes = np.arange(predicted_bank.rows * len(catalogue))
        in_view = np.ones((horizon, len(pair_codes)))
    targets, sensors = np.divmod(pair_codes, len(catalogue))
    owners = Owners(np.bincount(targets))

    detection = catalogue.detection[sensors]
    for target, target_detection in detections.items():
        pairs = owners.slices[target]
        detection[pairs] = target_detection[sensors[pairs]]

    is_kept = (in_view.max(axis=0) > _MIN_VIEW_PROBABILITY) & (detection > 0)
    has_pair = owners.most(is_kept)
    is_kept[owners.starts] |= ~has_pair
    owners = Owners(np.bincount(targets[is_kept]))
    return Pairs(owners, sensors[is_kept], in_view[:, is_kept], detection[is_kept])


def _view_probabilities(
    network: Network, predicted_bank: Bank, horizon: int
) -> tuple[Array, Array]:
    """Return the pairs within reach, coded as target * L + sensor, and `in_view`, (N, P)."""
    motion = network.motion
    position = motion.position
    components = predicted_bank.target_components

    # Each of the K components, at each step: F x, and the position's part of F P F' + Q.
    transitions, noises = motion_ahead(motion, horizon)
    points = motion.point(components.means @ transpose(transitions))  # (N, K, 3)
    rows = transitions[:, None, position]
    variances = ((rows @ components.covariances) * rows).sum(axis=(2, 3))
    variances += noises[:, None, position, position].sum(axis=2)
    deviations = np.sqrt(variances / motion.dims)  # (N, K)

    travel = np.abs(points - points[0]).sum(axis=2).max(axis=0)  # the 1-norm bounds the distance
    reach = travel + _REACH_DEVIATIONS * deviations.max(axis=0)
    component, sensors = network.within_reach(points[0], reach)
    in_view = network.sees(points.take(component, 1), sensors, deviations.take(component, 1))

    pair_codes = predicted_bank.owners.index[component] * len(network.catalogue) + sensors
    pair_codes, pair = np.unique(pair_codes, return_inverse=True)
    weighted = components.weights[component] * in_view
    return pair_codes, np.array([np.bincount(pair, step_values) for step_values in weighted])
