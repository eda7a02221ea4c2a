"""Each sensor's errors against the path, over all walks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sensorsel_ros.calibration.fitting import inliers
from sensorsel_ros.calibration.shared_noise import Errors, given_signals, without_signals
from sensorsel_ros.calibration.walks import Walk, end_to_end
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.sensor_model import SensorModel
from sensorsel_ros.scenario.scenario import Scenario

Keys = dict[str, Any]
"""New values for keys of a sensor. None removes a key."""

LEAST_READINGS = 20
"""With fewer, a variance is uncertain by a third, and the scenario's figures are kept."""

_APART = 300  # empty rows between walks, so that no lag of a correlation spans two of them


@dataclass(frozen=True, eq=False)
class Samples:
    """One sensor's k readings with truth, out of T rows that hold all walks end to end."""

    length: int  # T
    rows: Array  # (k,)
    errors: Array  # (k, m), measured less what the scenario expects without floor, bias and scale
    distances: Array  # (k,)
    detection: float  # readings over the steps in which one could have come
    shared: float = 0.0  # times the given noise that it shares; that is then not in `errors`

    def series(self, values: Array) -> Array:
        """Lay values (k, ...) out in time, (T, ...), with NaN where there is none."""
        table = np.full((self.length, *values.shape[1:]), np.nan)
        table[self.rows] = values
        return table

    @cached_property
    def kept(self) -> Array:
        """Which readings are no outliers, (k,)."""
        return inliers(self.errors)

    @property
    def kept_series(self) -> Array:
        """The errors in time, (T, m), without the outliers."""
        return self.series(np.where(self.kept[:, None], self.errors, np.nan))


def joined_path(scenario: Scenario, walks: Sequence[Walk]) -> Array:
    """Return the true positions (T, dims) of all walks, end to end."""
    gap = np.full((sum(map(len, walks)) // 4 + _APART, scenario.motion.dims), np.nan)
    return np.vstack([p for w in walks for p in (w.course, gap)][:-1])


def samples_of(scenario: Scenario, walks: Sequence[Walk]) -> dict[int, Samples]:
    """Return the samples of every sensor that has enough."""
    rows, sensors, values, states, blur = end_to_end(
        walks, _APART, "sensors", "values", "states", "blur"
    )
    length = sum(len(walk) + _APART for walk in walks) - _APART
    asked, result = np.sum([_in_view(scenario, walk).sum(axis=0) for walk in walks], axis=0), {}
    bare = scenario.network.without(NoiseFloor, Scale, Bias)
    for sensor in np.flatnonzero(np.bincount(sensors, minlength=1) >= LEAST_READINGS).tolist():
        own = sensors == sensor
        known, errors, distances = _errors(bare, sensor, values[own], states[own], blur[own])
        if known.sum() >= LEAST_READINGS:
            detection = float(own.sum() / max(asked[sensor], own.sum()))
            result[sensor] = Samples(length, rows[own][known], errors, distances, detection)
    network, catalogue = scenario.network, scenario.catalogue
    if catalogue.speed:
        result |= _unshared(scenario, result, network.split[1][..., -1:], is_free=True)
    if network.joint_noise is not None:
        result |= _unshared(scenario, result, given_signals(network), is_free=False)
    return {sensor: own for sensor, own in result.items() if len(own.rows) >= LEAST_READINGS}


def _unshared(
    scenario: Scenario, samples: dict[int, Samples], loadings: Array, *, is_free: bool
) -> dict[int, Samples]:
    """Return the samples of the sensors that share some signals, (L, m, r), without those."""
    catalogue, parts = scenario.catalogue, []
    sharing = {s: own for s, own in samples.items() if loadings[s].any() and len(own.rows)}
    for sensor, own in sharing.items():
        for column, errors in enumerate(own.errors.T):
            is_scaled = catalogue.sensors[sensor].traits.has_scale and not column
            value = np.full(len(errors), sensor * catalogue.width + column)
            parts.append((own.rows, value, errors, own.distances if is_scaled else 0 * errors))
    if not parts:
        return {}
    every = Errors(*map(np.concatenate, zip(*parts, strict=True)))
    flat = loadings.reshape(-1, loadings.shape[2])[every.values]
    left, power = without_signals(every, flat, is_free=is_free)
    ends, found = np.cumsum([own.errors.size for own in sharing.values()])[:-1], {}
    for (sensor, own), errors in zip(sharing.items(), np.split(left, ends), strict=True):
        errors = errors.reshape(-1, len(own.rows)).T
        told = np.isfinite(errors).all(axis=1)
        kept = {"rows": own.rows[told], "errors": errors[told], "distances": own.distances[told]}
        found[sensor] = replace(own, shared=power, **kept)
    return found


def _in_view(scenario: Scenario, walk: Walk) -> Array:
    """Tell which sensors (T, L) were awake, and had the target in view."""
    if not scenario.catalogue.is_limited:
        return walk.asked
    points = scenario.motion.point(np.nan_to_num(walk.truth))[:, None]
    each = [scenario.network.sees(points, np.array([s])) for s in range(len(scenario.catalogue))]
    return walk.asked & (np.hstack(each) >= 0.5)


def _errors(
    model: SensorModel, sensor: int, values: Array, states: Array, blur: Array
) -> tuple[Array, Array, Array]:
    """Return which readings have truth, and those ones' errors and distances.

    A fitted path has absorbed a part of the errors, which its `blur` gives back. The distances stay
    sharp, or a slope that is fitted to them would come out too flat.
    """
    motion, catalogue = model.motion, model.catalogue
    size, sensors = catalogue.sizes[sensor], np.full(len(states), sensor)
    seen = model.observe(np.nan_to_num(states + blur), sensors)
    needed = np.abs(seen.jacobians).sum(axis=(0, 1)) > 0
    needed[list(motion.position)] = True
    known = np.asarray(np.isfinite(states[:, needed]).all(axis=1))
    errors = catalogue.wrap(values - seen.values, sensors)[known, :size]
    angles = catalogue.is_angle[sensor, :size]
    if angles.any() and known.any():  # Unwrap around their mean, which may lie near pi.
        centre = np.angle(np.exp(1j * errors[:, angles]).mean(axis=0))
        errors[:, angles] = centre + np.angle(np.exp(1j * (errors[:, angles] - centre)))
    return known, errors, model.expect(np.nan_to_num(states), sensors)[1][known]
