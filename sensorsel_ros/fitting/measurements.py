"""Linearise the readings of a fit about a path, by the sensor model."""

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

# The step of a parameter's finite difference, in its unit: metres, decibels, radians or a ratio.
_PERTURBATION = 1e-4


@dataclass(frozen=True, eq=False)
class Linearised:
    """k readings of m values, each z = expected + H (change in path) + J (change in parameters)."""

    errors: Array  # (k, m), z - expected
    jacobians: Array  # (k, m, 2n), H, in the states of the previous step and the reading's step
    hessians: Array  # (k, m, dims, dims), in the position
    parameter_slopes: Array  # (k, m, p), J
    noise: Array  # (k, m, m), the covariance of the noise that no other sensor shares
    misfits: Array  # (k, m), the variance of the linearisation error
    drifts: Array  # (k, m), the variance that the sensor's drift adds at that position
    shared: Array  # (k, m, r), the rows of G, where G G' is the covariance of the shared noise
    excess_ranges: Array  # (k,), metres, the mean excess range without a line of sight
    distances: Array  # (k,), metres from sensor to target


class Measurements:
    """All k readings of some segments, whose steps are counted end to end."""

    def __init__(self, segments: Sequence[Segment], *, is_joined: bool = True) -> None:
        """With `is_joined`, a reading between two steps depends on both; else on its step alone."""
        self._groups: list[_ReadingGroup] = []
        self.epoch = int(min(segment.stamps[0] for segment in segments))
        """The stamp from which the drift of a clock is counted."""
        first_step = 0
        for segment in segments:
            self._groups += [
                _ReadingGroup(segment, group, first_step, self.epoch, is_joined)
                for group in segment.readings
            ]
            first_step += len(segment.stamps)
        self.steps = np.concatenate([group.steps for group in self._groups])
        self.earlier_steps = np.concatenate([group.earlier_steps for group in self._groups])
        self.sensors = np.concatenate([group.batch.sensors for group in self._groups])

    def linearised(
        self,
        path: Array,
        covariances: Array,
        corrections: Corrections,
        parameters: Sequence[Parameter],
    ) -> Linearised:
        """Apply statistical linear regression over each step's Gaussian.

        The Gaussians are `path` (T, n) and `covariances` (T, n, n). The sensors get the
        `corrections`, and J has a column for each of the `parameters`.
        """
        parts = [
            group.linearised(path, covariances, corrections, parameters) for group in self._groups
        ]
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
        return Linearised(**{name: np.concatenate(pieces) for name, pieces in arrays.items()})


class _ReadingGroup:
    """Readings that share a target and a network."""

    def __init__(
        self, segment: Segment, readings: Readings, first_step: int, epoch: int, is_joined: bool
    ) -> None:
        self._target = segment.target
        self._network = readings.network
        self.batch = readings.batch
        earlier = np.maximum(readings.steps - 1, 0) if is_joined else readings.steps
        self.steps = first_step + readings.steps
        self.earlier_steps = first_step + earlier
        self._seconds = (segment.stamps[readings.steps] - epoch) / NANOSECONDS - self.batch.ages
        # If any reading is older than its step: the matrices (k, n, 2n) that give the state at each
        # reading's time from two steps, and that state's covariance (k, n, n) given them.
        self._interpolation = None
        if self.batch.back is not None:
            gaps = (segment.stamps[readings.steps] - segment.stamps[earlier]) / NANOSECONDS
            self._interpolation = between_steps(self._network.motion, gaps, self.batch.ages)
            # Without an age, a reading is at its step's time, or odometry links it to that.
            has_no_age = self.batch.ages == 0
            size = self._network.motion.size
            self._interpolation[0][has_no_age, :, size:] = self.batch.back[has_no_age]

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
        if self._interpolation:
            interpolation, _ = self._interpolation
            both_states = np.hstack([path[self.earlier_steps], states])
            states = np.einsum("kij,kj->ki", interpolation, both_states)

        beliefs = Mixture(np.ones(len(states)), states, covariances[self.steps])
        regression = regress(network, beliefs, sensors[:, None], None)
        jacobians = regression.jacobians[:, 0]
        misfits = regression.misfit_variances[:, 0]
        slopes = self._parameter_slopes(network, corrections, states, parameters)
        if self._interpolation:
            interpolation, interpolation_covariances = self._interpolation
            misfits = misfits + ((jacobians @ interpolation_covariances) * jacobians).sum(axis=2)
            jacobians = jacobians @ interpolation
        else:
            jacobians = np.concatenate([np.zeros(jacobians.shape), jacobians], axis=2)

        expected = regression.values[:, 0]
        for key, rate in corrections.items():
            if key.kind == "clock":
                expected = expected + rate * self._clock_slopes(key)
        return Linearised(
            errors=network.catalogue.wrap(self.batch.measured - expected, sensors),
            jacobians=jacobians,
            hessians=regression.hessians()[:, 0],
            parameter_slopes=slopes,
            noise=self.batch.own_noise(
                network, regression.distances[:, 0], regression.points[:, 0]
            ),
            misfits=np.maximum(misfits, 0.0),
            drifts=network.catalogue.drift_variance[sensors] * regression.loadings[:, 0] ** 2,
            shared=network.split[1][sensors],
            excess_ranges=regression.excess_ranges[:, 0],
            distances=regression.distances[:, 0],
        )

    def _clock_slopes(self, key: Parameter) -> Array:
        """Return the derivatives (k, m) in a clock's rate (m/s): the seconds since the epoch."""
        return key.covers(self._network.catalogue, self.batch.sensors) * self._seconds[:, None]

    def _parameter_slopes(
        self,
        network: Network,
        corrections: Corrections,
        states: Array,
        parameters: Sequence[Parameter],
    ) -> Array:
        """Return J, (k, m, p), by forward differences of the sensor model.

        A reading depends on no other sensor's parameters. So one perturbation of all sensors'
        biases, say, gives the derivatives for each of them.
        """
        catalogue = network.catalogue
        sensors = self.batch.sensors
        slopes = np.zeros((*self.batch.measured.shape, len(parameters)))
        expected = network.expect(states, sensors)[0] if parameters else slopes
        common_slopes: dict[Parameter, Array] = {}
        for column, key in enumerate(parameters):
            if key.target not in (None, self._target) or key.is_of_truth:
                continue
            if key.kind == "clock":
                slopes[..., column] = self._clock_slopes(key)
                continue
            common = Parameter(key.kind, key.quantity)
            if common not in common_slopes:
                perturbed = {**corrections, common: corrections.get(common, 0.0) + _PERTURBATION}
                moved = corrected(self._network, perturbed).expect(states, sensors)[0]
                common_slopes[common] = catalogue.wrap(moved - expected, sensors) / _PERTURBATION
            rows = slice(None) if key.sensor is None else sensors == key.sensor
            slopes[rows, :, column] = common_slopes[common][rows]
        return slopes
