"""When to plan and when to close a step, for nodes that follow a clock.

Stamps and `now` are nanoseconds of ROS time; `wall` is seconds of a steady clock.
"""

from collections import deque
from dataclasses import dataclass
from enum import Enum, auto

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.tracking.base import BaseTracker

_PATIENCE = 0.5  # of a step: wait this long for an estimate, and leave the rest to plan in
_SLOW = 0.08  # of a step, to state a problem; fusing and solving take some six times that
_LEAST_WORK = 1.5  # times the stating, for that and for the first round of a solver
_TOO_LATE = 0.9  # of a step: a command sent later would not reach the sensors in time
_PLANNING_SHARE = 0.8  # of what is left of the step; the rest is for saving and publishing
_SHORT_OF_A_TICK = 0.85  # so that a paused clock is never taken to have reached its next time
_SPEED_WINDOW = 0.25  # wall seconds: long enough to hold several ticks of a simulated clock
_STALE = 60 * NANOSECONDS  # or 100 steps: no delay is this long, so it is another clock
_UNFED = 5 * NANOSECONDS  # or 10 steps without an estimate, which diagnostics then report


class ClockEvent(Enum):
    STARTED = auto()
    WENT_BACK = auto()


class ClockWatch:
    """Notices a clock starting, and going back by more than a step."""

    def __init__(self, period: int) -> None:
        self._period, self._latest = period, 0

    @property
    def has_started(self) -> bool:
        return bool(self._latest)

    def note(self, now: int) -> ClockEvent | None:
        """Take in a time above zero."""
        event = None
        if not self._latest or now < self._latest - self._period:
            event = ClockEvent.WENT_BACK if self._latest else ClockEvent.STARTED
        self._latest = now if event else max(self._latest, now)
        return event


def step_to_close(tracker: BaseTracker, now: int, wait: int) -> int:
    """Return the last step that fusion should have closed by now.

    A step closes `wait` after its time, or once all its readings are in. Those may come a moment
    before our own clock reaches the step, but no honest one comes half a step early.
    """
    period = tracker.network.motion.period
    due = (now - wait) // period
    is_near = now >= tracker.step * period + period // 2
    if due <= tracker.step and is_near and tracker.next_is_complete():
        return tracker.step + 1
    return due


@dataclass(frozen=True)
class Turn:
    """A plan is due."""

    step: int  # its first step
    seconds: float  # of wall time to make it in
    overdue: int  # the stamp up to which estimates have been waited for long enough


