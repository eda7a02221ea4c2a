"""`arrival`: when a signal came, whose time of emission is unknown (TDoA).

A reading is in seconds, from any origin that the sensors share for that emission. The model is in
metres: the distance, plus an offset that all sensors share and that may be anything.
"""

from decimal import Decimal
from math import isfinite

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds import distance
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion

LIGHT = 299_792_458.0
CYCLE = 1000
"""Seconds that times are taken modulo. A float then holds 0.1 ps, and no path is so long."""


def within_cycle(count: int | float | str, worth: float) -> float:
    """Return a time of so many units as seconds modulo `CYCLE`, without losing a digit on the way.

    A float has lost its digits already, and is left as it is for `check_reading` to judge.
    """
    if isinstance(count, float) or not isfinite(float(count)) or abs(float(count)) > 1e24:
        return float(count) * worth
    return float((Decimal(count) * Decimal(repr(worth))).remainder_near(CYCLE))


def later_by(seconds: float, other: float) -> float:
    """Return one time less another, of which either may have been taken modulo `CYCLE`."""
    return (apart := seconds - other) - CYCLE * round(apart / CYCLE)


def _read(entry: Entry, _: Motion) -> tuple[int, Array]:
    speed = entry["speed"].number(LIGHT, least=1e-3, most=1.01 * LIGHT)
    clock = entry["clock"].allow("rate", "since")
    if not clock:
        return 1, np.array([speed, 0.0, 0.0])
    return 1, np.array([speed, clock["rate"].number(least=-1, most=1), clock["since"].number()])


KIND = SensorKind(
    read=_read,
    measure=distance.KIND.measure,
    slopes=distance.slopes,
    values=("arrival",),
    keys=("speed", "clock", "relative_to"),
    listens=True,
)
