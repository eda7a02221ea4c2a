"""Check what a live run commanded against the scenario's energy limits."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.errors import listing
from sensorsel_ros.metrics.history import History
from sensorsel_ros.planning.problem.constraints import budgets_of


@dataclass(frozen=True)
class Audit:
    """The limits that were broken, by sensor id. The fields are keys of `analyze --json`."""

    over_budget: dict[str, int]  # the number of windows in which the sensor woke too often
    over_battery: dict[str, int]  # its activations beyond what its battery holds

    @property
    def sentence(self) -> str:
        violations = [
            f"{name} over budget in {windows} windows" for name, windows in self.over_budget.items()
        ]
        violations += [
            f"{name} {excess} over its battery" for name, excess in self.over_battery.items()
        ]
        return f"Audit of the commands: {listing(violations) or 'every budget and battery held'}."


def audit(history: History) -> Audit:
    """Count each sensor's activations in every sliding window of `horizon` steps, and in total."""
    scenario = history.scenario
    budgets = budgets_of(scenario)
    ids = scenario.sensor_ids
    window_activations = np.zeros(len(ids), dtype=int)
    total_activations = np.zeros(len(ids), dtype=int)
    windows_over_budget = np.zeros(len(ids), dtype=int)

    window: deque[tuple[int, list[int]]] = deque()  # each step, with its active sensors
    steps = (history.stamps // scenario.motion.period).tolist()
    for step, active in zip(steps, history.active(), strict=True):
        window.append((step, active))
        window_activations[active] += 1
        total_activations[active] += 1
        while window[0][0] <= step - scenario.selection.horizon:
            _, expired = window.popleft()
            window_activations[expired] -= 1
        windows_over_budget += window_activations > budgets

    excess = total_activations - scenario.catalogue.battery
    return Audit(
        over_budget={
            ids[sensor]: int(windows_over_budget[sensor])
            for sensor in np.flatnonzero(windows_over_budget)
        },
        over_battery={ids[sensor]: int(excess[sensor]) for sensor in np.flatnonzero(excess > 0)},
    )
