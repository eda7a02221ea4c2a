"""Each sensor's errors against the path, over all walks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sensorsel_ros.calibration.fitting import inliers
from sensorsel_ros.calibration.walks import Walk
from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.effects.bias import Bias, Scale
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
    errors: Array  # (k, m), measured less what the scenario expects without bias and scale
    distances: Array  # (k,)
    detection: float  # readings over the steps in which one could have come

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
    starts = np.cumsum([0, *(len(walk) + _APART for walk in walks)])
    rows = np.concatenate([w.rows + start for w, start in zip(walks, starts, strict=False)])
    sensors, values, states, blur = (
        np.concatenate([getattr(walk, name) for walk in walks])
        for name in ("sensors", "values", "states", "blur")
    )
    asked, result = np.sum([_in_view(scenario, walk).sum(axis=0) for walk in walks], axis=0), {}
    bare = scenario.network.without(Scale, Bias)
    for sensor in np.flatnonzero(np.bincount(sensors, minlength=1) >= LEAST_READINGS).tolist():
        own = sensors == sensor
        known, errors, distances = _errors(bare, sensor, values[own], states[own], blur[own])
        if known.sum() >= LEAST_READINGS:
            detection = float(own.sum() / max(asked[sensor], own.sum()))
            length = int(starts[-1]) - _APART
            result[sensor] = Samples(length, rows[own][known], errors, distances, detection)
    return result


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
