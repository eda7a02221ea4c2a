"""A problem's K targets, and the P pairs of a target and a sensor that may see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.owners import Owners

_TIGHTEST = 1e-6  # of a limit's square, so that one below the hidden error still has a scale


@dataclass(frozen=True, eq=False)
class TargetTable:
    """Each target's pairs stand end to end, and it has at least one."""

    names: tuple[str, ...]  # (K,); empty for a tentative track
    weights: Array  # (K,), in the objective
    max_errors: Array  # (K,), metres; infinite for a target without a limit
    hidden: Array  # (K,), the variance, over all axes, that no reading can remove
    owners: Owners  # whose each pair is
    sensors: Array  # (P,), rising within a target
    chances: Array  # (P,), of a reading in the first step

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def is_near(self) -> Array:
        """Whether a pair's chance is over half of its target's best, (P,)."""
        return self.chances > self.owners.each(self.owners.most(self.chances)) / 2

    def sensors_of(self, target: int) -> Array:
        return self.sensors[self.owners.slices[target]]

    def near_sensors_of(self, target: int) -> Array:
        return self.sensors_of(target)[self.is_near[self.owners.slices[target]]]


def most_variances(max_errors: Array | float, hidden: Array | float) -> Array:
    """Return the most that the trace of a position's covariance may be, under limits in metres."""
    squares = np.square(max_errors)
    return np.maximum(squares - hidden, _TIGHTEST * squares)
