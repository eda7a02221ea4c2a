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
_SILENT = -np.log(1e-3)  # answers that were expected in vain; so many have a chance of 1 in 1,000


class Reliability:
    """Counts each sensor's answers and misses, which fade."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._given = np.maximum(catalogue.detection, 1e-9)
        self._fades = catalogue.fades  # Their misses are mostly a matter of distance.
        self._answers = np.zeros(len(catalogue))
        self._misses = np.zeros(len(catalogue))
        self._miss_runs = np.zeros(len(catalogue))  # since each one's last answer

    @property
    def shares(self) -> Array:
        """The share of its usual answers that each sensor has given, (L,)."""
        answers = _PRIOR_WEIGHT + self._answers / self._given
        return np.minimum(answers / (_PRIOR_WEIGHT + self._answers + self._misses), 1.0)

    @property
    def silent(self) -> list[int]:
        return np.flatnonzero(self._miss_runs * self._given > _SILENT).tolist()

    def note(self, estimate: Estimate) -> None:
        """Take in a step. That a lost target does not answer says nothing of a sensor."""
        self._answers *= 1 - 1 / _MEMORY
        self._misses *= 1 - 1 / _MEMORY
        for target in estimate.targets.values():
            for sensor in () if target.lost else target.missed:
                self._misses[sensor] += not self._fades[sensor]
                self._miss_runs[sensor] += not self._fades[sensor]
            for sensor in target.late:  # It was taken for a miss.
                self._misses[sensor] = max(self._misses[sensor] - 1, 0.0)
            for sensor in target.heard + target.refused:
                self._answers[sensor] += 1
        self._miss_runs[list(estimate.heard)] = 0
