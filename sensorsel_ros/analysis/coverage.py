"""The position error to expect at each point of a site, by the scenario's model.

No readings are needed. At each point the Kalman filter's covariance recursion (the Riccati
recursion) runs to its steady state, with the sensors chosen greedily in every step.

Shapes: G points, L sensors, k candidate sensors at a point, m values of a sensor, n states.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.filtering.linearisation import unit_points
from sensorsel_ros.scenario.scenario import Scenario

_MAX_CANDIDATES = 32  # the nearest sensors of a point; this bounds the cost on a large site
_MAX_AWAKE = 12  # sensors a step; more would take long, and change little of where a site is good
_TOTAL_STEPS = 40  # of the recursion, by which the covariance has settled
_REPEATED_STEPS = 12  # the last of those, which alone are done again when sensors are removed
_AVERAGED_STEPS = 4  # the very last, averaged because the chosen sensors alternate


class _Recursion(NamedTuple):
    """The result of some steps of the covariance recursion."""

    squared_errors: Array  # (G,), m^2; the mean over the averaged steps
    is_used: Array  # (G, k); whether a candidate woke in one of the averaged steps
    covariances: Array  # (G, n, n), after the last step


class Coverage:
    """The steady-state errors of a filter whose target stays near each of some `states` (G, n).

    Each step wakes the `selection.count` sensors that lower the position's variance most.
    Jacobians are averaged over a Gaussian with a standard deviation of `blur` metres.
    """

    def __init__(self, scenario: Scenario, states: Array, blur: float) -> None:
        scenario = scenario.as_tracked()
        self._scenario = scenario
        self._candidates, self._jacobians = _whitened_jacobians(scenario, states, blur)
        mean_count = round(float(np.mean(scenario.selection.count or _MAX_CANDIDATES)))
        self._awake_count = min(mean_count, _MAX_AWAKE, self._jacobians.shape[1])
        priors = np.tile(scenario.prior_covariance, (len(states), 1, 1))
        settling = self._iterate(self._jacobians, priors, _TOTAL_STEPS - _REPEATED_STEPS)
        self._settled_covariances = settling.covariances

    def errors(self, is_kept: Array | None = None) -> Array:
        """Return the RMS errors in metres (G,), with all sensors or those of a mask (L,)."""
        recursion = self._iterate(self._kept_jacobians(is_kept), self._settled_covariances)
        return np.sqrt(recursion.squared_errors)

    def sums_without_each(self, is_kept: Array, weights: Array) -> Array:
        """Return weighted sums of the squared errors (L, g), were each sensor removed in turn.

        `is_kept` (L,) marks the sensors to start from, and each column of `weights` (G, g) gives
        one sum. A point is worked out again only for the sensors that it woke.
        """
        jacobians = self._kept_jacobians(is_kept)
        baseline = self._iterate(jacobians, self._settled_covariances)

        # One trial for each pair of a point and a candidate that it woke.
        points, removed = np.nonzero(baseline.is_used & is_kept[self._candidates])
        trial_jacobians = jacobians[points]
        trial_jacobians[range(len(points)), removed] = 0.0
        trials = self._iterate(trial_jacobians, self._settled_covariances[points])
        increases = trials.squared_errors - baseline.squared_errors[points]

        sums = np.tile(baseline.squared_errors @ weights, (len(is_kept), 1))
        np.add.at(sums, self._candidates[points, removed], increases[:, None] * weights[points])
        return sums

    def _kept_jacobians(self, is_kept: Array | None) -> Array:
        """Return the Jacobians, with zeros for removed sensors, which then give no information."""
        if is_kept is None:
            return self._jacobians
        return self._jacobians * is_kept[self._candidates, None, None]

    def _iterate(
        self, jacobians: Array, covariances: Array, steps: int = _REPEATED_STEPS
    ) -> _Recursion:
        """Predict and update `covariances` (G, n, n), given whitened `jacobians` (G, k, m, n).

        Sensors are fused one after another: P <- P - (H P)' (I + H P H')^-1 (H P). The next one
        is that which takes most off the position's variances, with its values counted separately.
        """
        motion = self._scenario.motion
        position = list(motion.position)
        point_count, candidate_count, value_count, _ = jacobians.shape
        points = range(point_count)
        identity = np.eye(value_count)
        is_used = np.zeros((point_count, candidate_count), dtype=bool)
        variance_sums = np.zeros(point_count)

        for step in range(steps):
            is_averaged = step >= steps - _AVERAGED_STEPS
            covariances = motion.transition @ covariances @ motion.transition.T
            covariances += motion.process_noise
            unused = jacobians.copy()
            for _ in range(self._awake_count):
                stacked = unused.reshape(point_count, -1, motion.size)
                cross = (stacked @ covariances).reshape(unused.shape)  # H P
                innovation_variances = 1 + np.einsum("gkmn,gkmn->gkm", cross, unused)
                reductions = (cross[..., position] ** 2).sum(axis=3) / innovation_variances
                best = reductions.sum(axis=2).argmax(axis=1)

                best_jacobians = unused[points, best]
                best_cross = cross[points, best]
                unused[points, best] = 0.0
                innovation_covariances = identity + best_cross @ transpose(best_jacobians)
                transposed_gains = np.linalg.solve(innovation_covariances, best_cross)
                covariances = symmetric(covariances - transpose(best_cross) @ transposed_gains)
                if is_averaged:
                    is_used[points, best] = True
            if is_averaged:
                variance_sums += covariances[:, position, position].sum(axis=1)

        unobservable_variance = motion.dims * self._scenario.fusion.hidden_error
        squared_errors = variance_sums / _AVERAGED_STEPS + unobservable_variance
        return _Recursion(squared_errors, is_used, covariances)


def _whitened_jacobians(scenario: Scenario, states: Array, blur: float) -> tuple[Array, Array]:
    """Return each point's nearest sensors (G, k), and their Jacobians for unit noise (G, k, m, n).

    A row is H sqrt(p / r), for a detection probability p and a noise variance r.
    """
    network = scenario.network
    motion = scenario.motion
    catalogue = scenario.catalogue
    count = min(_MAX_CANDIDATES, len(catalogue))
    tree = cKDTree(np.nan_to_num(network.positions))
    _, nearest = tree.query(motion.point(states), range(1, count + 1))

    # From here on, there is a row for each pair of a point and a sensor.
    sensors = nearest.ravel()
    states = np.repeat(states, count, axis=0)
    sigma_weights, sigma_points = unit_points(motion.dims)
    blurred = network.observe(states + blur * motion.at_rest(sigma_points)[:, None], sensors)
    central = network.observe(states, sensors)

    # Over many steps, a Gauss-Markov error with a correlation a between steps averages out like
    # white noise of (1 + a) / (1 - a) times its variance. The last term keeps that finite at a = 1.
    correlation = np.exp(-motion.dt / catalogue.drift_time[sensors])
    white_equivalent = (1 + correlation) / (1 - correlation + 1 / _TOTAL_STEPS)
    inflation = np.where(catalogue.drifts[sensors], white_equivalent, 1.0)
    slow_variances = network.drift_variances(sensors, central.points)
    slow_variances[:, 0] += network.excess_ranges(sensors, central.distances, central.points) ** 2
    variances = np.einsum("kii->ki", central.noise) + slow_variances * inflation[:, None]
    variances += network.shared_variances[sensors]
    detection = network.hears(central.points, sensors) * catalogue.detection[sensors]

    jacobians = np.tensordot(sigma_weights, blurred.jacobians, 1)
    if catalogue.speed:  # Times of arrival inform only through their differences at one point.
        by_point = zip(np.split(jacobians, len(nearest)), nearest, strict=True)
        jacobians = np.concatenate(
            [
                catalogue.without_emission_time(rows, candidates, axis=0)
                for rows, candidates in by_point
            ]
        )
    whitened = jacobians * np.sqrt(detection[:, None] / variances)[..., None]
    return nearest, whitened.reshape(-1, count, *whitened.shape[1:])
