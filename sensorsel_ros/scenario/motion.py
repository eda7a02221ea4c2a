"""The `motion` section: a constant-velocity, damped-velocity or general linear motion model."""

from dataclasses import replace
from math import inf

import numpy as np

from sensorsel_ros.common.arrays import NEGLIGIBLE
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.motion import Motion, velocity_noises, velocity_transitions

MAX_STATE = 64  # states of a `linear` model; a filter step's cost grows with their cube

_VELOCITY_MODELS = ("constant_velocity", "damped_velocity")
_MODELS = (*_VELOCITY_MODELS, "linear")
_SHARED_KEYS = ("model", "dims", "dt", "height")  # of every model
_VELOCITY_KEYS = ("q", "time_constant", "rest")
_LINEAR_KEYS = ("F", "Q", "position", "velocity")
_DEFAULT_REST = 60.0  # seconds that a parked target stays, or steps if those are longer


def read_motion(entry: Entry) -> Motion:
    """Read the `motion` section."""
    if not entry:
        raise entry.error("is missing; add motion: {model: constant_velocity, dt: 1, q: 1}")
    entry.allow(*_SHARED_KEYS, *_VELOCITY_KEYS, *_LINEAR_KEYS)
    model = entry["model"].choice(_MODELS, "constant_velocity")
    dt = entry["dt"].number(least=1e-4, most=1e6)
    height = entry["height"].number(0.0)
    if model == "linear":
        return _read_linear(entry, dt, height)
    entry.allow(*_SHARED_KEYS, *_VELOCITY_KEYS)
    dims = entry["dims"].integer(2, least=1, most=3)
    intensity = entry["q"].number(1.0, least=0)
    if intensity < NEGLIGIBLE:
        intensity = 0.0
    memory = inf
    if model == "damped_velocity":
        # With a shorter time constant, a reading could not be moved back by a step.
        memory = entry["time_constant"].number(least=dt / 2, most=1e9)
    elif entry["time_constant"]:
        raise entry["time_constant"].error("belongs to another model; set model: damped_velocity")
    transition = velocity_transitions(dims, np.array(dt), memory)
    noise = intensity * velocity_noises(dims, np.array(dt), memory)
    states = tuple(range(2 * dims))  # x, vx, y, vy, ...
    # A target of constant velocity never stops, so by default it has no resting mode.
    default_rest = _DEFAULT_REST * max(dt, 1.0) if memory < inf else 0.0
    rest = entry["rest"].number(default_rest, least=0, most=1e9)
    return Motion(
        dt,
        transition,
        noise,
        position=states[::2],
        velocity=states[1::2],
        height=height,
        intensity=intensity,
        memory=memory,
        rest=rest if intensity > 0 else 0.0,
    )


def read_target_motion(entry: Entry, scenario_motion: Entry) -> Motion:
    """Read a target's `motion`, whose keys override those of the scenario's."""
    entry.allow("model", *_VELOCITY_KEYS)
    if scenario_motion["model"].choice(_MODELS, "constant_velocity") == "linear":
        raise entry.error("needs a velocity model in the scenario's motion, and that is linear")
    merged = {**scenario_motion.value, **entry.value}
    if entry["model"]:
        if entry["model"].choice(_VELOCITY_MODELS) == "constant_velocity":
            merged["time_constant"] = entry["time_constant"].value  # It is not inherited.
    elif entry["time_constant"]:
        merged["model"] = "damped_velocity"
    return read_motion(replace(entry, value=merged))


def _read_linear(entry: Entry, dt: float, height: float) -> Motion:
    """Read x' = F x + w with Cov(w) = Q, and which of its states are the position and velocity."""
    entry.allow(*_SHARED_KEYS, *_LINEAR_KEYS)
    size = len(entry["F"].matrix())
    if size > MAX_STATE:
        raise entry["F"].error(f"has {size} rows; use at most {MAX_STATE}")
    transition = entry["F"].matrix(size, size)
    noise = entry["Q"].covariance(size, definite=False)

    position = _read_state_indices(entry["position"], size)
    velocity = _read_state_indices(entry["velocity"], size)
    if not position:
        default_dims = {1: 1, 6: 3}.get(size, 2)
        dims = entry["dims"].integer(default_dims, least=1, most=min(3, size))
        if size == 2 * dims:  # The states are taken to be x, vx, y, vy, ...
            position = tuple(range(0, size, 2))
            velocity = velocity or tuple(range(1, size, 2))
        else:
            position = tuple(range(dims))
    if velocity and (len(velocity) != len(position) or set(velocity) & set(position)):
        raise entry["velocity"].error("give one index per position, and none of the same")
    return Motion(dt, transition, noise, position, velocity, height)


def _read_state_indices(entry: Entry, state_size: int) -> tuple[int, ...]:
    indices = tuple(item.integer(most=state_size - 1) for item in entry.items())
    if len(indices) > 3 or len(set(indices)) < len(indices):
        raise entry.error("give up to three different state indices, counted from 0")
    return indices
