"""The error to expect at each place of a site, by the scenario's model."""

import numpy as np
from scipy.spatial import cKDTree

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.filtering.linearisation import unit_points
from sensorsel_ros.scenario.scenario import Scenario

_NEAREST = 32  # sensors that are tried at each place
_STEPS = 40  # of the filter, by which its covariance has settled
_LAST = 4  # steps that are averaged, as sensors take turns
_MOST_AWAKE = 12  # More would take long, and would change little of where a site is good.


class Coverage:
    """The root mean square errors of a filter that stays near each of some states (G, n).

    In each step it wakes the `count` sensors that lower its error most. Slopes are taken over
    `blur` metres. An error that lasts counts as white noise of the same long-run average.
    """

    def __init__(self, scenario: Scenario, states: Array, blur: float) -> None:
        self._scenario = scenario = scenario.as_tracked()
        self._sensors, self._rows = _whitened_slopes(scenario, states, blur)  # (G, k), (G, k, m, n)
        count = round(float(np.mean(scenario.selection.count or _NEAREST)))
        self._count = min(count, _MOST_AWAKE, self._rows.shape[1])

    def errors(self, is_kept: Array | None = None) -> Array:
        """Return them, (G,), with all sensors or with some, (L,)."""
        return np.sqrt(self._squares(self._rows_of(is_kept))[0])

    def without_each(self, is_kept: Array, groups: Array) -> Array:
        """Return the squares' sums over groups of places (G, g), if one more sensor goes, (L, g).

        A place is tried again only without the sensors that it woke.
        """
        rows = self._rows_of(is_kept)
        squares, is_used = self._squares(rows)
        places, columns = np.nonzero(is_used & is_kept[self._sensors])
        rows = rows[places]
        rows[range(len(places)), columns] = 0.0
        changes = (self._squares(rows)[0] - squares[places])[:, None] * groups[places]
        sums = np.tile(squares @ groups, (len(is_kept), 1))
        np.add.at(sums, self._sensors[places, columns], changes)
        return sums

    def _rows_of(self, is_kept: Array | None) -> Array:
        return self._rows if is_kept is None else self._rows * is_kept[self._sensors, None, None]

    def _squares(self, rows: Array) -> tuple[Array, Array]:
        """Return the squared errors (G,), and which sensors woke in the last steps, (G, k)."""
        scenario, motion = self._scenario, self._scenario.motion
        places, every = list(motion.position), range(len(rows))
        covariances = np.tile(scenario.prior_covariance, (len(rows), 1, 1))
        woke, total = np.zeros(rows.shape[:2], dtype=int), np.zeros(len(rows))
        for step in range(-_STEPS, 0):
            covariances = motion.transition @ covariances @ motion.transition.T
            covariances += motion.process_noise
            left = rows.copy()
            for _ in range(self._count):
                across = (left.reshape(len(rows), -1, motion.size) @ covariances).reshape(
                    left.shape
                )
                variances = 1 + np.einsum("gkmn,gkmn->gkm", across, left)
                best = (
                    ((across[..., places] ** 2).sum(axis=3) / variances).sum(axis=2).argmax(axis=1)
                )
                own, across, left[every, best] = left[every, best], across[every, best], 0.0
                gains = np.linalg.solve(np.eye(own.shape[1]) + across @ transpose(own), across)
                covariances = symmetric(covariances - transpose(across) @ gains)
                woke[every, best] += step >= -_LAST
            total += covariances[:, places, places].sum(axis=1) * (step >= -_LAST)
        return total / _LAST + motion.dims * scenario.fusion.hidden_error, woke > 0


def _whitened_slopes(scenario: Scenario, states: Array, blur: float) -> tuple[Array, Array]:
    network, motion, catalogue = scenario.network, scenario.motion, scenario.catalogue
    tree, count = cKDTree(np.nan_to_num(network.positions)), min(_NEAREST, len(catalogue))
    sensors = tree.query(motion.point(states), range(1, count + 1))[1].ravel()
    states = np.repeat(states, count, axis=0)
    weights, points = unit_points(motion.dims)
    around = network.observe(states + blur * motion.at_rest(points)[:, None], sensors)
    seen, decay = (
        network.observe(states, sensors),
        np.exp(-motion.dt / catalogue.drift_time[sensors]),
    )
    lasting = network.drift_variances(sensors, seen.points)
    lasting[:, 0] += network.detours(sensors, seen.distances, seen.points) ** 2
    inflation = np.where(catalogue.drifts[sensors], (1 + decay) / (1 - decay + 1 / _STEPS), 1.0)
    variances = np.einsum("kii->ki", seen.noise) + lasting * inflation[:, None]
    variances += network.shared_variances[sensors]
    chances = network.hears(seen.points, sensors) * catalogue.detection[sensors]
    slopes = np.tensordot(weights, around.jacobians, 1)
    if catalogue.speed:  # Only differences between a place's arrivals tell anything.
        pairs = zip(np.split(slopes, len(states) // count), sensors.reshape(-1, count), strict=True)
        slopes = np.concatenate([catalogue.levelled(*pair, axis=0) for pair in pairs])
    rows = slopes * np.sqrt(chances[:, None] / variances)[..., None]
    return sensors.reshape(-1, count), rows.reshape(-1, count, *rows.shape[1:])
