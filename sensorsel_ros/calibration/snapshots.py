"""Detect swapped sensors and positions in a wrong unit, without a path.

Either mistake keeps a filter from tracking. So a few steps are taken independently, as snapshots.
Each is explained by the best point of a coarse grid, or by its true position if it has one.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.parameters import prior_variances
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.scenario.scenario import Scenario

UNITS = {"feet": 0.3048, "inches": 0.0254, "centimetres": 0.01, "millimetres": 0.001}
"""The units that are tried, in metres."""

# Snapshots that are taken, spread over the walks. One with truth costs a point and not a grid.
_SNAPSHOTS_ON_GRID = 40
_SNAPSHOTS_ON_TRUTH = 400
_GRID_POINTS = (40, 40, 7)  # along x, y and z
_MAX_SUSPECTS = 8  # Swaps are tried among the sensors that fit worst, as pairs grow quadratically.
_OUTLIER_COST = 9.0  # squared standard deviations; a value costs no more, however far off it is
# The share of the cost that may remain after a change, as any change can help a poor fit a little.
_MAX_COST_LEFT = 0.25
_MIN_SWAP_GAIN = 0.5  # of one sensor's mean cost against the truth, that makes a swap worth a fit
_USUAL_OUTLIERS = 0.25  # a snapshot; the cost of so many is no sign of a mistake


class Snapshots:
    """Each sensor's first value in S steps, to compare with the model at P candidate points.

    Only the H sensors of range, bearing or signal strength that have readings count.
    """

    def __init__(self, scenario: Scenario, walks: Sequence[Walk], *, path_is_truth: bool) -> None:
        self._scenario = scenario
        catalogue = scenario.catalogue
        self._quantities = catalogue.quantities[:, 0]
        steps = [(walk, row) for walk in walks for row in np.unique(walk.rows).tolist()]
        max_count = _SNAPSHOTS_ON_TRUTH if path_is_truth else _SNAPSHOTS_ON_GRID
        steps = steps[:: 1 + len(steps) // max_count]
        measured = np.full((len(steps), len(catalogue)), np.nan)
        for values, (walk, row) in zip(measured, steps, strict=True):
            step = walk.only(walk.rows == row)
            values[step.sensors] = step.values[:, 0]
        depends_on_position = np.isin(self._quantities, ("range", "bearing", "rssi"))
        self._sensors = np.flatnonzero(depends_on_position & np.isfinite(measured).any(axis=0))
        self._measured = measured[:, self._sensors]  # (S, H)
        self._truth = None  # (S, 1, dims)
        if path_is_truth:
            self._truth = np.array([[walk.truth[row]] for walk, row in steps])

    def swapped_pair(self) -> tuple[int, int] | None:
        """Return two sensors of one type that fit far better in each other's position, if any."""
        if not self._is_overdetermined:
            return None
        expected, variances = self._predictions(1.0)
        columns = range(len(self._sensors))

        def costs(reader: int, position: int) -> Array:
            """Return the costs (S, P) of one sensor's values if it had another's position."""
            return self._costs(reader, expected[..., position], variances[..., position])

        total = sum(costs(column, column) for column in columns)  # (S, P)
        best_points = np.arange(len(self._measured)), np.argmin(total, axis=1)
        worst_first = sorted(columns, key=lambda column: -costs(column, column)[best_points].sum())
        given_cost = np.min(total, axis=1).sum()
        cost_to_beat = self._cost_to_beat(given_cost)
        if self._truth is not None:  # The other sensors' errors then have no bearing on a pair's.
            cost_to_beat = given_cost - _MIN_SWAP_GAIN * given_cost / len(self._sensors)

        best_pair = None
        groups = self._scenario.catalogue.group
        for first, second in combinations(sorted(worst_first[:_MAX_SUSPECTS]), 2):
            pair = int(self._sensors[first]), int(self._sensors[second])
            if groups[pair[0]] != groups[pair[1]]:
                continue
            without_pair = total - costs(first, first) - costs(second, second)
            swapped = without_pair + costs(first, second) + costs(second, first)
            cost = swapped.min(axis=1).sum()
            if cost < cost_to_beat:
                best_pair = pair
                cost_to_beat = cost
        return best_pair

    def unit_factor(self) -> float | None:
        """Return a factor on all sensors' positions under which ranges fit far better, if any."""
        if not (self._is_overdetermined and "range" in self._quantities[self._sensors]):
            return None

        def cost(factor: float) -> float:
            expected, variances = self._predictions(factor)
            total = sum(
                self._costs(column, expected[..., column], variances[..., column])
                for column in range(len(self._sensors))
            )
            return float(np.min(total, axis=1).sum())

        cost_to_beat = self._cost_to_beat(cost(1.0))
        if cost_to_beat <= 0:
            return None
        costs = {factor: cost(factor) for size in UNITS.values() for factor in (size, 1 / size)}
        best = min(costs, key=costs.__getitem__)
        return best if costs[best] < cost_to_beat else None

    @property
    def _is_overdetermined(self) -> bool:
        """Whether there are enough sensors to disagree: without truth, more than a fix needs."""
        needed = 1 if self._truth is not None else self._scenario.motion.dims
        return len(self._sensors) > needed

    def _cost_to_beat(self, given_cost: float) -> float:
        usual_outlier_cost = _USUAL_OUTLIERS * _OUTLIER_COST * len(self._measured)
        return _MAX_COST_LEFT * (given_cost - usual_outlier_cost)

    def _costs(self, column: int, expected: Array, variances: Array) -> Array:
        """Return one sensor's truncated squared errors (S, P), which are 0 without a reading."""
        errors = self._measured[:, column, None] - expected
        if self._scenario.catalogue.is_angle[self._sensors[column], 0]:
            errors = (errors + np.pi) % (2 * np.pi) - np.pi
        return np.nan_to_num(np.minimum(errors**2 / variances, _OUTLIER_COST))

    def _predictions(self, factor: float) -> tuple[Array, Array]:
        """Return the values' means and variances (S or 1, P, H), with the positions scaled.

        The variances cover the noise, the grid's spacing and a bias of the usual size.
        """
        motion = self._scenario.motion
        network = self._scenario.network
        network = replace(network, positions=factor * network.positions)
        if self._truth is None:
            points, spacing = _grid_around(network.positions[self._sensors, : motion.dims])
        else:
            points = self._truth
            spacing = np.zeros(motion.dims)
        predicted = network.observe(motion.at_rest(points)[..., None, :], self._sensors)
        gradients = predicted.jacobians[..., 0, :][..., motion.position]
        grid_variances = gradients**2 @ spacing**2 / 4
        biases = [
            Parameter("bias", self._quantities[sensor], sensor) for sensor in self._sensors.tolist()
        ]
        variances = predicted.noise[..., 0, 0] + grid_variances + prior_variances(network, biases)
        return predicted.values[..., 0], variances


def _grid_around(positions: Array) -> tuple[Array, Array]:
    """Return a grid's points (1, P, dims) around positions (H, dims), and its spacing (dims,)."""
    lows, highs = np.quantile(positions, [0, 1], axis=0)
    margin = (highs - lows).max() / 4
    axes = [
        np.linspace(low - margin, high + margin, count)
        for low, high, count in zip(lows, highs, _GRID_POINTS, strict=False)
    ]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(1, -1, positions.shape[1])
    return points, np.array([axis[1] - axis[0] for axis in axes])
