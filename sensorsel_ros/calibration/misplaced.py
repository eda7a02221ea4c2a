"""Sensors that do not stand where the scenario says."""

from collections.abc import Collection, Sequence
from itertools import combinations

import numpy as np

from sensorsel_ros.calibration.placing import Placement, placements
from sensorsel_ros.calibration.samples import samples_of
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.figures import prior_variances
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.scenario.scenario import Scenario

_STEPS, _CELLS = 40, 40  # steps tried, spread over the walks, and places along each side
_MOST_SUSPECTS = 8  # the sensors that fit worst
_OUTLIER = 9.0  # squared deviations; a value costs no more, however far off
_LEFT = 0.25  # of the cost may be left after a swap, as any swap can help a poor fit a little
_STRAY = 0.25  # outliers a step, whose cost is no sign of a swap
_ODD = 1.5  # times the spread of the errors of its type; only then is a sensor placed anew
_PLAINLY = 25.0  # in the log likelihood, of a run that counts for 50 readings: errors 40% smaller
_SURE = 4.0  # standard errors between the given place and the one found


def swapped(
    scenario: Scenario, walks: Sequence[Walk], left_out: Collection[int]
) -> tuple[int, int] | None:
    """Return two sensors that fit far better in each other's place. It needs no path.

    For some steps, it finds the point of a grid that fits the readings best. A swap must do away
    with most of what the steps then cost beyond their noise.
    """
    measured, expected, variances = _tables(scenario, walks, left_out)

    def costs(read_by: int, placed_as: int) -> Array:  # (steps, points)
        apart = measured[:, None, read_by] - expected[:, placed_as]
        if scenario.catalogue.is_angle[read_by, 0]:
            apart = (apart + np.pi) % (2 * np.pi) - np.pi
        return np.nan_to_num(np.minimum(apart**2 / variances[:, placed_as], _OUTLIER))

    heard = np.flatnonzero(np.isfinite(measured).any(axis=0)).tolist()
    if len(heard) <= scenario.motion.dims + 1:
        return None
    total = sum(costs(sensor, sensor) for sensor in heard)
    best = np.arange(len(measured)), np.argmin(total, axis=1)
    heard.sort(key=lambda sensor: -costs(sensor, sensor)[best].sum())
    found, least = None, _LEFT * (np.min(total, axis=1).sum() - _STRAY * _OUTLIER * len(measured))
    for one, two in combinations(sorted(heard[:_MOST_SUSPECTS]), 2):
        if scenario.catalogue.group[one] == scenario.catalogue.group[two]:
            after = total - costs(one, one) - costs(two, two) + costs(one, two) + costs(two, one)
            if (cost := after.min(axis=1).sum()) < least:
                found, least = (one, two), cost
    return found


def _tables(
    scenario: Scenario, walks: Sequence[Walk], left_out: Collection[int]
) -> tuple[Array, Array, Array]:
    """Return first values (steps, L), NaN if none, and their means and variances (points, L)."""
    network, catalogue, motion = scenario.network, scenario.catalogue, scenario.motion
    sensors, quantities = np.arange(len(catalogue)), catalogue.quantities[:, 0]
    is_used = np.isin(quantities, ("range", "bearing", "rssi")) & ~np.isin(sensors, list(left_out))
    steps = [(walk, row) for walk in walks for row in np.unique(walk.rows).tolist()]
    steps = steps[:: 1 + len(steps) // _STEPS]
    measured = np.full((len(steps), len(sensors)), np.nan)
    for place, (walk, row) in enumerate(steps):
        own = walk.part(row, row + 1)
        measured[place, own.sensors] = np.where(is_used[own.sensors], own.values[:, 0], np.nan)
    if not is_used.any():
        return measured, measured, measured
    box = np.quantile(network.positions[is_used, : motion.dims], [0, 1], axis=0).T
    box += np.ptp(box, axis=1).max() * np.array([-0.25, 0.25])
    sides = [
        np.linspace(a, b, count) for (a, b), count in zip(box, (_CELLS, _CELLS, 7), strict=False)
    ]
    points = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, motion.dims)
    seen = network.observe(motion.at_rest(points)[:, None], sensors)
    cell = np.array([side[1] - side[0] for side in sides])
    variances = seen.noise[..., 0, 0] + seen.jacobians[:, :, 0, motion.position] ** 2 @ cell**2 / 4
    biases = [Parameter("bias", quantities[sensor], sensor) for sensor in sensors[is_used].tolist()]
    variances[:, is_used] += prior_variances(network, biases)
    return measured, seen.values[..., 0], variances


def misplaced(
    scenario: Scenario, walks: Sequence[Walk], left_out: Collection[int]
) -> dict[int, Placement]:
    """Return a better place for those sensors whose errors stand out, if there plainly is one."""
    catalogue, found = scenario.catalogue, {}
    spreads = {
        sensor: float(np.subtract(*np.quantile(own.errors[:, 0], [0.9, 0.1])))
        for sensor, own in samples_of(scenario, walks).items()
        if sensor not in left_out and not (catalogue.linear[sensor] or own.shared)
    }
    odds = {}
    for sensor, spread in spreads.items():
        others = [
            v
            for s, v in spreads.items()
            if s != sensor and catalogue.group[s] == catalogue.group[sensor]
        ]
        odds[sensor] = spread / np.median(others) if others else 0.0
    for sensor in sorted(odds, key=lambda sensor: -odds[sensor])[: _MOST_SUSPECTS // 2]:
        if odds[sensor] > _ODD:
            one = placements(scenario, walks, [sensor], scales=False)[sensor]
            apart = np.linalg.norm((one.keys["position"] - scenario.network.positions[sensor])[:2])
            if apart > _SURE * one.doubt and one.gain > _PLAINLY:
                found[sensor] = one
    return found
