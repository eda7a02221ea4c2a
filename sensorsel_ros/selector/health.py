"""Sensor health: each sensor's observed detection probability, and backoff after failures.

A sensor that is silent or faulty rests: plans leave it out for some steps, and then it is due
another try.
"""

from typing import Protocol

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.tracking.estimate import TargetEstimate

_MIN_MISSES = 3
"""Misses in a row before a sensor is called silent, so that a lost packet or two is not enough."""

# Steps. The rest doubles with each try that fails, up to a limit, so that a repair is noticed.
_FIRST_REST = 5
LONGEST_REST = 80

# A run of misses that is less likely than this means silence. After a rest less evidence is needed,
# but a sensor that often misses still gets more than one try.
_SIGNIFICANCE = 1e-3
_SIGNIFICANCE_AFTER_REST = 0.1

_PRIOR_WEIGHT = 5.0  # activations that the scenario's `detection` counts for, as a beta prior
_MEMORY_STEPS = 50.0  # the counts' time constant, as answering depends on where the target is
_MIN_ANSWERS = (
    0.1  # One answer decays to this in about two time constants, and then counts as none.
)


class SensorHealth(Protocol):
    """What the selector and its node need of `Health`, or of its form for several targets."""

    faults: dict[int, str]

    @property
    def silent(self) -> list[int]: ...

    @property
    def resting(self) -> list[int]: ...

    def clear(self, *sensors: int) -> None: ...


class Health:
    """Counts answers and misses, and rests silent or faulty sensors with exponential backoff."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.faults: dict[int, str] = {}
        self._nominal = catalogue.detection
        self._has_falloff = catalogue.fades
        self._counts = np.zeros((2, len(catalogue)))  # They decay exponentially.
        self._answers, self._misses = self._counts  # views
        self._weighted_tries = np.zeros(len(catalogue))  # as so many tries at close range
        # The length of each sensor's current run of misses, and the probability of one miss.
        self._miss_runs: dict[int, tuple[int, float]] = {}
        self._failures: dict[int, int] = {}  # tries in a row that ended in a rest
        self._rest_left: dict[int, int] = {}  # steps left; below zero, steps that a try is overdue
        self._was_lost = False
        # True until the first miss, if the scenario says that every reading comes.
        self._never_misses = bool(((self._nominal == 1) & ~self._has_falloff).all())

    @property
    def detection(self) -> Array:
        """Each sensor's estimated detection probability for a target at close range, (L,)."""
        if self._never_misses:
            return self._nominal.copy()
        answers = _PRIOR_WEIGHT * self._nominal + self._answers
        tries = np.where(self._has_falloff, self._weighted_tries, self._answers + self._misses)
        return np.minimum(answers / (_PRIOR_WEIGHT + tries), 1.0)

    @property
    def is_as_given(self) -> bool:
        """Whether the scenario says that no sensor misses, and none has missed or rests."""
        return self._never_misses and not self._rest_left

    @property
    def silent(self) -> list[int]:
        """The sensors with no answer since their first rest or, with a falloff, to many tries."""
        # With n answers expected, the chance of none is about e^-n.
        is_answer_expected = self._weighted_tries * self._nominal > -np.log(_SIGNIFICANCE)
        is_silent = is_answer_expected & (self._answers < _MIN_ANSWERS) & self._has_falloff
        silent = self._rest_left.keys() & self._miss_runs.keys()
        silent.update(np.flatnonzero(is_silent).tolist())
        return sorted(silent - self.faults.keys())

    @property
    def resting(self) -> list[int]:
        """The sensors to plan around for now."""
        return [sensor for sensor, left in self._rest_left.items() if left > 0]

    @property
    def due(self) -> list[int]:
        """The sensors whose rest is over and that have not been tried since, longest first."""
        due = [sensor for sensor, left in self._rest_left.items() if left <= 0]
        return sorted(due, key=self._rest_left.__getitem__)

    def note_tries(self, sensors: Array, shares: Array) -> None:
        """Record the sensors asked in a step, each with its falloff factor at the target."""
        self._weighted_tries *= 1 - 1 / _MEMORY_STEPS
        self._weighted_tries[sensors] += shares

    def note(self, estimate: TargetEstimate) -> None:
        """Record one step. A sensor with a falloff never rests for misses alone."""
        self.faults = dict(estimate.faults)
        for sensor, left in list(self._rest_left.items()):
            self._rest_left[sensor] = left - 1
            if left <= -LONGEST_REST:  # It was never retried, as under a baseline or a ban.
                self.clear(sensor)
        if self._was_lost and not estimate.lost:  # An outage is over, so all deserve a new try.
            self._misses[:] = 0.0
            for sensor in self._rest_left.keys() & self._miss_runs.keys():
                self._rest_left[sensor] = 0
        self._was_lost = estimate.lost
        for sensor in estimate.missed:
            if not self._has_falloff[sensor]:
                self._note_miss(sensor)
        answered = {*estimate.heard, *estimate.refused}
        for sensor in answered:
            self._miss_runs.pop(sensor, None)
        faulty = [sensor for sensor in estimate.distrusted if sensor not in estimate.heard]
        self.clear(*answered.difference(faulty))
        for sensor in faulty:
            self._send_to_rest(sensor)
        still_missed = set(estimate.missed).difference(estimate.late)
        self._update_counts(estimate, answered - still_missed)

    def clear(self, *sensors: int) -> None:
        """End these sensors' rests, and their runs of misses."""
        for sensor in sensors:
            for record in (self._miss_runs, self._failures, self._rest_left):
                record.pop(sensor, None)

    def _note_miss(self, sensor: int) -> None:
        """Extend a sensor's run of misses, and rest it if that run is too unlikely.

        A miss has the sensor's miss rate before the run, or the whole network's if that is higher.
        """
        if sensor not in self._miss_runs:
            misses = self._misses.sum()
            network_rate = misses / (_PRIOR_WEIGHT + misses + self._answers.sum())
            sensor_rate = 1 - float(self.detection[sensor])
            self._miss_runs[sensor] = (0, max(sensor_rate, float(network_rate)))
        run, miss_rate = self._miss_runs[sensor]
        run += 1
        if sensor in self._rest_left:
            is_silent = miss_rate**run < _SIGNIFICANCE_AFTER_REST
        else:
            is_silent = run >= _MIN_MISSES and miss_rate**run < _SIGNIFICANCE
        if is_silent:
            run = 0
            self._send_to_rest(sensor)
        self._miss_runs[sensor] = (run, miss_rate)

    def _send_to_rest(self, sensor: int) -> None:
        if self._rest_left.get(sensor, 0) <= 0:
            failures = self._failures.get(sensor, 0)
            self._failures[sensor] = failures + 1
            self._rest_left[sensor] = min(_FIRST_REST * 2 ** min(failures, 10), LONGEST_REST)

    def _update_counts(self, estimate: TargetEstimate, answered: set[int]) -> None:
        self._counts *= 1 - 1 / _MEMORY_STEPS
        for sensor in answered:
            self._answers[sensor] += 1
        for sensor in estimate.missed:
            self._misses[sensor] += 1
            self._never_misses = False
        for sensor in estimate.late:
            self._misses[sensor] = max(self._misses[sensor] - 1, 0.0)
