"""The expected benefit of activations in searching for targets that have no track."""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.intensity_grid import Grid

_MAX_SEARCHERS = 24  # per step; choosing each takes a product over all cells of the grid


def expected_detections(
    grid: Grid, intensity: Array, network: Network, limits: Limits, detection: Array
) -> Array:
    """Return the expected number of targets that each activation would find, (N, L).

    `intensity` is the expected number of undetected targets in each cell, and `detection`, (L,),
    the detection probabilities. Views overlap, so each step's sensors are chosen greedily, and each
    counts only what the earlier ones leave. A sensor that is not chosen counts what it would find
    in place of the step's last.
    """
    expected = np.zeros(limits.shape)
    intensity = intensity.copy()
    activations = np.zeros(len(detection))
    counts = limits.per_step
    for step, row in enumerate(expected):
        available = detection * (activations < limits.caps[step])  # 0 if it cannot be chosen
        searchers = _MAX_SEARCHERS if counts is None else min(counts[step], _MAX_SEARCHERS)
        for _ in range(searchers):
            finds = grid.in_view(intensity, network) * available
            best = int(finds.argmax())
            is_available = available > 0
            if finds[best] <= 0:
                row[is_available] = 0.0
                break
            row[is_available] = finds[is_available]
            available[best] = 0.0
            activations[best] += 1
            grid.look(intensity, network, best, detection[best])
    return expected


def missed_target_cost(scenario: Scenario) -> float:
    """Return the cost in m^2 of a target without a track: cutoff^2 / 2, as in the GOSPA metric."""
    assert scenario.targets is not None
    return scenario.targets.cutoff**2 / 2
