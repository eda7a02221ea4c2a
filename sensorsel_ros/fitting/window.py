"""The learner's sliding window of one target's readings, and the rules for when to fit it."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import ceil

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.segment import FilteredStep

_MIN_READINGS = 12  # Three for each state of a target in a plane; a path alone explains fewer.
_MAX_READINGS = 600  # A fit of so many takes some tens of milliseconds.
_MAX_STEPS = 200  # Slow errors last seconds, and a window must be longer to tell them from biases.
_MAX_READINGS_PER_STEP = 16  # so that a full window spans tens of steps
_MAX_PAUSE = 2 * _MAX_STEPS  # steps between fits, so that a change of the site is still noticed
_MOVED_SIGMAS = 3.0  # of the position. Estimates of a target at rest differ by less.
_NEVER = -(2**62)  # a step before any other


@dataclass(eq=False)
class Window:
    """The steps whose likelihood the learner has not yet committed."""

    target: str
    steps: dict[int, FilteredStep] = field(default_factory=dict)  # by number, in order
    is_new: bool = True  # no full window has been fitted yet
    fitted: int = _NEVER  # the step of the last fit
    count: int = 0  # of the readings in `steps`
    _biased: set[int] = field(default_factory=set)  # sensors that the fault detector has flagged
    _faulty: set[int] = field(default_factory=set)  # sensors whose readings are excluded
    _last_committed: int = _NEVER  # the last step that has been committed
    _wanted: int = _MIN_READINGS  # readings, for a new target's next fit
    _pause: int = 0  # steps to wait after `_last_committed`
    _last_position: Array | None = None  # the mean position in the last full window

    def add(self, number: int, step: FilteredStep) -> None:
        """Add a step, or replace an earlier version of it. The oldest steps drop out when full."""
        step = self._without_faulty(step)
        if number <= self._last_committed or not step.readings:
            return
        stride = ceil(len(step.readings) / _MAX_READINGS_PER_STEP)
        if stride > 1:  # Thin the readings, with a different choice in each step.
            step = step._replace(readings=step.readings[number % stride :: stride])
        is_in_order = number in self.steps or number > next(reversed(self.steps), number - 1)
        earlier = self.steps.get(number)
        self.steps[number] = step
        self.count += len(step.readings) - len(earlier.readings if earlier else ())
        if not is_in_order:
            self.steps = dict(sorted(self.steps.items()))
        while len(self.steps) > _MAX_STEPS or self.count > _MAX_READINGS + _MAX_READINGS_PER_STEP:
            oldest = next(iter(self.steps))
            self.count -= len(self.steps.pop(oldest).readings)

    def note_biased(self, sensors: set[int]) -> bool:
        """Record which sensors are flagged as biased, and tell whether any is newly so."""
        has_new = bool(sensors - self._biased)
        self._biased = sensors
        self._faulty &= sensors
        return has_new

    def leave_out(self, sensors: set[int]) -> None:
        """Drop some sensors' readings, and accept no more while they are flagged as biased."""
        self._faulty |= sensors
        steps = ((number, self._without_faulty(step)) for number, step in self.steps.items())
        self._set_steps({number: step for number, step in steps if step.readings})

    def keep_last(self, count: int) -> None:
        """Drop all but the latest steps, as the site has changed since."""
        self._set_steps(dict(list(self.steps.items())[-count:]))

    def _without_faulty(self, step: FilteredStep) -> FilteredStep:
        if not self._faulty:
            return step
        readings = [reading for reading in step.readings if reading.sensor not in self._faulty]
        return step._replace(readings=readings)

    def _set_steps(self, steps: dict[int, FilteredStep]) -> None:
        self.steps = steps
        self.count = sum(len(step.readings) for step in steps.values())

    @property
    def is_unfitted(self) -> bool:
        return self.fitted == _NEVER

    @property
    def is_full(self) -> bool:
        return len(self.steps) >= _MAX_STEPS or self.count >= _MAX_READINGS

    def is_due(self, number: int) -> bool:
        """Tell whether the window should be fitted in this step.

        A new target's is due whenever its readings have doubled. Later it must be full, the pause
        must be over, and the target must have moved.
        """
        if self.is_new and self.count >= self._wanted:
            return True
        return number - self._last_committed >= self._pause and self.is_full and self.has_moved

    @property
    def has_moved(self) -> bool:
        """Whether the target has moved since the last full window.

        At rest, every window has the same location-dependent errors, and so adds no information.
        """
        if self._last_position is None:
            return True
        steps = list(self.steps.values())
        position = steps[-1].network.motion.position
        # The first step, the middle one and the last stand for the window, as this is asked often.
        samples = (0, len(steps) // 2, -1)
        positions = np.array([steps[index].mean.take(position) for index in samples])
        mean_square = ((positions - self._last_position) ** 2).sum(axis=1).mean()
        variance = steps[-1].covariance[position, position].sum()
        return bool(mean_square > _MOVED_SIGMAS**2 * variance)

    def note_fit(self, *, was_significant: bool) -> None:
        """Schedule the next fit, with exponential back-off while fits change nothing."""
        self._wanted = 2 * self.count
        if was_significant:
            self._pause = 0
        elif self.is_full:
            self._pause = min(2 * max(self._pause, len(self.steps)), _MAX_PAUSE)

    def drop_through(self, number: int) -> None:
        """Drop the steps up to and including this one, as their likelihood has been committed."""
        if self.is_full:
            self.is_new = False
            position = list(next(iter(self.steps.values())).network.motion.position)
            self._last_position = np.mean(
                [step.mean[position] for step in self.steps.values()], axis=0
            )
        self._set_steps({later: step for later, step in self.steps.items() if later > number})
        self._last_committed = number
