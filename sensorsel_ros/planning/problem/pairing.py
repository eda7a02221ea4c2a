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

_IN_VIEW = 0.01  # A sensor must see a target with this chance in some step, to be planned for it.
_REACH = 3.0  # deviations from a component's mean; a view beyond holds far less of it than that


class Pairs(NamedTuple):
    """P pairs of a target and a sensor, by target and then by sensor."""

    owners: Owners
    sensors: Array  # (P,)
    in_view: Array  # (N, P), the chance that the sensor has the target in view at each step
    detection: Array  # (P,), the chance of a reading if so

    def of_targets(self, targets: Array) -> "Pairs":
        """Return those of some targets, which are given in rising order."""
        if len(targets) == len(self.owners):
            return self
        pairs = self.owners.members(targets)
        owners = Owners(self.owners.counts[targets])
        return Pairs(owners, self.sensors[pairs], self.in_view[:, pairs], self.detection[pairs])


def pairs_in_view(
    network: Network, firsts: Bank, horizon: int, detections: Mapping[int, Array]
) -> Pairs:
    """Return the pairs of targets that share a network. One that nobody sees still gets a pair.

    `firsts` are their beliefs, as predicted for the first step.
    `detections`, each (L,), are for the rows whose chances of a reading are not the scenario's.
    """
    catalogue = network.catalogue
    if catalogue.is_limited:
        cells, in_view = _view_chances(network, firsts, horizon)
    else:
        cells = np.arange(firsts.rows * len(catalogue))
        in_view = np.ones((horizon, len(cells)))
    targets, sensors = np.divmod(cells, len(catalogue))
    owners = Owners(np.bincount(targets))

    detection = catalogue.detection[sensors]
    for target, own in detections.items():
        pairs = owners.slices[target]
        detection[pairs] = own[sensors[pairs]]

    is_kept = (in_view.max(axis=0) > _IN_VIEW) & (detection > 0)
    is_kept[owners.starts] |= ~owners.most(is_kept)  # That is each target's maximum.
    owners = Owners(np.bincount(targets[is_kept]))
    return Pairs(owners, sensors[is_kept], in_view[:, is_kept], detection[is_kept])


def _view_chances(network: Network, firsts: Bank, horizon: int) -> tuple[Array, Array]:
    """Return the pairs within reach, as target * L + sensor, and the chances of a view, (N, P)."""
    motion = network.motion
    position = motion.position
    components = firsts.target_components

    # Each of the K components, at each step: F x, and the position's part of F P F' + Q.
    transitions, noises = motion_ahead(motion, horizon)
    points = motion.point(components.means @ transpose(transitions))  # (N, K, 3)
    rows = transitions[:, None, position]
    variances = ((rows @ components.covariances) * rows).sum(axis=(2, 3))
    variances += noises[:, None, position, position].sum(axis=2)
    deviations = np.sqrt(variances / motion.dims)  # (N, K)

    travel = np.abs(points - points[0]).sum(axis=2).max(axis=0)  # no less than the distance
    reach = travel + _REACH * deviations.max(axis=0)
    component, sensors = network.within_reach(points[0], reach)
    chances = network.sees(points.take(component, 1), sensors, deviations.take(component, 1))

    cells = firsts.owners.index[component] * len(network.catalogue) + sensors
    cells, pair = np.unique(cells, return_inverse=True)
    weighted = components.weights[component] * chances
    return cells, np.array([np.bincount(pair, of_step) for of_step in weighted])
