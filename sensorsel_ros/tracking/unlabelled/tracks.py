"""What a track may be, and how that changes between scans.

Each is one of three kinds, with a Gaussian for each (interacting multiple models):

- a target that moves;
- a target that rests. All sensors may lose it for a while, as Doppler radars do;
- a false detection of the sensor that started it, such as a curtain. It stands still, no other
  sensor sees it, and it may show on and off.

So a sensor's own readings never tell a resting target from a false one. Another sensor's do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric, transpose
from sensorsel_ros.model.motion import NANOSECONDS, Motion

MOVING, RESTING, FALSE = range(3)
SHOWN, HIDDEN = range(2)
REAL = slice(FALSE)

NEWBORN = np.array([0.95, 0.05, 0.02])
"""Of each kind, for every target that has no track. A still one is first taken for real."""

# Mean seconds until each change, about as for people in a room.
_STOPS, _STARTS, _HIDES, _REAPPEARS = 20.0, 20.0, 20.0, 5.0
_FALSE_HIDES = 5.0  # sooner than a target's rest ends, so where one sensor looks, the target wins
_FALSE_REAPPEARS = 60.0
_LONGEST_STEP = 0.5  # seconds that a step counts for in those; slow steps are for slow things


@dataclass
class Tracks:
    """T tracks, as arrays, oldest first."""

    chances: Array  # (T, kinds, 2), shown and hidden. What they leave of 1 is that it is nothing.
    means: Array  # (T, kinds, n)
    covariances: Array  # (T, kinds, n, n)
    founders: Array  # (T,), the sensor that started each
    overlaps: Array  # (T,), seconds that it has lately stood inside an older one
    numbers: Array  # (T,), 0 until it is first reported

    def part(self, keep: Array) -> Tracks:
        return Tracks(*(values[keep] for values in vars(self).values()))

    def joined(self, other: Tracks) -> Tracks:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tracks(*map(np.concatenate, pairs))

    @property
    def existence(self) -> Array:
        """The chance that each is a target, (T,)."""
        return self.chances[:, REAL].sum(axis=(1, 2))

    def moments(self, kinds: slice = REAL) -> tuple[Array, Array]:
        """Return each one's mean (T, n) and covariance (T, n, n), if it is of some kinds."""
        weights = self.chances[:, kinds].sum(axis=2)
        return _merged(weights, self.means[:, kinds], self.covariances[:, kinds])

    def predict(self, motion: Motion, nanoseconds: int, speeds: Array) -> None:
        """Let time pass. A target that starts to move gets velocities of the variances (n,)."""
        seconds = nanoseconds / NANOSECONDS * min(_LONGEST_STEP / motion.dt, 1.0)
        times = _STOPS, _STARTS, _HIDES, _REAPPEARS, _FALSE_HIDES, _FALSE_REAPPEARS
        stops, starts, *changes = -np.expm1(-seconds / np.array(times))
        before = self.chances[:, REAL].sum(axis=2)
        stopping = before[:, MOVING] * stops * self._slowness(motion)
        flows = np.empty((len(before), 2, 2))  # to, from
        flows[:, MOVING, MOVING], flows[:, RESTING, MOVING] = before[:, MOVING] - stopping, stopping
        flows[..., RESTING] = np.outer(before[:, RESTING], [starts, 1 - starts])
        covariances = np.repeat(self.covariances[:, None, REAL], 2, axis=1)
        covariances[:, MOVING, RESTING] += np.diag(speeds)
        self.means[:, REAL], self.covariances[:, REAL] = _merged(
            flows, self.means[:, None, REAL], covariances
        )
        self.chances[:, RESTING] *= 1 - starts
        self.chances[:, RESTING, SHOWN] += stopping
        self.chances[:, MOVING, SHOWN] = flows[:, MOVING].sum(axis=1)
        leaving = self.chances[:, RESTING:] * np.reshape(changes, (2, 2))
        self.chances[:, RESTING:] += leaving[..., ::-1] - leaving

        transition, noise = motion.over(nanoseconds)
        still = np.diag(motion.position_matrix.sum(axis=0))
        fidget = motion.fidget(nanoseconds)
        transitions = np.array([transition, still, still])
        self.means = (transitions @ self.means[..., None])[..., 0]
        self.covariances = symmetric(transitions @ self.covariances @ transpose(transitions))
        self.covariances += np.array([noise, fidget, fidget])

    def _slowness(self, motion: Motion) -> Array:
        """Return how well a velocity of 0 fits each, from 0 to 1. Nothing stops in full stride."""
        states = list(motion.velocity)
        variances = self.covariances[:, MOVING, states, states] + 1e-300
        return np.exp(-(self.means[:, MOVING, states] ** 2 / variances).sum(axis=1) / 2)


def _merged(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the moments of K Gaussians, given weights (..., K) of any sum."""
    shares = weights + 1e-300
    shares = (shares / shares.sum(axis=-1, keepdims=True))[..., None]
    mean = (shares * means).sum(axis=-2)
    apart = means - mean[..., None, :]
    return mean, (shares[..., None] * covariances).sum(axis=-3) + transpose(shares * apart) @ apart
