"""How well each sensor answers, over its links to all targets.

A target's own record notices a link that fails. But each link is tried seldom, so a dead sensor
would waste slots on one target after another.
"""

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.tracking.estimate import Estimate

_PRIOR_WEIGHT = 2.0  # polls that the scenario's `detection` counts for
_MEMORY = 50.0  # steps, after which a sensor that failed is worth another try
_SILENCE_THRESHOLD = -np.log(1e-3)  # expected answers; to miss so many has a chance of 1 in 1,000


class Reliability:
    """Counts each sensor's answers and misses, with exponential forgetting."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._detection = np.maximum(catalogue.detection, 1e-9)  # the scenario's; a divisor
        self._fades = catalogue.fades  # These mostly miss because of distance, so that is ignored.
        self._answers = np.zeros(len(catalogue))
        self._misses = np.zeros(len(catalogue))
        self._misses_in_a_row = np.zeros(len(catalogue))

    @property
    def relative_rates(self) -> Array:
        """Each sensor's recent rate of answers over the scenario's `detection`, (L,), up to 1."""
        answers = _PRIOR_WEIGHT + self._answers / self._detection
        polls = _PRIOR_WEIGHT + self._answers + self._misses
        return np.minimum(answers / polls, 1.0)

    @property
    def silent(self) -> list[int]:
        """The sensors that have missed too many polls in a row for that to be chance."""
        return np.flatnonzero(self._misses_in_a_row * self._detection > _SILENCE_THRESHOLD).tolist()

    def note(self, estimate: Estimate) -> None:
        """Count one step's answers and misses."""
        self._answers *= 1 - 1 / _MEMORY
        self._misses *= 1 - 1 / _MEMORY
        for target in estimate.targets.values():
            if not target.lost:  # That a lost target does not answer says nothing of a sensor.
                for sensor in target.missed:
                    if not self._fades[sensor]:
                        self._misses[sensor] += 1
                        self._misses_in_a_row[sensor] += 1
            for sensor in target.late:  # It was taken for a miss.
                self._misses[sensor] = max(self._misses[sensor] - 1, 0.0)
            for sensor in target.heard + target.refused:
                self._answers[sensor] += 1
        self._misses_in_a_row[list(estimate.heard)] = 0
