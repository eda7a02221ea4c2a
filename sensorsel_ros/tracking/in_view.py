"""Which awake sensors have each track in view, and so are expected to give a reading of it.

A track is in view if the probability of that is above `INNER_GATE`. A bank has a row for each.
"""

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np
from scipy.spatial.distance import cdist

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.gaussian_update import INNER_GATE

Sensors = tuple[int, ...]

_RANGE_MARGIN = 1.001  # on `max_range`, so that `sees` decides about a point on the very edge


def in_view(bank: Bank, awake: Sensors) -> list[Sensors]:
    """Return, for each row, the awake sensors that have its mean in view."""
    network = bank.network
    if not (awake and network.catalogue.is_limited):
        return [awake] * bank.rows
    sees = network.sees(bank.points[:, None], np.array(awake)) > INNER_GATE
    return [tuple(compress(awake, row)) for row in sees.tolist()]


def beliefs_and_means_in_view(bank: Bank, awake: Sensors) -> tuple[list[Sensors], list[bool]]:
    """Return, for each row, the sensors that have its belief in view, and whether any has its mean.

    Only sensors within range of a mean are tested, and in a large hall those are few.
    """
    network = bank.network
    if not network.catalogue.is_limited:
        return [awake] * bank.rows, [True] * bank.rows
    candidates = np.array(awake)
    points = bank.points
    distances = cdist(points, network.positions[candidates])  # NaN without a position
    is_far = distances > _RANGE_MARGIN * network.catalogue.max_range[candidates]
    rows, columns = np.nonzero(~is_far)
    sensors = candidates[columns]
    sees_mean = network.sees(points[rows], sensors) > INNER_GATE
    is_mean_seen = np.bincount(rows[sees_mean], minlength=bank.rows) > 0
    return _seeing_the_belief(bank, rows, sensors), is_mean_seen.tolist()


def beliefs_in_view_of_asked(bank: Bank, asked: Sequence[Sensors]) -> list[Sensors]:
    """Return, for each row, those of its `asked` sensors that have its belief in view."""
    rows = np.arange(bank.rows).repeat([len(sensors) for sensors in asked])
    sensors = np.fromiter(chain.from_iterable(asked), int)
    return _seeing_the_belief(bank, rows, sensors)


def _seeing_the_belief(bank: Bank, rows: Array, sensors: Array) -> list[Sensors]:
    """Test pairs of a row and a sensor, and return by row the sensors with the belief in view."""
    deviations = np.sqrt(bank.position_variances[rows])
    is_seen = bank.network.sees(bank.points[rows], sensors, deviations) > INNER_GATE
    views: list[Sensors] = [()] * bank.rows
    for row, sensor in zip(rows[is_seen].tolist(), sensors[is_seen].tolist(), strict=True):
        views[row] += (sensor,)
    return views
