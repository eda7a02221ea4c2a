"""The probability of each mode that a sensor may be in, as a hidden Markov model.

With each reading the sensor may change its mode, and the reading then weighs the modes:

    p <- normalised((p A) * likelihoods).

A reading tells two things. Its value is new, a repeat, or the zero that means no reply. And it
agrees with the track, or fails the gate. The second counts only if the track is right, which
`fault_detection.py` sees to.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array

SOUND, SPIKING, BIASED, STEADY, STUCK, ZERO = range(6)
"""A spiking sensor sends a wild value now and then, which the gate deals with, so it is no fault.
A biased one is wrong all the time. A steady one repeats its value because it is coarse and the
target rests, and a stuck one because it froze. A zero one has stopped replying.
"""

_FAULTS = {BIASED: "biased", STUCK: "stuck", ZERO: "zero"}

Likelihoods = tuple[float, float, float, float, float, float]
"""The chance of an observation in each mode, in the order above. They are judged, not fitted."""

NEW_VALUE: Likelihoods = (1.0, 1.0, 1.0, 0.0, 0.0, 0.0)

NO_REPLY: Likelihoods = (0.01, 0.01, 0.01, 0.01, 0.01, 1.0)
"""Any sensor misses now and then. Failures are so rare that it takes three misses to name one."""

OUTLIER: Likelihoods = (0.01, 0.25, 0.95, 0.01, 0.5, 0.0)
"""Real sensors fail the gate far more often than a Gaussian would. A stuck value fits at times."""

AGREES: Likelihoods = (0.99, 0.75, 0.05, 0.99, 0.5, 0.0)

PASSING_OUTLIER: Likelihoods = (0.01, 0.25, 0.01, 0.01, 0.01, 0.0)
"""Counts in place of OUTLIER if a good reading came next, which rules out a lasting fault."""


def repeat(chance: float) -> Likelihoods:
    """Return those of a repeated value, given the chance of one from a sensor that works."""
    return (chance, chance, chance, 1.0, 1.0, 0.0)


def _transitions() -> Array:
    """Return A: the chance that a sensor in a row's mode is in a column's at its next reading."""
    chances = np.zeros((6, 6))
    chances[:, SOUND] = 0.002  # A mode lasts for some hundreds of readings.
    chances[SOUND, SPIKING] = 1e-3  # Reflections come and go with the target's place.
    chances[[SOUND, SPIKING], BIASED] = 1e-5  # A failure is a matter of hours, at 10 Hz.
    chances[:, ZERO] = 1e-5
    chances[[SOUND, SPIKING, BIASED], STEADY] = 1e-4
    chances[STEADY, STUCK] = 0.01  # A sensor that froze looks steady until the target has left.
    np.fill_diagonal(chances, 0.0)
    return chances + np.diag(1 - chances.sum(axis=1))


_TRANSITIONS = _transitions()


class Modes(NamedTuple):
    """One sensor's probabilities, and what follows from them."""

    probabilities: tuple[float, ...]
    fault: str | None = None  # its name, if one is more likely than not
    is_repeating: bool = False  # It is steady or stuck, and it is still open which.

    def after_reading(self, likelihoods: Likelihoods) -> Modes:
        """Go on to the next reading, and take in what its value tells."""
        return _weighed(self.probabilities, likelihoods, 1, is_next=True)

    def given(self, likelihoods: Likelihoods, times: int = 1) -> Modes:
        """Take in how some readings, whose values are counted already, fared at the gate."""
        return _weighed(self.probabilities, likelihoods, times, is_next=False) if times else self


UNHEARD = Modes((0.9495, 0.05, 5e-4, 0.0, 0.0, 0.0))
"""The prior. Of new sensors, one in twenty spikes, and one in some thousands is grossly wrong."""

_MOST_TIMES = 50  # So many leave no doubt, and more would make the other modes underflow.


@lru_cache(maxsize=4096)  # Sound sensors all go through the same numbers, and settle on one set.
def _weighed(
    probabilities: tuple[float, ...], likelihoods: Likelihoods, times: int, *, is_next: bool
) -> Modes:
    prior = probabilities @ _TRANSITIONS if is_next else np.array(probabilities)
    posterior = prior * np.array(likelihoods) ** min(times, _MOST_TIMES)
    posterior = (posterior / posterior.sum()).astype(np.float32).tolist()  # so that it does settle
    fault = next((name for mode, name in _FAULTS.items() if posterior[mode] > 0.5), None)
    is_repeating = not fault and posterior[STEADY] + posterior[STUCK] > 0.5
    return Modes(tuple(posterior), fault, is_repeating)
