"""A problem's K targets, and the P pairs of a target and a sensor that may see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.owners import Owners

_MIN_LIMIT_SHARE = 1e-6  # of max_error^2; keeps a limit positive when the hidden error exceeds it


@dataclass(frozen=True, eq=False)
class TargetTable:
    """Targets and their pairs. The pairs are grouped by target, and each target has some."""

    names: tuple[str, ...]  # (K,); empty for a tentative track
    weights: Array  # (K,), in the objective
    max_errors: Array  # (K,), metres; infinite for a target without a limit
    hidden: Array  # (K,), m^2 summed over the axes: the variance that no reading can remove
    owners: Owners  # the target of each pair
    sensors: Array  # (P,), ascending within a target
    chances: Array  # (P,), the probability of a reading in the first step

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def is_near(self) -> Array:
        """Whether a pair's probability of a reading is over half of its target's best, (P,)."""
        best = self.owners.most(self.chances)
        return self.chances > self.owners.each(best) / 2

    def sensors_of(self, target: int) -> Array:
        return self.sensors[self.owners.slices[target]]

    def near_sensors_of(self, target: int) -> Array:
        return self.sensors_of(target)[self.is_near[self.owners.slices[target]]]


def variance_limits(max_errors: Array | float, hidden: Array | float) -> Array:
    """Return the limits in m^2 on the position covariance's trace: max_error^2 - hidden."""
    squares = np.square(max_errors)
    return np.maximum(squares - hidden, _MIN_LIMIT_SHARE * squares)
