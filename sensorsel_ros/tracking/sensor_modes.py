"""A hidden Markov model of a sensor's mode, and its forward filter.

Between readings, the mode changes by the transition matrix A. Each reading then updates the mode
probabilities p:

    p <- normalised((p A) * likelihoods).

A reading gives two observations. Its value is new, a repeat, or the zero that means no reply. And
it agrees with the track, or fails the gate. The second is valid only if the track is right, so
`fault_detection` decides when to apply it.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array

SOUND, SPIKING, BIASED, STEADY, STUCK, ZERO = range(6)
"""The modes:

- SOUND: it works.
- SPIKING: it sends occasional outliers. The gate deals with those, so this is no fault.
- BIASED: it is wrong all the time.
- STEADY: it repeats its value, because it is coarse and the target is at rest.
- STUCK: it repeats its value, because it has frozen.
- ZERO: it has stopped replying.
"""

_FAULTS = {BIASED: "biased", STUCK: "stuck", ZERO: "zero"}

Likelihoods = tuple[float, float, float, float, float, float]
"""The probability of an observation in each mode, in order. They are chosen, and not fitted."""

NEW_VALUE: Likelihoods = (1.0, 1.0, 1.0, 0.0, 0.0, 0.0)

NO_REPLY: Likelihoods = (0.01, 0.01, 0.01, 0.01, 0.01, 1.0)
"""Any sensor misses now and then. Failures are so rare that it takes three misses to report one."""

OUTLIER: Likelihoods = (0.01, 0.25, 0.95, 0.01, 0.5, 0.0)
"""Real sensors fail the gate far more often than a Gaussian would. A stuck value fits at times."""

AGREES: Likelihoods = (0.99, 0.75, 0.05, 0.99, 0.5, 0.0)

PASSING_OUTLIER: Likelihoods = (0.01, 0.25, 0.01, 0.01, 0.01, 0.0)
"""Used instead of OUTLIER if a good reading came next, which rules out a lasting fault."""


def repeat(probability: float) -> Likelihoods:
    """Return the likelihoods of a repeat, given its probability from a working sensor."""
    return (probability, probability, probability, 1.0, 1.0, 0.0)


def _transitions() -> Array:
    """Return A, (6, 6): the probability of going from a row's mode to a column's in one reading."""
    transitions = np.zeros((6, 6))
    transitions[:, SOUND] = 0.002  # A mode lasts for some hundreds of readings.
    transitions[SOUND, SPIKING] = 1e-3  # Reflections come and go with the target's location.
    transitions[[SOUND, SPIKING], BIASED] = 1e-5  # one failure in some hours, at 10 Hz
    transitions[:, ZERO] = 1e-5
    transitions[[SOUND, SPIKING, BIASED], STEADY] = 1e-4
    transitions[STEADY, STUCK] = 0.01  # A sensor that froze looks steady until the target has left.
    np.fill_diagonal(transitions, 0.0)
    return transitions + np.diag(1 - transitions.sum(axis=1))


_TRANSITIONS = _transitions()


class Modes(NamedTuple):
    """One sensor's mode probabilities, and the verdicts that follow from them."""

    probabilities: tuple[float, ...]
    fault: str | None = None  # its name, if one is more likely than not
    is_repeating: bool = False  # It is steady or stuck, and it is undecided which.

    def after_reading(self, likelihoods: Likelihoods) -> Modes:
        """Predict to the next reading, and update with the observation of its value."""
        return _updated(self.probabilities, likelihoods, 1, predicts=True)

    def given(self, likelihoods: Likelihoods, times: int = 1) -> Modes:
        """Update with a gate result that occurred `times` times, without a prediction."""
        return _updated(self.probabilities, likelihoods, times, predicts=False) if times else self


UNHEARD = Modes((0.9495, 0.05, 5e-4, 0.0, 0.0, 0.0))
"""The prior. Of new sensors, one in twenty spikes, and one in some thousands is grossly wrong."""

_MAX_TIMES = 50  # So many observations are conclusive, and more would underflow the other modes.


@lru_cache(maxsize=4096)  # Working sensors all pass through the same values to a fixed point.
def _updated(
    probabilities: tuple[float, ...], likelihoods: Likelihoods, times: int, *, predicts: bool
) -> Modes:
    prior = probabilities @ _TRANSITIONS if predicts else np.array(probabilities)
    posterior = prior * np.array(likelihoods) ** min(times, _MAX_TIMES)
    # Rounded to single precision, the values do reach that fixed point, and the cache is hit.
    posterior = (posterior / posterior.sum()).astype(np.float32).tolist()
    fault = next((name for mode, name in _FAULTS.items() if posterior[mode] > 0.5), None)
    is_repeating = not fault and posterior[STEADY] + posterior[STUCK] > 0.5
    return Modes(tuple(posterior), fault, is_repeating)
