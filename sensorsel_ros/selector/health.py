"""What the selector has learnt of each sensor: how often it answers, and when to try it again."""

from typing import Protocol

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.tracking.estimate import TargetEstimate

MISSES = 3
"""A sensor is silent after at least this many misses in a row."""

FIRST_REST, LONGEST_REST = 5, 80  # steps; the rest doubles with each try that fails

# A run of misses that is less likely than this is silence. After a rest less is needed, but a
# sensor that often misses still gets more than one try.
_SIGNIFICANCE, _SIGNIFICANCE_AGAIN = 1e-3, 0.1
_PRIOR_WEIGHT = 5.0  # activations that the scenario's `detection` counts for
_MEMORY = 50.0  # steps. Whether a sensor answers depends on where the target is, so it fades.
_FADED = 0.1  # An answer fades to this in about two memories, and then no longer vouches.


class SensorHealth(Protocol):
    """What the selector and its node ask. `Health` says what each means."""

    faults: dict[int, str]

    @property
    def silent(self) -> list[int]: ...

    @property
    def resting(self) -> list[int]: ...

    def clear(self, *sensors: int) -> None: ...


class Health:
    """Follows who answered and who is at fault, and rests those with exponential backoff."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.faults: dict[int, str] = {}
        self._given = catalogue.detection
        self._counts = np.zeros((2, len(catalogue)))  # which fade
        self._answers, self._misses = self._counts
        self._fades, self._tries = catalogue.fades, np.zeros(len(catalogue))  # as if from close by
        self._miss_runs: dict[int, tuple[int, float]] = {}  # a run of misses, and each one's chance
        self._failures: dict[int, int] = {}  # tries in a row that ended in a rest
        self._rest: dict[int, int] = {}  # steps left; below zero, steps that a try is overdue
        self._was_lost = False
        self._is_sure = bool(((self._given == 1) & ~self._fades).all())  # until the first miss

    @property
    def detection(self) -> Array:
        """The chance of a reading from each sensor, of a target close by, (L,)."""
        if self._is_sure:
            return self._given.copy()
        answers = _PRIOR_WEIGHT * self._given + self._answers
        tries = np.where(self._fades, self._tries, self._answers + self._misses)
        return np.minimum(answers / (_PRIOR_WEIGHT + tries), 1.0)

    @property
    def is_as_given(self) -> bool:
        """Whether every sensor can be counted on just as the scenario says."""
        return self._is_sure and not self._rest

    @property
    def silent(self) -> list[int]:
        """The sensors that gave nothing since their first rest, or to many tries from near."""
        # With n answers expected, the chance of none is about e^-n.
        unlikely = (self._tries * self._given > -np.log(_SIGNIFICANCE)) & (self._answers < _FADED)
        rested = self._rest.keys() & self._miss_runs.keys()
        return sorted(
            rested.union(np.flatnonzero(unlikely & self._fades).tolist()) - self.faults.keys()
        )

    @property
    def resting(self) -> list[int]:
        """The sensors to plan around for now."""
        return [sensor for sensor, left in self._rest.items() if left > 0]

    @property
    def due(self) -> list[int]:
        """The sensors whose rest is over and that have not been tried since, longest first."""
        return sorted(
            (s for s, left in self._rest.items() if left <= 0), key=self._rest.__getitem__
        )

    def note_tries(self, sensors: Array, shares: Array) -> None:
        """Take in who was asked in a step, and the share of its `detection` that distance left."""
        self._tries *= 1 - 1 / _MEMORY
        self._tries[sensors] += shares

    def note(self, estimate: TargetEstimate) -> None:
        """Take in one step. Where hearing fades, misses lower `detection`, and none rests."""
        self.faults = dict(estimate.faults)
        for sensor, left in list(self._rest.items()):
            self._rest[sensor] = left - 1
            if left <= -LONGEST_REST:  # No try could be had, as with a baseline or a ban.
                self.clear(sensor)
        if self._was_lost and not estimate.lost:  # An outage is over, so all deserve a new try.
            self._misses[:] = 0.0
            self._rest.update(dict.fromkeys(self._rest.keys() & self._miss_runs.keys(), 0))
        self._was_lost = estimate.lost
        for sensor in estimate.missed:
            if not self._fades[sensor]:
                self._note_miss(sensor)
        answered = {*estimate.heard, *estimate.refused}
        for sensor in answered:
            self._miss_runs.pop(sensor, None)
        faulty = [sensor for sensor in estimate.distrusted if sensor not in estimate.heard]
        self.clear(*answered.difference(faulty))
        for sensor in faulty:
            self._send_to_rest(sensor)
        self._count(estimate, answered - set(estimate.missed).difference(estimate.late))

    def clear(self, *sensors: int) -> None:
        """End these sensors' rests, and their runs of misses."""
        for sensor in sensors:
            for record in (self._miss_runs, self._failures, self._rest):
                record.pop(sensor, None)

    def _note_miss(self, sensor: int) -> None:
        """A miss is as likely as this sensor's record, or the whole network's, made it before."""
        if sensor not in self._miss_runs:
            usual = self._misses.sum() / (_PRIOR_WEIGHT + self._misses.sum() + self._answers.sum())
            self._miss_runs[sensor] = 0, max(1 - float(self.detection[sensor]), float(usual))
        run, chance = self._miss_runs[sensor]
        run += 1
        if sensor in self._rest:
            is_silent = chance**run < _SIGNIFICANCE_AGAIN
        else:
            is_silent = run >= MISSES and chance**run < _SIGNIFICANCE
        self._miss_runs[sensor] = 0 if is_silent else run, chance
        if is_silent:
            self._send_to_rest(sensor)

    def _send_to_rest(self, sensor: int) -> None:
        if self._rest.get(sensor, 0) <= 0:
            failures = self._failures[sensor] = self._failures.get(sensor, 0) + 1
            self._rest[sensor] = min(FIRST_REST << min(failures - 1, 10), LONGEST_REST)

    def _count(self, estimate: TargetEstimate, answered: set[int]) -> None:
        self._counts *= 1 - 1 / _MEMORY
        for sensor in answered:
            self._answers[sensor] += 1
        for sensor in estimate.missed:
            self._misses[sensor] += 1
            self._is_sure = False
        for sensor in estimate.late:
            self._misses[sensor] = max(self._misses[sensor] - 1, 0.0)
