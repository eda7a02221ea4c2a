"""Fit a parametric error distribution to several sensors' values, by penalised maximum likelihood.

The distribution gives each value a cost (its negative log likelihood) from a few inputs, such as
the log of its variance. For a value of sensor s, each input is linear in the unknowns:

    input = level[s] + slope * regressor.

The level is either common to all sensors, or each has its own under a hierarchical prior that draws
it towards their mean. So a sensor with few readings borrows strength from the others.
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
"""What a further effect must gain to be kept. Among dozens, none gains so much by chance."""

_DIFFERENCE_STEP = 1e-5  # of the forward differences
# The unknowns are scaled to their standard errors, so this `gtol` is a fiftieth of one.
_OPTIMISER_OPTIONS = {"gtol": 0.02, "ftol": 1e-9, "maxiter": 300}


@dataclass(frozen=True)
class Input:
    """How one input of the cost is modelled, for v values of S sensors."""

    start: float | Array  # the initial level, for all sensors or for each (S,)
    limits: tuple[float, float] = (-np.inf, np.inf)  # of the level
    spread: float = 0.0  # the prior's deviation between sensors; with 0 they share one level
    regressor: Array | None = None  # (v,)
    slope: float = 0.0  # the initial slope
    slope_limits: tuple[float, float] = (-np.inf, np.inf)


class Regression(NamedTuple):
    """The result of `regress`. The dictionaries are by input."""

    levels: dict[str, Array]  # (S,), each sensor's input where the regressor is 0
    slopes: dict[str, float]
    inputs: dict[str, Array]  # (v,), each value's input
    cost: float  # the weighted negative log likelihood, without the prior


def regress(
    costs: Callable[..., Array], inputs: Mapping[str, Input], sensors: Array, weight: float = 1.0
) -> Regression:
    """Minimise the summed costs and the prior, by L-BFGS-B.

    `costs` takes the inputs (v,) as keyword arguments, and returns each value's cost (v,).
    `sensors` (v,) gives each value's sensor, from 0 to S - 1. `weight` is a value's worth as a
    share of an independent one's.
    """
    sensor_count = int(sensors.max()) + 1
    models = list(inputs.values())
    designs = [_design_matrix(model, sensors, sensor_count) for model in models]
    boundaries = np.cumsum([design.shape[1] for design in designs])[:-1]

    def inputs_at(unknowns: Array) -> dict[str, Array]:
        parts = zip(inputs, designs, np.split(unknowns, boundaries), strict=True)
        return {name: design @ part for name, design, part in parts}

    def cost_derivatives(values: dict[str, Array], base_costs: Array) -> list[Array]:
        """Return the derivatives (v,) of the values' costs in each input."""
        derivatives = []
        for name in inputs:
            stepped = {**values, name: values[name] + _DIFFERENCE_STEP}
            derivatives.append((costs(**stepped) - base_costs) / _DIFFERENCE_STEP)
        return derivatives

    start = np.concatenate([_initial_unknowns(model, sensor_count) for model in models])
    precision = block_diag(*(_prior_precision(model, sensor_count) for model in models))

    # The optimiser treats all unknowns alike, so each is scaled to its standard error. That comes
    # from the diagonal of the empirical Fisher information at the start.
    initial_inputs = inputs_at(start)
    pairs = zip(designs, cost_derivatives(initial_inputs, costs(**initial_inputs)), strict=True)
    information = np.concatenate(
        [weight * derivatives**2 @ design.power(2) for design, derivatives in pairs]
    )
    scales = (information + np.diag(precision) + 1) ** -0.5

    def objective_and_gradient(scaled: Array) -> tuple[float, Array]:
        unknowns = scales * scaled
        values = inputs_at(unknowns)
        value_costs = costs(**values)
        pairs = zip(designs, cost_derivatives(values, value_costs), strict=True)
        gradient = weight * np.concatenate([derivatives @ design for design, derivatives in pairs])
        prior_gradient = precision @ unknowns
        objective = weight * value_costs.sum() + unknowns @ prior_gradient / 2
        return objective, scales * (gradient + prior_gradient)

    bounds = np.vstack([_bounds(model, sensor_count) for model in models]) / scales[:, None]
    best = minimize(
        objective_and_gradient,
        start / scales,
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        options=_OPTIMISER_OPTIONS,
    )
    solution = scales * best.x
    unknowns_by_input = dict(zip(inputs, np.split(solution, boundaries), strict=True))
    fitted_inputs = inputs_at(solution)
    return Regression(
        levels={
            name: np.resize(part[:-1], sensor_count) for name, part in unknowns_by_input.items()
        },
        slopes={name: float(part[-1]) for name, part in unknowns_by_input.items()},
        inputs=fitted_inputs,
        cost=weight * float(costs(**fitted_inputs).sum()),
    )


# An input's unknowns are its levels, one for each sensor or one for all, and then its slope.


def _level_count(model: Input, sensor_count: int) -> int:
    return sensor_count if model.spread else 1


def _design_matrix(model: Input, sensors: Array, sensor_count: int) -> csr_array:
    """Return the matrix that gives each value's input from the input's unknowns."""
    value_count = len(sensors)
    rows = np.arange(value_count)
    columns = sensors if model.spread else np.zeros_like(sensors)
    shape = value_count, _level_count(model, sensor_count)
    levels = csr_array((np.ones(value_count), (rows, columns)), shape)
    regressor = np.zeros(value_count) if model.regressor is None else model.regressor
    return hstack([levels, csr_array(regressor[:, None])], format="csr")


def _initial_unknowns(model: Input, sensor_count: int) -> Array:
    return np.append(np.resize(model.start, _level_count(model, sensor_count)), model.slope)


def _bounds(model: Input, sensor_count: int) -> Array:
    return np.array([model.limits] * _level_count(model, sensor_count) + [model.slope_limits])


def _prior_precision(model: Input, sensor_count: int) -> Array:
    """Return the precision that draws the levels towards their mean. Mean and slope are free."""
    size = _level_count(model, sensor_count)
    centring = np.eye(size) - 1 / size
    return np.pad(centring / (model.spread or 1.0) ** 2, (0, 1))
