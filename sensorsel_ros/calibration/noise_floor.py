"""Fit signal strengths that end at their receivers' noise floors.

All receivers share the exponent and the variance of the signal. Each has its own reference, floor
and floor noise, drawn towards those of the others. So one that was never near the target, and has
heard only its floor, still gets a slope.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from sensorsel_ros.calibration.fitting import CLEAR, LEAST_WHITE, common_memory
from sensorsel_ros.calibration.samples import Samples
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.effects.noise_floor import floored
from sensorsel_ros.model.sensor import Sensor

_DEGREES = 8.0  # of Student's t, so that a few wild values decide nothing
_USUAL_SPREADS = (6.0, 6.0, 1.0)  # between receivers: dB of reference and floor, and log variance
_MOST_READINGS = 12_000  # more would take long, and tell these few figures no better
_AT_THE_FLOOR = 0.1  # of the readings must have a signal below it; with fewer, a line does as well
_QUIETER = 1 / 3  # of the signal's variance. A floor that varies more is only a bend in the line.
_STEP = 1e-5  # of the numerical derivatives


def fit_floors(
    sensors: Sequence[Sensor], group: Sequence[Samples], dt: float
) -> list[dict[str, Any]] | None:
    """Return each radio's keys, or None if the readings show no floor."""
    model = _Model(sensors, group)
    line, cost_of_line = model.fit()
    figures, cost = model.fit(line)
    inputs = model.inputs(figures)
    if cost_of_line - cost < CLEAR**2 or np.mean(inputs[0] < inputs[1]) < _AT_THE_FLOOR:
        return None
    if np.median(inputs[3]) > figures[1] + np.log(_QUIETER):
        return None
    scores = model.scores(figures)
    memory = common_memory([own.series(one) for own, one in zip(group, scores, strict=True)])
    # Student's t has more variance than its scale says.
    gain = float(np.mean(np.minimum(np.concatenate(scores) ** 2, 25.0)))
    variance, slow = gain * np.exp(figures[1]), min(memory.share, 1 - LEAST_WHITE)
    return [
        {
            "reference": level + 10 * figures[0] * model.middle,
            "exponent": figures[0],
            "noise": (1 - slow) * variance,
            "drift": {"variance": slow * variance, "time_constant": memory.steps * dt},
            "floor": floor,
            "floor_noise": gain * np.exp(log_noise),
        }
        for level, floor, log_noise in figures[2:].reshape(3, -1).T
    ]


class _Model:
    """Its figures are the exponent and the log variance, then for all sensors their signals at the
    `middle` log distance, their floors, and their floors' log variances."""

    def __init__(self, sensors: Sequence[Sensor], group: Sequence[Samples]) -> None:
        self._counts = [len(own.rows) for own in group]
        self._owner = np.repeat(np.arange(len(group)), self._counts)
        logs = np.log10(np.concatenate([own.distances for own in group]))
        references, exponents = np.array([one.parameters for one in sensors])[self._owner].T
        errors = np.concatenate([own.errors[:, 0] for own in group])
        self._values, self.middle = errors + references - 10 * exponents * logs, float(logs.mean())
        self._logs, stride = logs - self.middle, 1 + len(logs) // _MOST_READINGS
        self._used = slice(None, None, stride)
        # Errors last, so the readings count for fewer against the priors.
        rest = [own.errors[:, 0] - np.polyval(_line(own), np.log(own.distances)) for own in group]
        memory = common_memory([own.series(one) for own, one in zip(group, rest, strict=True)])
        self._weight = min(stride / memory.inflation, 1.0)

    def inputs(self, figures: Array, used: slice = slice(None)) -> Array:
        """Return each reading's signal, floor, and the log variances of those two, (4, k)."""
        levels, floors, noises = figures[2:].reshape(3, -1)[:, self._owner[used]]
        signals = levels - 10 * figures[0] * self._logs[used]
        return np.array([signals, floors, np.full(len(signals), figures[1]), noises])

    def scores(self, figures: Array) -> list[Array]:
        """Return each sensor's errors in their deviations."""
        inputs = self.inputs(figures)
        means, variances = floored(inputs[0], inputs[1], *np.exp(inputs[2:]))
        return np.split((self._values - means) / np.sqrt(variances), np.cumsum(self._counts)[:-1])

    def fit(self, line: Array | None = None) -> tuple[Array, float]:
        """Return the figures of greatest posterior density, and the readings' cost under them.

        They are a line's, without floors. Given those, it starts from them and adds floors.
        """
        each, has_floors = np.split(self._values, np.cumsum(self._counts)[:-1]), line is not None
        floors = np.array([np.quantile(own, 0.1) for own in each]) - 1e3 * (not has_floors)
        levels = np.array([own.mean() for own in each]) if line is None else line[2 : 2 + len(each)]
        exponent = 2.0 if line is None else line[0] + 1
        figures = np.concatenate([[exponent, np.log(30.0)], levels, floors, np.ones(len(each))])
        bounds = [(0.5, 10), (-2, 6), *[(None, None)] * 2 * len(each), *[(-3, 5)] * len(each)]
        # In about their standard errors, as the optimiser takes all figures to be alike.
        units = np.concatenate([[0.1, 0.03], np.ones(2 * len(each)), np.full(len(each), 0.3)])

        def cost(scaled: Array) -> tuple[float, Array]:
            total, gradient = self._cost(units * scaled, has_floors)
            return total, units * gradient

        limits = [
            [end if end is None else end / u for end in pair]
            for pair, u in zip(bounds, units, strict=True)
        ]
        found = minimize(
            cost, figures / units, method="L-BFGS-B", jac=True, bounds=limits, tol=1e-7
        )
        figures = units * found.x
        return figures, float(self._costs(self.inputs(figures, self._used)).sum())

    def _cost(self, figures: Array, has_floors: bool) -> tuple[float, Array]:
        inputs, owner = self.inputs(figures, self._used), self._owner[self._used]
        here = self._costs(inputs)
        slopes = [
            (self._costs(inputs + _STEP * unit[:, None]) - here) / _STEP for unit in np.eye(4)
        ]
        each = np.array([np.bincount(owner, slopes[n], len(self._counts)) for n in (0, 1, 3)])
        own, usual = figures[2:].reshape(3, -1).copy(), np.array(_USUAL_SPREADS)[:, None]
        own[0] -= own[1] * has_floors  # A receiver's gain lifts its signal and its floor alike.
        apart = (own - own.mean(axis=1, keepdims=True)) / usual
        each += apart / usual
        each[1] -= apart[0] / usual[0] * has_floors
        common = [-10 * slopes[0] @ self._logs[self._used], slopes[2].sum()]
        return here.sum() + (apart**2).sum() / 2, np.concatenate([common, each.ravel()])

    def _costs(self, inputs: Array) -> Array:
        means, variances = floored(inputs[0], inputs[1], *np.exp(inputs[2:]))
        squares = (self._values[self._used] - means) ** 2 / variances
        return (
            self._weight * (np.log(variances) + (_DEGREES + 1) * np.log1p(squares / _DEGREES)) / 2
        )


def _line(own: Samples) -> Array:
    design = np.column_stack([np.log(own.distances), np.ones(len(own.rows))])
    return np.linalg.lstsq(design, own.errors[:, 0], rcond=None)[0]
