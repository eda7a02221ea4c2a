"""Fit the shape of some sensors' errors by maximum likelihood, under hierarchical priors.

A shape gives each value a cost from a few inputs, such as the logarithm of its variance. An input
is one number for all sensors, or one for each that a prior draws towards their mean. It may add a
slope on some regressor. So a sensor with few readings leans on the others.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.sparse import csr_array, hstack

from sensorsel_ros.common.arrays import Array

MIN_LOG_LIKELIHOOD_GAIN = 12.0
"""In the log likelihood, that a further effect must gain. Of dozens, none does so by luck."""

_STEP = 1e-5  # of the numerical derivatives
_ENDS = {"gtol": 0.02, "ftol": 1e-9, "maxiter": 300}  # A fiftieth of a standard error will do.


@dataclass(frozen=True)
class Input:
    """One input of a shape, for v values of S sensors."""

    start: float | Array  # for all sensors, or each one's (S,)
    limits: tuple[float, float] = (-np.inf, np.inf)
    spread: float = 0.0  # the prior's deviation between sensors; with 0 they are all alike
    regressor: Array | None = None  # (v,)
    slope: float = 0.0  # to start from
    slope_limits: tuple[float, float] = (-np.inf, np.inf)


class Regression(NamedTuple):
    """A fitted shape."""

    levels: dict[str, Array]  # each input of each sensor, (S,), where its regressor is 0
    slopes: dict[str, float]
    inputs: dict[str, Array]  # of each value, (v,)
    cost: float  # minus the log likelihood, weighted


def regress(
    costs: Callable[..., Array], inputs: Mapping[str, Input], owners: Array, weight: float = 1.0
) -> Regression:
    """Fit a shape. `costs` takes the inputs (v,) by name, and `owners` (v,) counts sensors from 0.

    `weight` is what a value is worth beside an independent one.
    """
    count = int(owners.max()) + 1
    designs = [_design(one, owners, count) for one in inputs.values()]
    ends = np.cumsum([design.shape[1] for design in designs])[:-1]

    def of_values(unknowns: Array) -> dict[str, Array]:
        parts = np.split(unknowns, ends)
        return {name: d @ part for name, d, part in zip(inputs, designs, parts, strict=True)}

    def slopes_at(values: dict[str, Array], here: Array) -> list[Array]:
        """Return the slope of each value's cost in each input."""
        return [(costs(**{**values, n: values[n] + _STEP}) - here) / _STEP for n in inputs]

    start = np.concatenate([_start(one, count) for one in inputs.values()])
    prior = block_diag(*(_prior_precision(one, count) for one in inputs.values()))

    # The optimiser takes all unknowns to be alike, so each is scaled to its standard error.
    values = of_values(start)
    each = zip(designs, slopes_at(values, costs(**values)), strict=True)
    information = np.concatenate([weight * slopes**2 @ design.power(2) for design, slopes in each])
    units = (information + np.diag(prior) + 1) ** -0.5

    def total(scaled: Array) -> tuple[float, Array]:
        unknowns = units * scaled
        values = of_values(unknowns)
        here = costs(**values)
        each = zip(designs, slopes_at(values, here), strict=True)
        gradient = weight * np.concatenate([slopes @ design for design, slopes in each])
        pull = prior @ unknowns
        return weight * here.sum() + unknowns @ pull / 2, units * (gradient + pull)

    limits = np.vstack([_limits(one, count) for one in inputs.values()]) / units[:, None]
    best = minimize(total, start / units, method="L-BFGS-B", jac=True, bounds=limits, options=_ENDS)
    parts = dict(zip(inputs, np.split(units * best.x, ends), strict=True))
    values = of_values(units * best.x)
    return Regression(
        levels={name: np.resize(part[:-1], count) for name, part in parts.items()},
        slopes={name: float(part[-1]) for name, part in parts.items()},
        inputs=values,
        cost=weight * float(costs(**values).sum()),
    )


# An input's unknowns are its levels, one for each sensor or one for all, and then its slope.


def _levels(one: Input, count: int) -> int:
    return count if one.spread else 1


def _design(one: Input, owners: Array, count: int) -> csr_array:
    """Return the matrix that gives each value's input from the unknowns."""
    places = np.arange(len(owners)), owners * bool(one.spread)
    levels = csr_array((np.ones(len(owners)), places), (len(owners), _levels(one, count)))
    regressor = np.zeros(len(owners)) if one.regressor is None else one.regressor
    return hstack([levels, csr_array(regressor[:, None])], format="csr")


def _start(one: Input, count: int) -> Array:
    return np.append(np.resize(one.start, _levels(one, count)), one.slope)


def _limits(one: Input, count: int) -> Array:
    return np.array([one.limits] * _levels(one, count) + [one.slope_limits])


def _prior_precision(one: Input, count: int) -> Array:
    """Draw the levels towards their mean, which is free."""
    size = _levels(one, count)
    return np.pad((np.eye(size) - 1 / size) / (one.spread or 1.0) ** 2, (0, 1))