class PlanTimer:
    """Gives one turn a step: when the last step's estimate comes, or else at mid-step.

    Where many targets make fusing and planning slow, the two run side by side: the turn comes as
    the step begins. A step that can no longer be planned in time is then left to the standing plan.
    To try it would make the next turn late too, and so on, with no plan ever sent.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._period, self._horizon = scenario.motion.period, scenario.selection.horizon
        self._planned: int | None = None  # the step of the last turn
        self._state_stamp = self._track_stamp = 0  # of the last whole state, and of any estimate
        self._state_came = 0  # when the last whole state did
        self._has_odometry = False  # since the last turn
        self._speed = 1.0  # of the clock, against the wall's
        self._measured_at = 0.0, 0  # wall and clock, when that was last measured
        self._ticks: deque[tuple[int, float]] = deque(maxlen=3)  # the clock's last times, and when
        self._has_several = scenario.targets is not None
        self._stating = 0.0  # the usual seconds to state a problem
        self.missed = 0  # steps that got no command of their own

    @property
    def has_planned(self) -> bool:
        return self._planned is not None

    def restart(self, now: int, wall: float) -> None:
        """Begin again, on a clock that has started or gone back."""
        self._planned, self._state_stamp, self._track_stamp = None, 0, 0
        self._measured_at = wall, now

    def wants_odometry(self, now: int) -> bool:
        """Tell whether the whole state, which says more, has stayed away for three steps.

        One that comes late has not. The tracks that fusion sends with it would be as old.
        """
        return not self._state_stamp or now - self._state_came >= 3 * self._period

    def is_unfed(self, now: int) -> bool:
        return now - self._track_stamp > max(10 * self._period, _UNFED)

    def check_time(self, stamp: int, now: int) -> None:
        """Raise RejectedError if an estimate is of another clock."""
        ahead = max((self._horizon + 1) * self._period, NANOSECONDS)
        if not now or stamp > now + ahead:
            raise RejectedError(
                "future_stamp", "a prediction is far ahead of the clock; check use_sim_time"
            )
        if stamp < now - max(_STALE, 100 * self._period):
            raise RejectedError("late", "a prediction is far behind the clock; check use_sim_time")

    def accept(self, stamp: int, now: int, *, is_state: bool) -> None:
        """Note a whole state or an Odometry. Raises RejectedError if its time is wrong."""
        self.check_time(stamp, now)
        if stamp < self._track_stamp <= now:
            raise RejectedError("late", "a prediction is older than the one before")
        self._track_stamp = stamp
        if is_state:
            self._state_stamp, self._state_came = stamp, now
        else:
            self._has_odometry = True

    def turn(self, now: int, wall: float) -> Turn | None:
        """Return the plan to make now, if one is due."""
        self._measure_speed(now, wall)
        period, now = self._period, self._between_ticks(now, wall)
        step, phase = now // period + 1, now % period / period
        if self._state_stamp == step * period:  # Fusion's clock is a moment ahead of ours.
            step, phase = step + 1, 0.0
        is_fresh = self._has_odometry or self._state_stamp >= (step - 1) * period
        is_new = self._planned is None or step > self._planned
        stating = self._stating * self._speed * NANOSECONDS / period * self._has_several  # in steps
        is_slow = stating > _SLOW
        if not (is_new and (is_fresh or is_slow or phase >= _PATIENCE) and phase < _TOO_LATE):
            return None
        skipped = min(int(phase + _LEAST_WORK * stating), max(self._horizon - 1, 1))
        step, phase = step + skipped, phase - skipped
        if self._planned is not None:
            self.missed += step - self._planned - 1
        self._planned, self._has_odometry = step, False
        seconds = _PLANNING_SHARE * (1 - phase) * period / NANOSECONDS / self._speed
        return Turn(step, seconds, now - round(_PATIENCE * period))

    def note_stating(self, seconds: float) -> None:
        """Take in how long it took to state a problem. One slow time must not decide."""
        self._stating += (seconds - self._stating) / 4

    def is_in_time(self, step: int, now: int) -> bool:
        """Tell whether a finished plan can still change its first step; if not, count a miss."""
        is_late = now >= step * self._period
        self.missed += is_late
        return not is_late

    def _between_ticks(self, now: int, wall: float) -> int:
        """Return the time that a coarse clock would show if it ran smoothly.

        One that ticks once a step, as some simulators' does, never shows mid-step. The time is
        carried on at the pace of the last ticks, if they were even, and stops short of the next.
        """
        if not self._ticks or now != self._ticks[-1][0]:
            self._ticks.append((now, wall))
        if len(self._ticks) < 3:
            return now
        (first, _), (second, then), (_, since) = self._ticks
        tick = now - second
        if tick <= self._period / 4 or abs(tick - (second - first)) > tick / 4 or since <= then:
            return now
        return now + round(tick * min((wall - since) / (since - then), _SHORT_OF_A_TICK))

    def _measure_speed(self, now: int, wall: float) -> None:
        """Simulated time may run fast, which leaves less wall time to plan in."""
        since_wall, since = self._measured_at
        if wall - since_wall >= _SPEED_WINDOW:
            self._speed = max((now - since) / NANOSECONDS / (wall - since_wall), 1.0)
            self._measured_at = wall, now
