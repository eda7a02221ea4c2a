"""Sensors' slow errors as states of a track, and which sensors have one.

A drift is first-order Gauss-Markov: d' = a d + w, with Var(w) = (1 - a^2) variance. A track's state
is the target's n values, and then m values for each of D slots. A table (T, D) says which sensor
holds each slot of each of T tracks, in rising order.
"""

from collections.abc import Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.motion import NANOSECONDS

NO_SENSOR = -1
"""Pads a row of that table. Its states are standard normals that nothing depends on.

As an index it picks the last sensor, so whatever is looked up by it must be masked.
"""

MAX_IDLE_DRIFTS = 32
"""Sleeping sensors that keep a drift state. The longest asleep lose theirs first."""

_MAX_IDLE_TIME = 4.0  # time constants; a sleeping sensor's drift estimate has then decayed to e^-4


def prior_variances(catalogue: Catalogue, drifting: Array) -> Array:
    """Return the stationary variances, (T, D m), of the drift states in slots (T, D)."""
    is_held = (drifting != NO_SENSOR)[..., None]
    variances = np.where(is_held, catalogue.drift_variance[drifting], 1.0)
    return variances.reshape(len(drifting), drifting.shape[1] * catalogue.width)


def decays(catalogue: Catalogue, drifting: Array, intervals: Array) -> Array:
    """Return a = exp(-interval / time constant), (T, D m), given intervals (T,) in nanoseconds."""
    factors = np.exp(-intervals[:, None] / NANOSECONDS / catalogue.drift_time[drifting])
    return np.repeat(factors * (drifting != NO_SENSOR), catalogue.width, axis=1)


def slots_after(
    catalogue: Catalogue,
    stamps: Array,
    drifting: Array,
    last_used: Array,
    heard: Sequence[Sequence[int]],
) -> tuple[Array, Array]:
    """Give each track's `heard` sensors a slot, and free the slots of sensors long asleep.

    Returns the new table (T, D'), and the stamps at which its sensors were last used.
    """
    idle_limits = (_MAX_IDLE_TIME * NANOSECONDS * catalogue.drift_time[drifting]).tolist()
    drifts = catalogue.drifts
    rows = []  # for each track, pairs of a sensor and the stamp of its last use
    for row, stamp in enumerate(stamps.tolist()):
        slots = zip(drifting[row].tolist(), last_used[row].tolist(), idle_limits[row], strict=True)
        awake = {sensor: stamp for sensor in heard[row] if drifts[sensor]}
        idle = [
            (sensor, used_at)
            for sensor, used_at, idle_limit in slots
            if sensor != NO_SENSOR and sensor not in awake and stamp - used_at <= idle_limit
        ]
        idle.sort(key=lambda slot: -slot[1])  # the most recently used first
        rows.append(sorted([*awake.items(), *idle[:MAX_IDLE_DRIFTS]]))

    slot_count = max(map(len, rows), default=0)
    table = np.full((len(rows), slot_count, 2), NO_SENSOR, dtype=np.int64)
    for row, kept in enumerate(rows):
        if kept:
            table[row, : len(kept)] = kept
    return table[..., 0], table[..., 1]


def state_sources(size: int, width: int, before: Array, after: Array) -> Array:
    """Return each state's old index, (T, d'), when the slots change from `before` to `after`.

    That is -1 for a state that is new. `size` is n, and `width` is m.
    """
    is_same = (after[:, :, None] == before[:, None]) & (after != NO_SENSOR)[..., None]
    slots = is_same @ np.arange(before.shape[1])  # (T, D'), each sensor's old slot
    states = size + width * slots[..., None] + np.arange(width)
    states = np.where(is_same.any(axis=2)[..., None], states, -1)
    target_states = np.broadcast_to(np.arange(size), (len(after), size))
    return np.hstack([target_states, states.reshape(len(after), after.shape[1] * width)])


def drift_rows(size: int, width: int, drifting: Array, sensors: Array) -> Array:
    """Return the rows (T, k, m, d) that pick the drift of sensors (T, k) from the states."""
    rows = np.zeros((*sensors.shape, width, size + width * drifting.shape[1]))
    if drifting.size:
        track, reading, slot = np.nonzero(sensors[..., None] == drifting[:, None])
        for value in range(width):
            rows[track, reading, value, size + width * slot + value] = 1.0
    return rows
