"""One target's latest readings, and when they are worth a fit."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.learning.stretch import Heard

_FIRST_VALUES = 12  # Three for each state of a target in a plane; a path explains fewer alone.
_MOST_VALUES, _MOST_STEPS = 128, 40  # A fit costs the cube of either.
_MOST_A_STEP = _MOST_VALUES // 4  # readings, so that a full window spans some steps
_LONGEST_REST = 4 * _MOST_STEPS


@dataclass(eq=False)
class Window:
    """The steps that no lasting evidence has come from yet."""

    target: str
    steps: dict[int, Heard] = field(default_factory=dict)  # by number, in order
    is_new: bool = True  # no full window has been fitted yet
    fitted: int = -(2**62)  # the step of the last fit
    _biased: set[int] = field(default_factory=set)  # sensors, by the fault detector
    _faulty: set[int] = field(default_factory=set)  # those that teach nothing until they mend
    _used: int = -(2**62)  # the last step that evidence came from
    _values: int = 0  # readings in `steps`
    _wanted: int = _FIRST_VALUES  # for the next fit
    _rest: int = 0  # steps that pass unfitted after `_used`
    _last_place: Array | None = None

    def hear(self, number: int, heard: Heard) -> None:
        """Keep a step, in the place of an earlier version of it."""
        heard = self._of_sound(heard)
        if number <= self._used or not heard.readings:
            return
        if (stride := -(-len(heard.readings) // _MOST_A_STEP)) > 1:
            heard = heard._replace(readings=heard.readings[number % stride :: stride])
        is_in_order = number in self.steps or number > next(reversed(self.steps), number - 1)
        old, self.steps[number] = self.steps.get(number), heard
        self._values += len(heard.readings) - len(old.readings if old else ())
        if not is_in_order:
            self.steps = dict(sorted(self.steps.items()))
        while len(self.steps) > _MOST_STEPS or self._values > _MOST_VALUES + _MOST_A_STEP:
            self._values -= len(self.steps.pop(next(iter(self.steps))).readings)

    def note_biased(self, sensors: set[int]) -> bool:
        """Tell whether any of them is newly called so."""
        is_more, self._biased = bool(sensors - self._biased), sensors
        self._faulty &= sensors
        return is_more

    def leave_out(self, sensors: set[int]) -> None:
        self._faulty |= sensors
        steps = ((number, self._of_sound(step)) for number, step in self.steps.items())
        self._keep({number: step for number, step in steps if step.readings})

    def _of_sound(self, heard: Heard) -> Heard:
        if not self._faulty:
            return heard
        return heard._replace(readings=[r for r in heard.readings if r.sensor not in self._faulty])

    def _keep(self, steps: dict[int, Heard]) -> None:
        self.steps, self._values = steps, sum(len(step.readings) for step in steps.values())

    @property
    def is_full(self) -> bool:
        return len(self.steps) >= _MOST_STEPS or self._values >= _MOST_VALUES

    def is_due(self, number: int) -> bool:
        """A new target is fitted each time that its readings have doubled, and later when full."""
        if self.is_new and self._values >= self._wanted:
            return True
        return number - self._used >= self._rest and self.is_full and self.has_moved

    @property
    def has_moved(self) -> bool:
        """At rest a place's errors are the same in every window, and so no fresh evidence."""
        if self._last_place is None:
            return True
        last = next(reversed(self.steps.values()))
        places = last.network.motion.position
        travel = ((self._places() - self._last_place) ** 2).sum(axis=1).mean()
        return bool(travel > 2 * last.covariance[places, places].sum())

    def _places(self) -> Array:
        places = list(next(iter(self.steps.values())).network.motion.position)
        return np.array([step.mean[places] for step in self.steps.values()])

    def note_fit(self, *, was_news: bool) -> None:
        """Put off the next fit, and for longer while fits change nothing."""
        self._wanted = 2 * self._values
        if was_news:
            self._rest = 0
        elif self.is_full:
            self._rest = min(2 * max(self._rest, len(self.steps)), _LONGEST_REST)

    def use_up(self, number: int) -> None:
        """Drop the steps up to one, as their evidence is kept for good."""
        if self.is_full:
            self.is_new, self._last_place = False, self._places().mean(axis=0)
        self._keep({n: step for n, step in self.steps.items() if n > number})
        self._used = number
