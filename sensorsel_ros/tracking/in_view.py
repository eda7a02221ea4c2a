"""Which of the sensors that are awake should see each track."""

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.gaussian_update import USUAL

Sensors = tuple[int, ...]

_LEEWAY = 1.001  # times a range, so that rounding leaves a point on its edge to `sees`


def in_view(bank: Bank, awake: Sensors) -> list[Sensors]:
    """Return for each row those that see its mean."""
    network = bank.network
    if not (awake and network.catalogue.is_limited):
        return [awake] * bank.rows
    sees = network.sees(bank.points[:, None], np.array(awake)) > USUAL
    return [tuple(compress(awake, row)) for row in sees.tolist()]


def in_view_and_in_sight(bank: Bank, awake: Sensors) -> tuple[list[Sensors], list[bool]]:
    """Return for each row those that see nearly all of its belief, and whether any sees its mean.

    Only sensors within range of a mean can do either, and in a large hall those are few.
    """
    network = bank.network
    if not network.catalogue.is_limited:
        return [awake] * bank.rows, [True] * bank.rows
    candidates = np.array(awake)
    points = bank.points
    distances = cdist(points, network.positions[candidates])  # NaN without a position
    is_far = distances > _LEEWAY * network.catalogue.max_range[candidates]
    rows, columns = np.nonzero(~is_far)
    sensors = candidates[columns]
    sees_mean = network.sees(points[rows], sensors) > USUAL
    in_sight = np.bincount(rows[sees_mean], minlength=bank.rows) > 0
    return _seeing_the_belief(bank, rows, sensors), in_sight.tolist()


def in_view_of_each(bank: Bank, asked: Sequence[Sensors]) -> list[Sensors]:
    """Return those of each row's own sensors that see nearly all of its belief."""
    rows = np.arange(bank.rows).repeat([len(sensors) for sensors in asked])
    sensors = np.fromiter(chain.from_iterable(asked), int)
    return _seeing_the_belief(bank, rows, sensors)


def _seeing_the_belief(bank: Bank, rows: Array, sensors: Array) -> list[Sensors]:
    """Of some pairs of a row and a sensor, return by row the sensors that see nearly all of it."""
    deviations = np.sqrt(bank.position_variances[rows])
    is_seen = bank.network.sees(bank.points[rows], sensors, deviations) > USUAL
    views: list[Sensors] = [()] * bank.rows
    for row, sensor in zip(rows[is_seen].tolist(), sensors[is_seen].tolist(), strict=True):
        views[row] += (sensor,)
    return views
