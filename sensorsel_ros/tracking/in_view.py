"""Which of the sensors that are awake should see each track."""

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np

from sensorsel_ros.filtering.bank import Bank
from sensorsel_ros.filtering.gaussian_update import USUAL

Sensors = tuple[int, ...]


def in_view(bank: Bank, awake: Sensors, *, whole_belief: bool) -> list[Sensors]:
    """Return for each row those that see its mean, or that see nearly all of its belief."""
    network = bank.network
    if not (awake and network.catalogue.is_limited):
        return [awake] * bank.rows
    deviations = np.sqrt(bank.position_variances)[:, None] if whole_belief else 0.0
    sees = network.sees(bank.points[:, None], np.array(awake), deviations) > USUAL
    return [tuple(compress(awake, row)) for row in sees.tolist()]


def in_view_of_each(bank: Bank, asked: Sequence[Sensors]) -> list[Sensors]:
    """Return those of each row's own sensors that see nearly all of its belief."""
    rows = np.arange(bank.rows).repeat([len(sensors) for sensors in asked])
    sensors = np.fromiter(chain.from_iterable(asked), int)
    deviations = np.sqrt(bank.position_variances[rows])
    is_seen = bank.network.sees(bank.points[rows], sensors, deviations) > USUAL
    views: list[Sensors] = [()] * bank.rows
    for row, sensor in zip(rows[is_seen].tolist(), sensors[is_seen].tolist(), strict=True):
        views[row] += (sensor,)
    return views


def in_sight(bank: Bank, awake: Sensors) -> list[bool]:
    """Tell for each row whether any of them sees its mean."""
    sees = bank.network.sees(bank.points[:, None], np.array(awake)) > USUAL
    return [any(row) for row in sees.tolist()]
