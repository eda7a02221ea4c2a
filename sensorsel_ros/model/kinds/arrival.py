"""`arrival`: the time of arrival of a signal whose emission time is unknown (TDoA).

A reading is in seconds, from any origin that the sensors share for that emission. The model is in
metres: the distance, plus an unknown offset that all sensors share.
"""

from decimal import Decimal
from math import isfinite

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.kinds import distance
from sensorsel_ros.model.kinds.base import SensorKind
from sensorsel_ros.model.motion import Motion

LIGHT = 299_792_458.0  # m/s, the default signal speed
CYCLE = 1000
"""Times are taken modulo so many seconds. A float then resolves 0.1 ps; no signal takes as long."""

_MAX_EXACT_COUNT = 1e24  # Beyond this, Decimal's 28 digits may be too few to take the remainder.


def seconds_modulo_cycle(count: int | float | str, worth: float) -> float:
    """Convert `count` units of `worth` seconds each to seconds modulo `CYCLE`, exactly.

    A float has lost its digits already, so it is only scaled, and left for `check_reading` to
    judge.
    """
    approximate = float(count)
    if isinstance(count, float) or not isfinite(approximate) or abs(approximate) > _MAX_EXACT_COUNT:
        return approximate * worth
    seconds = Decimal(count) * Decimal(repr(worth))
    return float(seconds.remainder_near(CYCLE))


def cyclic_difference(seconds: float, other: float) -> float:
    """Return `seconds` minus `other`, either of which may have been taken modulo `CYCLE`."""
    difference = seconds - other
    return difference - CYCLE * round(difference / CYCLE)


def _read(entry: Entry, _: Motion) -> tuple[int, Array]:
    """The parameters are the signal's speed (m/s), and the clock's rate error and epoch (s)."""
    speed = entry["speed"].number(LIGHT, least=1e-3, most=1.01 * LIGHT)  # 3e8 is allowed.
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
