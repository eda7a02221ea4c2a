"""Gross mistakes that no path survives, proposed from a few steps taken one by one.

Each step is explained by the best point of a coarse grid, or by its true position if it has one.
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

_GRID_STEPS = 40  # spread over the walks
_TRUE_STEPS = 400
_CELLS = (40, 40, 7)  # along x, y and z
_MOST_SUSPECTS = 8  # the sensors that fit worst
_OUTLIER = 9.0  # squared deviations; a value costs no more, however far off
_LEFT = 0.25  # of the cost may be left after a mend, as any change can help a poor fit a little
_GAIN = 0.5  # of one sensor's usual cost against the truth, that makes a swap worth a fit
_STRAY = 0.25  # outliers a step, whose cost is no sign of a mistake

UNITS = {"feet": 0.3048, "inches": 0.0254, "centimetres": 0.01, "millimetres": 0.001}
"""In metres."""


class Snapshots:
    """S steps' first values, and what the scenario expects of them at P places."""

    def __init__(self, scenario: Scenario, walks: Sequence[Walk], *, path_is_truth: bool) -> None:
        self._scenario = scenario
        catalogue = scenario.catalogue
        self._quantities = catalogue.quantities[:, 0]
        steps = [(walk, row) for walk in walks for row in np.unique(walk.rows).tolist()]
        steps = steps[:: 1 + len(steps) // (_TRUE_STEPS if path_is_truth else _GRID_STEPS)]
        measured = np.full((len(steps), len(catalogue)), np.nan)
        for values, (walk, row) in zip(measured, steps, strict=True):
            own = walk.only(walk.rows == row)
            values[own.sensors] = own.values[:, 0]
        is_placed = np.isin(self._quantities, ("range", "bearing", "rssi"))
        self._sensors = np.flatnonzero(is_placed & np.isfinite(measured).any(axis=0))
        self._measured = measured[:, self._sensors]  # (S, heard)
        self._truth = (
            np.array([[walk.truth[row]] for walk, row in steps]) if path_is_truth else None
        )

    def swap(self) -> tuple[int, int] | None:
        """Return two sensors that fit far better in each other's place."""
        if not self._can_tell:
            return None
        expected, variances = self._expected(1.0)
        heard = range(len(self._sensors))

        def costs(read_by: int, placed_as: int) -> Array:
            return self._costs(read_by, expected[..., placed_as], variances[..., placed_as])

        total = sum(costs(sensor, sensor) for sensor in heard)  # (S, P)
        best = np.arange(len(self._measured)), np.argmin(total, axis=1)
        worst_first = sorted(heard, key=lambda sensor: -costs(sensor, sensor)[best].sum())
        before = np.min(total, axis=1).sum()
        least = self._allowed(before)
        if self._truth is not None:  # The others' errors then have no bearing on a pair's.
            least = before - _GAIN * before / len(self._sensors)
        found = None
        for one, two in combinations(sorted(worst_first[:_MOST_SUSPECTS]), 2):
            pair = int(self._sensors[one]), int(self._sensors[two])
            if len(set(self._scenario.catalogue.group[list(pair)])) == 1:
                after = (
                    total - costs(one, one) - costs(two, two) + costs(one, two) + costs(two, one)
                )
                if (cost := after.min(axis=1).sum()) < least:
                    found, least = pair, cost
        return found

    def unit(self) -> float | None:
        """Return a factor on all sensors' positions under which the ranges fit far better."""
        if not (self._can_tell and "range" in self._quantities[self._sensors]):
            return None

        def cost(factor: float) -> float:
            expected, variances = self._expected(factor)
            each = [
                self._costs(sensor, expected[..., sensor], variances[..., sensor])
                for sensor in range(len(self._sensors))
            ]
            return float(np.min(sum(each), axis=1).sum())

        allowed = self._allowed(cost(1.0))
        if allowed <= 0:
            return None
        costs = {factor: cost(factor) for size in UNITS.values() for factor in (size, 1 / size)}
        best = min(costs, key=costs.__getitem__)
        return best if costs[best] < allowed else None

    @property
    def _can_tell(self) -> bool:
        """Without truth, the sensors must be more than a position needs."""
        return len(self._sensors) > (1 if self._truth is not None else self._scenario.motion.dims)

    def _allowed(self, cost: float) -> float:
        return _LEFT * (cost - _STRAY * _OUTLIER * len(self._measured))

    def _costs(self, sensor: int, expected: Array, variances: Array) -> Array:
        """Return the cost (S, P) of one sensor's values."""
        errors = self._measured[:, sensor, None] - expected
        if self._scenario.catalogue.is_angle[self._sensors[sensor], 0]:
            errors = (errors + np.pi) % (2 * np.pi) - np.pi
        return np.nan_to_num(np.minimum(errors**2 / variances, _OUTLIER))

    def _expected(self, factor: float) -> tuple[Array, Array]:
        """Return means and variances (S or 1, P, heard), with the positions times a factor."""
        motion = self._scenario.motion
        network = replace(
            self._scenario.network, positions=factor * self._scenario.network.positions
        )
        points = self._truth
        cell = np.zeros(motion.dims)
        if points is None:
            low, high = np.quantile(network.positions[self._sensors, : motion.dims], [0, 1], axis=0)
            margin = (high - low).max() / 4
            sides = [
                np.linspace(a - margin, b + margin, n)
                for a, b, n in zip(low, high, _CELLS, strict=False)
            ]
            points = np.stack(np.meshgrid(*sides), axis=-1).reshape(1, -1, motion.dims)
            cell = np.array([side[1] - side[0] for side in sides])
        seen = network.observe(motion.at_rest(points)[..., None, :], self._sensors)
        of_cell = seen.jacobians[..., 0, :][..., motion.position] ** 2 @ cell**2 / 4
        biases = [Parameter("bias", self._quantities[s], s) for s in self._sensors.tolist()]
        return seen.values[..., 0], seen.noise[..., 0, 0] + of_cell + prior_variances(
            network, biases
        )
