"""The Bernoulli tracks of unlabelled targets, and their prediction between scans.

A track is in one of three modes, with a Gaussian for each (interacting multiple models, IMM):

- a target that moves;
- a target that rests. It may be hidden from all sensors for a while, as from Doppler radars;
- a false target of the sensor that started the track, such as a curtain. It stands still, no other
  sensor sees it, and it may be hidden at times too.

So a sensor's own readings never tell a resting target from a false one. Another sensor's do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.model.motion import NANOSECONDS, Motion

MOVING, RESTING, FALSE_TARGET = range(3)  # the modes
REAL = slice(FALSE_TARGET)  # the modes of a real target
STATIC = slice(RESTING, None)  # the modes that stand still
VISIBLE, HIDDEN = range(2)

BIRTH_WEIGHTS = np.array([0.95, 0.05, 0.02])
"""Each mode's intensity, relative to that of undetected targets. The real modes add up to 1.

A resting target outweighs a false one, so a still detection is first taken for real.
"""

TINY = 1e-300
"""Added to a weight that may be 0, so that it can be divided by."""

# The mean seconds until each transition, about as for people in a room
_TIME_TO_STOP = 20.0
_TIME_TO_START = 20.0
_TIMES_TO_SWITCH_VISIBILITY = np.array(  # to hide, and to reappear
    [
        [20.0, 5.0],  # RESTING
        [5.0, 60.0],  # FALSE_TARGET. It hides sooner, so a steady detection favours a real target.
    ]
)
_MAX_STEP_SECONDS = 0.5  # that a step counts for in those, as long steps are for slow targets


@dataclass
class Tracks:
    """T tracks, as arrays, oldest first."""

    # (T, modes, 2), visible and hidden. With the remaining probability, nothing is there.
    probabilities: Array
    means: Array  # (T, modes, n)
    covariances: Array  # (T, modes, n, n)
    birth_sensors: Array  # (T,), the sensor that started each
    overlap_seconds: Array  # (T,), that it has lately stood inside an older track
    numbers: Array  # (T,), the id under which it is reported; 0 until it first is

    def select(self, indices: Array) -> Tracks:
        """Return a copy of some tracks."""
        return Tracks(*(field[indices] for field in vars(self).values()))

    def joined(self, newer: Tracks) -> Tracks:
        field_pairs = zip(vars(self).values(), vars(newer).values(), strict=True)
        return Tracks(*map(np.concatenate, field_pairs))

    @property
    def existence(self) -> Array:
        """The probability that each is a real target, (T,)."""
        return self.probabilities[:, REAL].sum(axis=(1, 2))

    def moments(self, modes: slice = REAL) -> tuple[Array, Array]:
        """Return each track's mean (T, n) and covariance (T, n, n), given it is in these modes."""
        weights = self.probabilities[:, modes].sum(axis=2)
        return _mixture_moments(weights, self.means[:, modes], self.covariances[:, modes])

    def predict(self, motion: Motion, nanoseconds: int, start_variances: Array) -> None:
        """Let time pass. `start_variances`, (n,), are added to a target's as it starts to move."""
        seconds = nanoseconds / NANOSECONDS * min(_MAX_STEP_SECONDS / motion.dt, 1.0)
        self._mix_modes(motion, seconds, start_variances)
        switch_rates = -np.expm1(-seconds / _TIMES_TO_SWITCH_VISIBILITY)
        switching = self.probabilities[:, STATIC] * switch_rates
        self.probabilities[:, STATIC] += switching[..., ::-1] - switching

        transition, process_noise = motion.over(nanoseconds)
        static_transition = np.diag(motion.position_matrix.sum(axis=0))  # keeps only the position
        static_noise = motion.rest_noise(nanoseconds)
        transitions = np.array([transition, static_transition, static_transition])
        self.means = (transitions @ self.means[..., None])[..., 0]
        self.covariances = symmetric(transitions @ self.covariances @ transpose(transitions))
        self.covariances += np.array([process_noise, static_noise, static_noise])

    def _mix_modes(self, motion: Motion, seconds: float, start_variances: Array) -> None:
        """Do the IMM's mixing step, in which targets stop and start."""
        stop_rate, start_rate = -np.expm1(-seconds / np.array([_TIME_TO_STOP, _TIME_TO_START]))
        before = self.probabilities[:, REAL].sum(axis=2)
        stopping = before[:, MOVING] * stop_rate * self._standstill_likelihood(motion)
        flows = np.empty((len(before), 2, 2))  # of probability, by track, new mode and old mode
        flows[:, MOVING, MOVING] = before[:, MOVING] - stopping
        flows[:, RESTING, MOVING] = stopping
        flows[:, MOVING, RESTING] = before[:, RESTING] * start_rate
        flows[:, RESTING, RESTING] = before[:, RESTING] * (1 - start_rate)

        covariances = np.repeat(self.covariances[:, None, REAL], 2, axis=1)  # indexed like `flows`
        covariances[:, MOVING, RESTING] += np.diag(start_variances)
        self.means[:, REAL], self.covariances[:, REAL] = _mixture_moments(
            flows, self.means[:, None, REAL], covariances
        )
        self.probabilities[:, RESTING] *= 1 - start_rate
        self.probabilities[:, RESTING, VISIBLE] += stopping
        self.probabilities[:, MOVING, VISIBLE] = flows[:, MOVING].sum(axis=1)

    def _standstill_likelihood(self, motion: Motion) -> Array:
        """Return how well a velocity of 0 fits each track, (T,), from 0 to 1.

        It scales the rate of stopping, as no target stops at once from full speed.
        """
        velocity = list(motion.velocity)
        variances = self.covariances[:, MOVING, velocity, velocity] + TINY
        return np.exp(-(self.means[:, MOVING, velocity] ** 2 / variances).sum(axis=1) / 2)


def _mixture_moments(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of K Gaussians mixed by weights (..., K) of any sum."""
    weights = weights + TINY
    weights = (weights / weights.sum(axis=-1, keepdims=True))[..., None]
    mean = (weights * means).sum(axis=-2)
    offsets = means - mean[..., None, :]
    mean_covariance = (weights[..., None] * covariances).sum(axis=-3)
    return mean, mean_covariance + transpose(weights * offsets) @ offsets
