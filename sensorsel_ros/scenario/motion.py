"""The `motion` section."""

from dataclasses import replace
from math import inf

import numpy as np

from sensorsel_ros.common.arrays import NEGLIGIBLE
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.motion import Motion, velocity_noises, velocity_transitions

MAX_STATE = 64

_MODELS = ("constant_velocity", "damped_velocity", "linear")
_SHARED_KEYS = ("model", "dims", "dt", "height")
_OWN_KEYS = ("q", "time_constant", "rest")
_USUAL_REST = 60.0  # seconds, or steps if they are longer


def read_motion(entry: Entry) -> Motion:
    """Read the `motion` section."""
    if not entry:
        raise entry.error("is missing; add motion: {model: constant_velocity, dt: 1, q: 1}")
    entry.allow(*_SHARED_KEYS, *_OWN_KEYS, "F", "Q", "position", "velocity")
    model = entry["model"].choice(_MODELS, "constant_velocity")
    dt = entry["dt"].number(least=1e-4, most=1e6)
    height = entry["height"].number(0.0)
    if model == "linear":
        return _read_linear(entry, dt, height)
    entry.allow(*_SHARED_KEYS, *_OWN_KEYS)
    dims = entry["dims"].integer(2, least=1, most=3)
    intensity = entry["q"].number(1.0, least=0)
    if intensity < NEGLIGIBLE:
        intensity = 0.0
    memory = inf
    if model == "damped_velocity":  # With less memory, a reading could not be moved back a step.
        memory = entry["time_constant"].number(least=dt / 2, most=1e9)
    elif entry["time_constant"]:
        raise entry["time_constant"].error("belongs to another model; set model: damped_velocity")
    transition = velocity_transitions(dims, np.array(dt), memory)
    noise = intensity * velocity_noises(dims, np.array(dt), memory)
    places = tuple(range(2 * dims))
    usual = _USUAL_REST * max(dt, 1.0) * (memory < inf)  # What keeps its velocity never stops.
    rest = entry["rest"].number(usual, least=0, most=1e9) * (intensity > 0)
    states = places[::2], places[1::2]
    return Motion(dt, transition, noise, *states, height, intensity, memory, rest)


def read_own_motion(entry: Entry, common: Entry) -> Motion:
    """Read a target's `motion`, whose keys take the place of the scenario's."""
    entry.allow("model", *_OWN_KEYS)
    if common["model"].choice(_MODELS, _MODELS[0]) == "linear":
        raise entry.error("needs a velocity model in the scenario's motion, and that is linear")
    keys = {**common.value, **entry.value}
    if entry["time_constant"] and not entry["model"]:
        keys["model"] = "damped_velocity"
    elif entry["model"].choice(_MODELS[:2], _MODELS[1]) == _MODELS[0]:
        keys["time_constant"] = entry["time_constant"].value
    return read_motion(replace(entry, value=keys))


def _read_linear(entry: Entry, dt: float, height: float) -> Motion:
    entry.allow(*_SHARED_KEYS, "F", "Q", "position", "velocity")
    size = len(entry["F"].matrix())
    if size > MAX_STATE:
        raise entry["F"].error(f"has {size} rows; use at most {MAX_STATE}")
    transition = entry["F"].matrix(size, size)
    noise = entry["Q"].covariance(size, definite=False)

    def indices(key: str) -> tuple[int, ...]:
        found = tuple(item.integer(most=size - 1) for item in entry[key].items())
        if len(found) > 3 or len(set(found)) < len(found):
            raise entry[key].error("give up to three different state indices, counted from 0")
        return found

    position, velocity = indices("position"), indices("velocity")
    if not position:
        dims = entry["dims"].integer({1: 1, 6: 3}.get(size, 2), least=1, most=min(3, size))
        paired = size == 2 * dims
        position = tuple(range(0, size, 2) if paired else range(dims))
        velocity = velocity or (tuple(range(1, size, 2)) if paired else ())
    if velocity and (len(velocity) != len(position) or set(velocity) & set(position)):
        raise entry["velocity"].error("give one index per position, and none of the same")
    return Motion(dt, transition, noise, position, velocity, height)
