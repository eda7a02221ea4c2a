"""Turn a scenario's limits, and what was already commanded, into limits on the next plan.

A limit that restarted with every plan would never bind, as only the first step of a plan is
carried out. So a limit that is the same for all steps holds over every window of `horizon` steps,
and one that differs by step repeats in blocks of `horizon` steps from the first. Either way the
last plan, with its first step moved to the end, is feasible again, batteries aside.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.limits import Limits, Rows, scaled_rows
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.selection import Constraint


def limits_after(scenario: Scenario, ledger: Ledger) -> Limits:
    """Return the limits on the plan that follows the ledger's settled steps."""
    settings, catalogue = scenario.selection, scenario.catalogue
    horizon, history = settings.horizon, ledger.history(settings.horizon)
    in_window = np.zeros(history.shape)  # settled steps in the window that ends at each step
    in_window[:-1] = history[:0:-1].cumsum(axis=0)[::-1]
    caps = np.minimum(budgets_of(scenario) - in_window, catalogue.battery - ledger.spent)
    phase, count = ledger.steps % horizon, settings.count
    counts = None if count is None else np.array(count[phase:] + count[:phase])
    if settings.links and scenario.targets is None and not catalogue.listens.all():
        # Each awake sensor takes a slot to measure the only target.
        most = np.full(horizon, len(catalogue)) if counts is None else counts
        counts = np.minimum(most, settings.links)
    rows = _rows(settings.constraints, history, ledger.steps) if settings.constraints else None
    caps = np.minimum(np.maximum(caps, 0), horizon).astype(np.int16)
    is_at_most = settings.saves_energy or (scenario.plans_links and not catalogue.listens.any())
    return Limits(None, caps, rows, counts) if is_at_most else Limits(counts, caps, rows)


def budgets_of(scenario: Scenario) -> Array:
    """Return each sensor's budget, infinite where it has none."""
    default, own = scenario.selection.budget, scenario.catalogue.budget
    return np.where(np.isnan(own), np.inf if default is None else default, own)


def _rows(constraints: tuple[Constraint, ...], history: Array, elapsed: int) -> Rows:
    total = history.shape[1]
    columns, values, lower, upper, names = [], [], [], [], []
    for constraint in constraints:
        for coefficients, done in _windows(constraint, history[:, constraint.sensors], elapsed):
            step, place = np.nonzero(coefficients)
            columns.append(step * total + constraint.sensors[place])
            values.append(coefficients[step, place])
            lower.append(constraint.lower - done)
            upper.append(constraint.upper - done)
            names.append(constraint.name)
    starts = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_matrix(
        (np.concatenate(values), np.concatenate(columns), starts), shape=(len(names), history.size)
    )
    return scaled_rows(matrix, np.array(lower), np.array(upper), names)


def _windows(constraint: Constraint, history: Array, elapsed: int) -> Iterator[tuple[Array, float]]:
    """Yield each row's coefficients on the plan, and what settled steps add to it."""
    coefficients, horizon = constraint.coefficients, len(history)
    phase = elapsed % horizon
    rotated = np.roll(coefficients, -phase, axis=0)
    if constraint.each_step:
        for step in range(horizon):
            yield rotated * (np.arange(horizon) == step)[:, None], 0.0
        return
    yield rotated, 0.0
    is_steady = (coefficients == coefficients[0]).all()
    for past in range(1, min(elapsed + 1, horizon)) if is_steady else [phase] if phase else []:
        ahead = np.zeros_like(coefficients)
        ahead[:-past] = coefficients[past:]
        yield ahead, float((coefficients[:past] * history[-past:]).sum())
