"""Is a sensor that repeats itself frozen, or is the target at rest?

Its repeats are fused, and hold the track still. If that is wrong, the sensors that do change
pull away from the track. Each one's whitened residual r is averaged as in an EWMA control chart,
so that even a coarse sensor comes to tell:

    m <- MEMORY m + (1 - MEMORY) r,    Cov(m) = (1 - MEMORY) / (1 + MEMORY) I if the track is right.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.gaussian_update import USUAL, gate_limits
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

_MEMORY = 0.8  # With more, the ordinary bias of a resting target's ranges would add up to an alarm.
_ALARM = 0.9999  # the share of steps in which a track that is right raises none
_WILDEST = 3.0  # deviations that one value counts for, so that it takes three outliers in a row
_STEPS = 20  # for which an alarm holds: time for the track to leave a value that is wrong
_LONGEST_NORMAL_RUN = 10  # repeats that count as normal, so one freeze cannot excuse the next


class Repeats(NamedTuple):
    """How often one sensor has sent the same values twice in a row."""

    values: tuple[float, ...] = ()  # its last reading
    run: int = 0  # times in a row that it has repeated them
    changes: int = 0  # readings that differed from the one before
    earlier: int = 0  # readings that did not, before this run

    @property
    def chance(self) -> float:
        """Of a repeat, by its record before this run. A sensor without a record has one in ten."""
        return (self.earlier + 0.2) / (self.earlier + self.changes + 2)

    def after(self, values: tuple[float, ...]) -> Repeats:
        if values == self.values:
            return self._replace(run=self.run + 1)
        changes = self.changes + bool(self.values)
        return Repeats(values, 0, changes, self.earlier + min(self.run, _LONGEST_NORMAL_RUN))


@dataclass(frozen=True, eq=False)
class Residuals:
    """How the changing sensors have differed from the track, since another began to repeat."""

    means: Mapping[int, Array] = field(default_factory=dict)  # m, by sensor
    is_unusual: bool = False  # the last readings give doubt, and more would settle it
    alarm_until: int = -1  # a step

    def after(
        self, network: Network, track: Track, step: int, readings: Sequence[Reading]
    ) -> Residuals:
        """Take in a step's changing readings, given the track that they led to."""
        if not readings:
            return self
        residuals, means = _whitened(network, track, readings), dict(self.means)
        sensors = [reading.sensor for reading in readings]
        for sensor, residual in zip(sensors, residuals.clip(-_WILDEST, _WILDEST), strict=True):
            means[sensor] = _MEMORY * means.get(sensor, 0.0) + (1 - _MEMORY) * residual
        scores = np.array([means[s] @ means[s] for s in sensors]) * (1 + _MEMORY) / (1 - _MEMORY)
        sizes, latest = network.catalogue.sizes[sensors], (residuals**2).sum(axis=1)
        return Residuals(
            means=means,
            is_unusual=bool((np.maximum(scores, latest) > gate_limits(USUAL)[sizes]).any()),
            alarm_until=step + _STEPS
            if (scores > gate_limits(_ALARM)[sizes]).any()
            else self.alarm_until,
        )


def _whitened(network: Network, track: Track, readings: Sequence[Reading]) -> Array:
    """Return each value less what the track expects, in deviations of all its errors, (k, m)."""
    batch, state = Batch.of(network, track.stamp, readings), track.mean[: network.motion.size]
    seen = network.observe(state if batch.back is None else batch.back @ state, batch.sensors)
    variances = np.einsum("kii->ki", batch.own_noise(network, seen.distances, seen.points))
    variances = variances + network.shared_variances[batch.sensors]
    variances += network.drift_variances(batch.sensors, seen.points)
    errors = network.catalogue.wrap(batch.measured - seen.values, batch.sensors)
    return network.catalogue.levelled(errors, batch.sensors) / np.sqrt(variances)
