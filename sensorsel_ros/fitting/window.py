"""One target's latest readings, and when they are worth a fit."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.segment import FilteredStep

_FIRST_VALUES = 12  # Three for each state of a target in a plane; a path explains fewer alone.
_MOST_VALUES = 600  # A fit of so many takes some tens of milliseconds.
_MOST_STEPS = 200  # Slow errors last seconds, and a window must be longer to tell them from biases.
_MOST_A_STEP = 16  # readings, so that a full window spans tens of steps
_LONGEST_REST = 2 * _MOST_STEPS
_MOVED = 9.0  # times the variance of an estimate; those of one place differ by less
_NEVER = -(2**62)


@dataclass(eq=False)
class Window:
    """The steps whose readings are not yet part of what the learner keeps."""

    target: str
    steps: dict[int, FilteredStep] = field(default_factory=dict)  # by number, in order
    is_new: bool = True  # no full window has been fitted yet
    fitted: int = _NEVER  # the step of the last fit
    count: int = 0  # of the readings in `steps`
    _biased: set[int] = field(default_factory=set)  # sensors, by the fault detector
    _faulty: set[int] = field(default_factory=set)  # those that teach nothing until they mend
    _used: int = _NEVER  # the last step that is part of what is kept
    _wanted: int = _FIRST_VALUES  # readings, for the next fit
    _rest: int = 0  # steps that pass unfitted after `_used`
    _last_place: Array | None = None

    def add(self, number: int, step: FilteredStep) -> None:
        """Keep a step, in the place of an earlier version of it."""
        step = self._without_faulty(step)
        if number <= self._used or not step.readings:
            return
        if (stride := -(-len(step.readings) // _MOST_A_STEP)) > 1:
            step = step._replace(readings=step.readings[number % stride :: stride])
        is_in_order = number in self.steps or number > next(reversed(self.steps), number - 1)
        earlier = self.steps.get(number)
        self.steps[number] = step
        self.count += len(step.readings) - len(earlier.readings if earlier else ())
        if not is_in_order:
            self.steps = dict(sorted(self.steps.items()))
        while len(self.steps) > _MOST_STEPS or self.count > _MOST_VALUES + _MOST_A_STEP:
            self.count -= len(self.steps.pop(next(iter(self.steps))).readings)

    def note_biased(self, sensors: set[int]) -> bool:
        """Tell whether any of them is newly called so."""
        is_more = bool(sensors - self._biased)
        self._biased = sensors
        self._faulty &= sensors
        return is_more

    def leave_out(self, sensors: set[int]) -> None:
        """Drop some sensors' readings, and take none of theirs while they are called biased."""
        self._faulty |= sensors
        steps = ((number, self._without_faulty(step)) for number, step in self.steps.items())
        self._keep({number: step for number, step in steps if step.readings})

    def keep_last(self, count: int) -> None:
        """Drop all but the latest steps, as the site has changed since."""
        self._keep(dict(list(self.steps.items())[-count:]))

    def _without_faulty(self, step: FilteredStep) -> FilteredStep:
        if not self._faulty:
            return step
        return step._replace(readings=[r for r in step.readings if r.sensor not in self._faulty])

    def _keep(self, steps: dict[int, FilteredStep]) -> None:
        self.steps = steps
        self.count = sum(len(step.readings) for step in steps.values())

    @property
    def is_unfitted(self) -> bool:
        return self.fitted == _NEVER

    @property
    def is_full(self) -> bool:
        return len(self.steps) >= _MOST_STEPS or self.count >= _MOST_VALUES

    def is_due(self, number: int) -> bool:
        """A new target is fitted each time that its readings have doubled, and later when full."""
        if self.is_new and self.count >= self._wanted:
            return True
        return number - self._used >= self._rest and self.is_full and self.has_moved

    @property
    def has_moved(self) -> bool:
        """At rest a place's errors are the same in every window, and so tell nothing new."""
        if self._last_place is None:
            return True
        steps = list(self.steps.values())
        position = steps[-1].network.motion.position
        # The first step, the middle one and the last stand for the window, as this is asked often.
        places = np.array([steps[place].mean.take(position) for place in (0, len(steps) // 2, -1)])
        travel = ((places - self._last_place) ** 2).sum(axis=1).mean()
        return bool(travel > _MOVED * steps[-1].covariance[position, position].sum())

    def note_fit(self, *, was_news: bool) -> None:
        """Put off the next fit, and for longer while fits change nothing."""
        self._wanted = 2 * self.count
        if was_news:
            self._rest = 0
        elif self.is_full:
            self._rest = min(2 * max(self._rest, len(self.steps)), _LONGEST_REST)

    def use_up(self, number: int) -> None:
        """Drop the steps up to one, as what they say is kept for good."""
        if self.is_full:
            self.is_new = False
            position = list(next(iter(self.steps.values())).network.motion.position)
            self._last_place = np.mean(
                [step.mean[position] for step in self.steps.values()], axis=0
            )
        self._keep({n: step for n, step in self.steps.items() if n > number})
        self._used = number
