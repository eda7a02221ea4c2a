"""One sensor's readings of a known path, as a function of where it stands."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize

from sensorsel_ros.calibration.blocking import reading_costs
from sensorsel_ros.calibration.samples import LEAST_READINGS
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import MAD, Array
from sensorsel_ros.common.errors import InputError
from sensorsel_ros.scenario.scenario import Scenario

_MOST_READINGS = 600  # spread over the run; neighbours share their errors, so more add little
_INDEPENDENT = 50  # readings that a run counts for, for the same reason
_DIRECTIONS = 8  # of first guesses around the path, so that one lies on each side of any mirror
_USUAL_HEIGHT = 3.0  # metres between a sensor and the path, about a room's height
_USUAL_BIAS = {"range": 0.3, "rssi": 10.0, "bearing": 100.0}  # m, dB and rad; a yaw is free


class Fit(NamedTuple):
    cost: float  # minus the log likelihood
    guess: Array  # the position (3,), the offsets of the values (m,), and perhaps more
    curvature: Array  # of the cost in those


class PlaceModel:
    """One sensor's k readings z, as z = scale h(truth; position) + offset + error."""

    def __init__(self, scenario: Scenario, walks: Sequence[Walk], sensor: int) -> None:
        self._network, self._sensor = scenario.network, np.array([sensor])
        self.sensor = scenario.catalogue.sensors[sensor]
        self.given = self._network.positions[sensor]
        self._names = self.sensor.value_names
        self.scale = 1.0  # of its range
        self._states, self.values = _samples(scenario, walks, sensor)
        self.points = scenario.motion.point(self._states)
        self.centre = self.points.mean(axis=0)
        self.extent = max(float(np.ptp(self.points, axis=0).max()), 1.0)
        self._weight = min(_INDEPENDENT / len(self.values), 1.0)
        biases = [_USUAL_BIAS.get(name, 1e-6) for name in self._names]
        self._spread = 0.0  # the unit of the errors; costs compare only while it stays
        self._usual = np.array([_USUAL_HEIGHT, *biases])

    def symmetric_fits(self) -> list[Fit]:
        """Return fits from first guesses all around the path, the best first, without detours."""
        return sorted(map(self.fit_symmetric, self._starts()), key=lambda fit: fit.cost)

    def fits(self) -> list[Fit]:
        """The same, with blocked paths for a range."""
        fits = self.symmetric_fits()
        if not self.sensor.traits.is_distance:
            return fits
        self._spread = self._spread_at(fits[0].guess)
        places = {tuple(np.round(fit.guess[:2] / self.extent, 1)): fit.guess[:3] for fit in fits}
        nearest = self.points[np.argsort(self.values[:, 0])[len(self.values) // 100]]
        # A corridor has two sides.
        aside = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]])
        starts = [*places.values(), *(nearest + aside * np.abs(self.values).min())]
        return sorted(map(self.fit_from, starts), key=lambda fit: fit.cost)

    def fit_from(self, place: Array, *, is_held: bool = False) -> Fit:
        """Fit from a position (3,). If that `is_held`, only the rest is fitted."""
        if not self.sensor.traits.is_distance:
            return self.fit_symmetric(self.start_at(place), is_held)
        self._spread = self._spread or self._spread_at(self.start_at(place))
        return self._fitted_with_blocking(place, self._spread, is_held)

    def _spread_at(self, guess: Array) -> float:
        return max(float(np.subtract(*np.quantile(self.errors(guess)[:, 0], [0.75, 0.25]))), 1e-6)

    def errors(self, guess: Array) -> Array:
        """(k, m)."""
        network, size = self._network, len(self._names)
        moved = replace(network, positions=np.broadcast_to(guess[:3], network.positions.shape))
        expected = moved.expect(self._states[:, None], self._sensor)[0]
        expected[..., 0] *= self.scale
        apart = self.values[:, None] - expected
        apart[..., :size] -= guess[3 : 3 + size]
        return network.catalogue.wrap(apart, self._sensor)[:, 0, :size]

    def _priors(self, guess: Array) -> Array:
        return np.append(guess[2] - self.centre[2], guess[3 : 2 + len(self._usual)]) / self._usual

    def _starts(self) -> Iterator[Array]:
        is_range = self._names[0] == "range"
        reach = float(np.median(self.values[:, 0])) if is_range else self.extent / 2
        for angle in 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS:
            place = self.centre + np.array([reach * np.cos(angle), reach * np.sin(angle), 1])
            yield self.start_at(place)

    def start_at(self, place: Array) -> Array:
        start = np.append(place, np.zeros(len(self._names)))
        turn = np.angle(np.exp(1j * self.errors(start)).mean(axis=0))
        return np.append(place, np.where(np.array(self._names) == "bearing", turn, 0.0))

    def fit_symmetric(self, guess: Array, is_held: bool = False) -> Fit:
        """Fit errors that follow Student's t with three degrees, and their scale in turn."""
        held = guess[: 3 * is_held]

        def residuals(free: Array, sigma: Array) -> Array:
            guess = np.append(held, free)
            scaled = self.errors(guess) / sigma
            robust = np.sign(scaled) * np.sqrt(4 * self._weight * np.log1p(scaled**2 / 4))
            return np.append(robust, self._priors(guess))

        for _ in range(3):
            sigma = np.maximum(MAD * np.median(np.abs(self.errors(guess)), axis=0), 1e-6)
            free = guess[len(held) :]
            fit = least_squares(residuals, free, args=(sigma,), max_nfev=30, x_scale="jac")
            guess = np.append(held, fit.x)
        cost = fit.cost + self._weight * len(self.values) * np.log(sigma).sum()
        return Fit(cost, guess, fit.jac.T @ fit.jac)

    def _fitted_with_blocking(self, place: Array, spread: float, is_held: bool) -> Fit:
        """Fit ranges with the errors of `blocking`, or a wall would push the sensor away.

        Four more figures follow the offset: log excess, power, log sigma and logit share.
        """
        ranges = self.values[:, 0]

        @lru_cache(maxsize=8)  # Half of the slopes leave them as they are.
        def errors_at(*guess: float) -> Array:
            return self.errors(np.array(guess))[:, 0]

        def costs(guess: Array) -> Array:
            errors = errors_at(*guess[:4])
            logs = np.log(np.maximum(ranges - errors - guess[3], 1e-6) / np.abs(ranges).mean())
            inputs = np.broadcast_arrays(errors / spread, guess[4] + guess[5] * logs, *guess[6:])
            return reading_costs(np.array(inputs))

        def total(guess: Array) -> float:
            return self._weight * costs(guess).sum() + (self._priors(guess) ** 2).sum() / 2

        bounds = [(x, x) if is_held else (None, None) for x in place]
        bounds += [(None, None), (-10, 5), (0, 3), (-7, 3), (-5, 5)]
        fit = minimize(total, [*place, 0, 0, 1, -1, 1], method="L-BFGS-B", bounds=bounds)
        step = 1e-3 * spread  # The products of the readings' slopes stand in for the curvature.
        slopes = (
            np.array([costs(fit.x + step * unit) - costs(fit.x) for unit in np.eye(8)[:4]]) / step
        )
        priors = np.diag([0, 0, *self._usual**-2])
        return Fit(fit.fun, fit.x, self._weight * slopes @ slopes.T + priors)


def _samples(scenario: Scenario, walks: Sequence[Walk], sensor: int) -> tuple[Array, Array]:
    """Return some of a sensor's readings that have truth: states (k, n) and values (k, m)."""
    states, values = (
        np.concatenate([getattr(walk, name)[walk.sensors == sensor] for walk in walks])
        for name in ("states", "values")
    )
    known = np.flatnonzero(np.isfinite(states[:, scenario.motion.position]).all(axis=1))
    name = scenario.sensor_ids[sensor]
    if scenario.catalogue.linear[sensor] or scenario.catalogue.is_timed[sensor]:
        raise InputError(f"{scenario.source}: {name}'s readings do not show its position; give it")
    if len(known) < LEAST_READINGS:
        raise InputError(
            f"{scenario.source}: {name} has {len(known)} readings of a known path, and its "
            f"position needs {LEAST_READINGS}; give the position, or leave the sensor out"
        )
    known = known[:: 1 + len(known) // _MOST_READINGS]
    return np.nan_to_num(states[known]), values[known]
