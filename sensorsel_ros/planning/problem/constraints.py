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
    settings = scenario.selection
    history = ledger.history(settings.horizon)  # (N, L), oldest first
    caps = _caps(scenario, history, ledger.spent)
    counts = _counts(scenario, ledger.steps)
    rows = None
    if settings.constraints:
        rows = _constraint_rows(settings.constraints, history, ledger.steps)

    wakes_by_slots = scenario.plans_links and not scenario.catalogue.listens.any()
    if settings.saves_energy or wakes_by_slots:  # The counts are then only upper limits.
        return Limits(None, caps, rows, most=counts)
    return Limits(counts, caps, rows)


def budgets_of(scenario: Scenario) -> Array:
    """Return each sensor's most activations in a window, (L,); infinite where it has no budget."""
    default = np.inf if scenario.selection.budget is None else scenario.selection.budget
    budgets = scenario.catalogue.budget
    return np.where(np.isnan(budgets), default, budgets)


def _caps(scenario: Scenario, history: Array, spent: Array) -> Array:
    """Return the most activations that budgets and batteries allow up to each step, (N, L)."""
    spent_in_window = np.zeros(history.shape)  # by settled steps, in the window that ends at a step
    spent_in_window[:-1] = history[:0:-1].cumsum(axis=0)[::-1]
    caps = np.minimum(budgets_of(scenario) - spent_in_window, scenario.catalogue.battery - spent)
    return np.minimum(np.maximum(caps, 0), scenario.selection.horizon).astype(np.int16)


def _counts(scenario: Scenario, elapsed: int) -> Array | None:
    """Return the number of sensors for each step, (N,), of a plan after `elapsed` steps."""
    settings = scenario.selection
    counts = None
    if settings.count is not None:
        phase = elapsed % settings.horizon
        counts = np.array(settings.count[phase:] + settings.count[:phase])
    if settings.links and scenario.targets is None and not scenario.catalogue.listens.all():
        # Each awake sensor takes a slot to measure the only target.
        if counts is None:
            counts = np.full(settings.horizon, len(scenario.catalogue))
        counts = np.minimum(counts, settings.links)
    return counts


def _constraint_rows(constraints: tuple[Constraint, ...], history: Array, elapsed: int) -> Rows:
    """Return a row over the flattened mask for each window of each constraint."""
    sensor_count = history.shape[1]
    columns = []
    values = []
    lower = []
    upper = []
    names = []
    for constraint in constraints:
        for coefficients, settled in _windows(constraint, history[:, constraint.sensors], elapsed):
            steps, members = np.nonzero(coefficients)
            columns.append(steps * sensor_count + constraint.sensors[members])
            values.append(coefficients[steps, members])
            lower.append(constraint.lower - settled)
            upper.append(constraint.upper - settled)
            names.append(constraint.name)
    starts = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_matrix(
        (np.concatenate(values), np.concatenate(columns), starts), shape=(len(names), history.size)
    )
    return scaled_rows(matrix, np.array(lower), np.array(upper), names)


def _windows(constraint: Constraint, history: Array, elapsed: int) -> Iterator[tuple[Array, float]]:
    """Yield each window's coefficients on the plan, and what settled steps add to its sum.

    `history` and the coefficients are (N, S), over the constraint's S sensors.
    """
    coefficients = constraint.coefficients
    horizon = len(history)
    phase = elapsed % horizon
    rotated = np.roll(coefficients, -phase, axis=0)
    if constraint.each_step:
        for step in range(horizon):
            yield rotated * (np.arange(horizon) == step)[:, None], 0.0
        return
    yield rotated, 0.0

    # The windows that began before the plan, by how many settled steps they hold
    if (coefficients == coefficients[0]).all():
        overlaps = list(range(1, min(elapsed + 1, horizon)))
    else:
        overlaps = [phase] if phase else []
    for overlap in overlaps:
        remaining = np.zeros_like(coefficients)
        remaining[:-overlap] = coefficients[overlap:]
        yield remaining, float((coefficients[:overlap] * history[-overlap:]).sum())
