"""The error to expect at each place of a site, by the scenario's model."""

import numpy as np
from scipy.spatial import cKDTree

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.filtering.linearisation import unit_points
from sensorsel_ros.scenario.scenario import Scenario

_NEAREST = 32  # sensors that are tried at each place
_STEPS = 40  # of the filter, by which its covariance has settled
_AFTER = 12  # of those, that are done again when sensors are taken away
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
        priors = np.tile(scenario.prior_covariance, (len(states), 1, 1))
        self._settled = self._run(self._rows, priors, _STEPS - _AFTER)[2]

    def errors(self, is_kept: Array | None = None) -> Array:
        """Return them, (G,), with all sensors or with some, (L,)."""
        return np.sqrt(self._run(self._rows_of(is_kept), self._settled)[0])

    def without_each(self, is_kept: Array, groups: Array) -> Array:
        """Return the squares' sums over groups of places (G, g), if one more sensor goes, (L, g).

        A place is tried again only without the sensors that it woke.
        """
        rows = self._rows_of(is_kept)
        squares, is_used, _ = self._run(rows, self._settled)
        places, columns = np.nonzero(is_used & is_kept[self._sensors])
        rows = rows[places]
        rows[range(len(places)), columns] = 0.0
        changes = self._run(rows, self._settled[places])[0] - squares[places]
        changes = changes[:, None] * groups[places]
        sums = np.tile(squares @ groups, (len(is_kept), 1))
        np.add.at(sums, self._sensors[places, columns], changes)
        return sums

    def _rows_of(self, is_kept: Array | None) -> Array:
        return self._rows if is_kept is None else self._rows * is_kept[self._sensors, None, None]

    def _run(
        self, rows: Array, covariances: Array, steps: int = _AFTER
    ) -> tuple[Array, Array, Array]:
        """Return the last steps' squared errors (G,), who woke in them (G, k), and covariances."""
        scenario, motion = self._scenario, self._scenario.motion
        places, every = list(motion.position), range(len(rows))
        woke, total = np.zeros(rows.shape[:2], dtype=int), np.zeros(len(rows))
        for step in range(-steps, 0):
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
        return total / _LAST + motion.dims * scenario.fusion.hidden_error, woke > 0, covariances


def _whitened_slopes(scenario: Scenario, states: Array, blur: float) -> tuple[Array, Array]:
    network, motion, catalogue = scenario.network, scenario.motion, scenario.catalogue
    tree, count = cKDTree(np.nan_to_num(network.positions)), min(_NEAREST, len(catalogue))
    sensors = tree.query(motion.point(states), range(1, count + 1))[1].ravel()
    states = np.repeat(states, count, axis=0)
    weights, points = unit_points(motion.dims)
    around = network.observe(states + blur * motion.at_rest(points)[:, None], sensors)
    seen = network.observe(states, sensors)
    decay = np.exp(-motion.dt / catalogue.drift_time[sensors])
    lasting = network.drift_variances(sensors, seen.points)
    lasting[:, 0] += network.excess_ranges(sensors, seen.distances, seen.points) ** 2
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
