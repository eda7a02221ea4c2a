"""Tell a frozen sensor from a target at rest, when a sensor repeats its value.

The repeats are fused, and hold the track still. If the target does move, the sensors whose values
change drift away from the track. An exponentially weighted moving average (EWMA) control chart of
each one's whitened residual r detects that, even for a coarse sensor:

    m <- MEMORY m + (1 - MEMORY) r,    Cov(m) = (1 - MEMORY) / (1 + MEMORY) I if the track is right.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.gaussian_update import INNER_GATE, gate_limits
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network

_MEMORY = 0.8  # With more, the ordinary bias of a resting target's ranges would add up to an alarm.
_ALARM_LEVEL = 0.9999  # the probability that a right track raises no alarm in one test
_MAX_RESIDUAL = 3.0  # standard deviations. Clipped so, it takes three outliers to raise an alarm.
_ALARM_STEPS = 20  # for which an alarm holds: time for the track to leave a wrong value
_MAX_COUNTED_RUN = 10  # repeats of one run that count as normal, so a freeze cannot excuse the next


class Repeats(NamedTuple):
    """How often one sensor has sent the same values twice in a row."""

    values: tuple[float, ...] = ()  # its last reading
    run: int = 0  # times in a row that it has repeated them
    changes: int = 0  # readings that differed from the one before
    earlier: int = 0  # repeats before this run

    @property
    def chance(self) -> float:
        """The probability of a repeat, from the earlier counts and a Beta(0.2, 1.8) prior."""
        return (self.earlier + 0.2) / (self.earlier + self.changes + 2)

    def after(self, values: tuple[float, ...]) -> Repeats:
        """Return the counts after one more reading."""
        if values == self.values:
            return self._replace(run=self.run + 1)
        changes = self.changes + 1 if self.values else self.changes  # The first value is no change.
        return Repeats(values, 0, changes, self.earlier + min(self.run, _MAX_COUNTED_RUN))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The control chart of the changing sensors, since another sensor began to repeat."""

    means: Mapping[int, Array] = field(default_factory=dict)  # m, by sensor
    is_unusual: bool = False  # The last readings are suspicious, and more would settle it.
    alarm_until: int = -1  # the last step in which repeats count as contradicted

    def after(
        self, network: Network, track: Track, step: int, readings: Sequence[Reading]
    ) -> Residuals:
        """Return the chart after a step's changing readings, given the updated track."""
        if not readings:
            return self
        residuals = _whitened(network, track, readings)
        means = dict(self.means)
        sensors = [reading.sensor for reading in readings]
        for sensor, residual in zip(
            sensors, residuals.clip(-_MAX_RESIDUAL, _MAX_RESIDUAL), strict=True
        ):
            means[sensor] = _MEMORY * means.get(sensor, 0.0) + (1 - _MEMORY) * residual

        # If the track is right, both statistics are chi-squared, with a degree for each value.
        squared_means = np.array([means[sensor] @ means[sensor] for sensor in sensors])
        averaged = squared_means * (1 + _MEMORY) / (1 - _MEMORY)
        latest = (residuals**2).sum(axis=1)
        sizes = network.catalogue.sizes[sensors]
        is_unusual = bool((np.maximum(averaged, latest) > gate_limits(INNER_GATE)[sizes]).any())
        has_alarm = (averaged > gate_limits(_ALARM_LEVEL)[sizes]).any()
        alarm_until = step + _ALARM_STEPS if has_alarm else self.alarm_until
        return Residuals(means, is_unusual, alarm_until)


def _whitened(network: Network, track: Track, readings: Sequence[Reading]) -> Array:
    """Return the residuals (k, m) against a track, over the standard deviation of all noise."""
    batch = Batch.of(network, track.stamp, readings)
    state = track.mean[: network.motion.size]
    if batch.back is not None:  # Go back to each reading's time.
        state = batch.back @ state
    expected = network.observe(state, batch.sensors)
    variances = np.einsum("kii->ki", batch.own_noise(network, expected.distances, expected.points))
    variances = variances + network.shared_variances[batch.sensors]
    variances += network.drift_variances(batch.sensors, expected.points)
    errors = network.catalogue.wrap(batch.measured - expected.values, batch.sensors)
    return network.catalogue.without_emission_time(errors, batch.sensors) / np.sqrt(variances)
