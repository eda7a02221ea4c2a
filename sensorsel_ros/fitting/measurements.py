"""The readings of a fit, and what the sensor model expects of them about a path."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.linearisation import regress
from sensorsel_ros.filtering.mixture import Mixture
from sensorsel_ros.fitting.motion_prior import between_steps
from sensorsel_ros.fitting.segment import Readings, Segment
from sensorsel_ros.model.corrections import Corrections, Parameter, corrected, of_target
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.model.network import Network

_NUDGE = 1e-4  # of a parameter, in metres, decibels, radians or parts, for a numerical slope


@dataclass(frozen=True, eq=False)
class Linearised:
    """k readings of m values, each z = expected + H (change in path) + J (change in parameters)."""

    errors: Array  # (k, m), z - expected
    jacobians: Array  # (k, m, 2n), H, in the states of the step before and of its own
    hessians: Array  # (k, m, dims, dims), in the position
    parameter_slopes: Array  # (k, m, p), J
    noise: Array  # (k, m, m), the sensor's own
    misfits: Array  # (k, m), the variance of what the line misses
    drifts: Array  # (k, m), the variance of the drift that shows there
    shared: Array  # (k, m, r), the rows of G
    excess_ranges: Array  # (k,), the mean excess range, if the path may be blocked
    distances: Array  # (k,)


class Measurements:
    """All k readings of some segments, whose steps are counted end to end."""

    def __init__(self, segments: Sequence[Segment], *, is_joined: bool = True) -> None:
        """Unless the steps of a segment are joined by its motion, each stands alone."""
        self._runs: list[_Run] = []
        self.epoch = int(min(segment.stamps[0] for segment in segments))
        """The stamp from which the drift of a clock is counted."""
        first_step = 0
        for segment in segments:
            self._runs += [
                _Run(segment, run, first_step, self.epoch, is_joined) for run in segment.readings
            ]
            first_step += len(segment.stamps)
        self.steps = np.concatenate([run.steps for run in self._runs])
        self.earlier_steps = np.concatenate([run.earlier_steps for run in self._runs])
        self.sensors = np.concatenate([run.batch.sensors for run in self._runs])

    def linearised(
        self,
        path: Array,
        covariances: Array,
        corrections: Corrections,
        parameters: Sequence[Parameter],
    ) -> Linearised:
        """Fit each reading with a line over its step's Gaussian, (T, n) and (T, n, n)."""
        parts = [run.linearised(path, covariances, corrections, parameters) for run in self._runs]
        if len(parts) == 1:
            return parts[0]
        arrays = {
            field.name: [getattr(part, field.name) for part in parts]
            for field in fields(Linearised)
        }
        signals = max(part.shared.shape[2] for part in parts)  # A report can change their number.
        arrays["shared"] = [
            np.pad(part.shared, [(0, 0), (0, 0), (signals - part.shared.shape[2], 0)])
            for part in parts
        ]
        return Linearised(**{name: np.concatenate(each) for name, each in arrays.items()})


class _Run:
    """Readings that share a target and a network."""

    def __init__(
        self, segment: Segment, readings: Readings, first_step: int, epoch: int, is_joined: bool
    ) -> None:
        self._target = segment.target
        self._network = readings.network
        self.batch = readings.batch
        earlier = np.maximum(readings.steps - is_joined, 0)
        self.steps = first_step + readings.steps
        self.earlier_steps = first_step + earlier
        self._seconds = (segment.stamps[readings.steps] - epoch) / NANOSECONDS - self.batch.ages
        self._between = None
        if self.batch.back is not None:
            gaps = (segment.stamps[readings.steps] - segment.stamps[earlier]) / NANOSECONDS
            self._between = between_steps(self._network.motion, gaps, self.batch.ages)
            # A reading without an age is the step's own, or odometry leads to it.
            is_timeless = self.batch.ages == 0
            size = self._network.motion.size
            self._between[0][is_timeless, :, size:] = self.batch.back[is_timeless]

    def linearised(
        self,
        path: Array,
        covariances: Array,
        corrections: Corrections,
        parameters: Sequence[Parameter],
    ) -> Linearised:
        corrections = of_target(corrections, self._target)
        network = corrected(self._network, corrections)
        sensors = self.batch.sensors
        states = path[self.steps]
        if self._between:
            both = np.hstack([path[self.earlier_steps], states])
            states = np.einsum("kij,kj->ki", self._between[0], both)

        beliefs = Mixture(np.ones(len(states)), states, covariances[self.steps])
        line = regress(network, beliefs, sensors[:, None], None)
        jacobians = line.jacobians[:, 0]
        misfits = line.misfit_variances[:, 0]
        slopes = self._parameter_slopes(network, corrections, states, parameters)
        if self._between:
            misfits = misfits + ((jacobians @ self._between[1]) * jacobians).sum(axis=2)
            jacobians = jacobians @ self._between[0]
        else:
            jacobians = np.concatenate([np.zeros(jacobians.shape), jacobians], axis=2)

        expected = line.values[:, 0]
        for key, rate in corrections.items():
            if key.kind == "clock":
                expected = expected + rate * self._clock_slopes(key)
        return Linearised(
            errors=network.catalogue.wrap(self.batch.measured - expected, sensors),
            jacobians=jacobians,
            hessians=line.hessians()[:, 0],
            parameter_slopes=slopes,
            noise=self.batch.own_noise(network, line.distances[:, 0], line.points[:, 0]),
            misfits=np.maximum(misfits, 0.0),
            drifts=network.catalogue.drift_variance[sensors] * line.loadings[:, 0] ** 2,
            shared=network.split[1][sensors],
            excess_ranges=line.excess_ranges[:, 0],
            distances=line.distances[:, 0],
        )

    def _clock_slopes(self, key: Parameter) -> Array:
        """A clock's rate is in metres a second, and acts from the epoch."""
        return key.covers(self._network.catalogue, self.batch.sensors) * self._seconds[:, None]

    def _parameter_slopes(
        self,
        network: Network,
        corrections: Corrections,
        states: Array,
        parameters: Sequence[Parameter],
    ) -> Array:
        """Return J, (k, m, p), by asking the model with a parameter nudged.

        A reading depends on its own sensor's parameters alone. So one nudge of all sensors' biases,
        say, gives the slopes for each of them.
        """
        catalogue = network.catalogue
        sensors = self.batch.sensors
        slopes = np.zeros((*self.batch.measured.shape, len(parameters)))
        expected = network.expect(states, sensors)[0] if parameters else slopes
        of_all: dict[Parameter, Array] = {}
        for place, key in enumerate(parameters):
            if key.target not in (None, self._target) or key.is_of_truth:
                continue
            if key.kind == "clock":
                slopes[..., place] = self._clock_slopes(key)
                continue
            common = Parameter(key.kind, key.quantity)
            if common not in of_all:
                nudged = {**corrections, common: corrections.get(common, 0.0) + _NUDGE}
                moved = corrected(self._network, nudged).expect(states, sensors)[0]
                of_all[common] = catalogue.wrap(moved - expected, sensors) / _NUDGE
            rows = slice(None) if key.sensor is None else sensors == key.sensor
            slopes[rows, :, place] = of_all[common][rows]
        return slopes
