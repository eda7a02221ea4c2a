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
"""Pads a row of that table. Its states are unit normals that nothing depends on.

As an index it picks the last sensor, so whatever is looked up by it must be masked.
"""

MAX_IDLE_DRIFTS = 32
"""Sleeping sensors that keep a drift state. The longest asleep lose theirs first."""

_MEMORY = 4.0  # time constants after which a sleeping sensor's is dropped: e^-4 of it is left


def prior_variances(catalogue: Catalogue, drifting: Array) -> Array:
    """Return those of the states, (T, D m), of some slots (T, D)."""
    is_held = (drifting != NO_SENSOR)[..., None]
    variances = np.where(is_held, catalogue.drift_variance[drifting], 1.0)
    return variances.reshape(len(drifting), drifting.shape[1] * catalogue.width)


def decays(catalogue: Catalogue, drifting: Array, intervals: Array) -> Array:
    """Return a, (T, D m), over each track's interval in nanoseconds, (T,)."""
    kept = np.exp(-intervals[:, None] / NANOSECONDS / catalogue.drift_time[drifting])
    return np.repeat(kept * (drifting != NO_SENSOR), catalogue.width, axis=1)


def slots_after(
    catalogue: Catalogue,
    stamps: Array,
    drifting: Array,
    last_used: Array,
    heard: Sequence[Sequence[int]],
) -> tuple[Array, Array]:
    """Give each track's `heard` sensors a slot, and take those of sensors long asleep.

    Returns the new table (T, D'), and the stamps at which its sensors were last used.
    """
    memories = (_MEMORY * NANOSECONDS * catalogue.drift_time[drifting]).tolist()
    drifts = catalogue.drifts
    rows = []
    for row, stamp in enumerate(stamps.tolist()):
        slots = zip(drifting[row].tolist(), last_used[row].tolist(), memories[row], strict=True)
        awake = {sensor: stamp for sensor in heard[row] if drifts[sensor]}
        idle = [
            (sensor, used)
            for sensor, used, memory in slots
            if sensor != NO_SENSOR and sensor not in awake and stamp - used <= memory
        ]
        idle.sort(key=lambda slot: -slot[1])
        rows.append(sorted([*awake.items(), *idle[:MAX_IDLE_DRIFTS]]))

    table = np.full((len(rows), max(map(len, rows), default=0), 2), NO_SENSOR, dtype=np.int64)
    for row, kept in enumerate(rows):
        if kept:
            table[row, : len(kept)] = kept
    return table[..., 0], table[..., 1]


def state_sources(size: int, width: int, before: Array, after: Array) -> Array:
    """Return where each state under the slots `after` stood under those `before`, (T, d').

    That is -1 for a state that is new. `size` is n, and `width` is m.
    """
    is_same = (after[:, :, None] == before[:, None]) & (after != NO_SENSOR)[..., None]
    slots = is_same @ np.arange(before.shape[1])  # (T, D')
    states = size + width * slots[..., None] + np.arange(width)
    states = np.where(is_same.any(axis=2)[..., None], states, -1)
    own = np.broadcast_to(np.arange(size), (len(after), size))
    return np.hstack([own, states.reshape(len(after), after.shape[1] * width)])


def drift_rows(size: int, width: int, drifting: Array, sensors: Array) -> Array:
    """Return the rows (T, k, m, d) that pick the drift of sensors (T, k) from the states."""
    rows = np.zeros((*sensors.shape, width, size + width * drifting.shape[1]))
    if drifting.size:
        track, reading, slot = np.nonzero(sensors[..., None] == drifting[:, None])
        for value in range(width):
            rows[track, reading, value, size + width * slot + value] = 1.0
    return rows
