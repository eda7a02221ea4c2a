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

# In steps
_ESTIMATE_WAIT = 0.5  # for an estimate; the rest of the step is left to plan in
_SLOW_BUILD = 0.08  # to build a problem; fusing and solving take some six times as long
_TOO_LATE = 0.9  # A command sent later would not reach the sensors in time.

_MIN_WORK = 1.5  # times the time to build a problem: for that, and for a solver's first round
_PLANNING_SHARE = 0.8  # of what is left of the step; the rest is for saving and publishing
_BUILD_TIME_MEMORY = 4  # plans to average that time over, so that one slow plan does not decide
_MAX_TICK_FRACTION = 0.85  # so that a paused clock is never taken to have reached its next tick
_SPEED_WINDOW = 0.25  # wall seconds: long enough to hold several ticks of a simulated clock
_MAX_DELAY = 60 * NANOSECONDS  # or 100 steps; an older estimate must be stamped by another clock
_MAX_SILENCE = 5 * NANOSECONDS  # or 10 steps without an estimate, which diagnostics then report


class ClockEvent(Enum):
    STARTED = auto()
    WENT_BACK = auto()


class ClockWatch:
    """Notices a clock starting, and going back by more than a step."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._latest = 0

    @property
    def has_started(self) -> bool:
        return bool(self._latest)

    def note(self, now: int) -> ClockEvent | None:
        """Record the clock's time, which must be above zero, and return any event."""
        if not self.has_started:
            self._latest = now
            return ClockEvent.STARTED
        if now < self._latest - self._period:
            self._latest = now
            return ClockEvent.WENT_BACK
        self._latest = max(self._latest, now)
        return None


def step_to_close(tracker: BaseTracker, now: int, wait: int) -> int:
    """Return the last step that fusion should have closed by now.

    A step closes `wait` after its time, or once all its readings are in. Those may come a moment
    before our own clock reaches the step, but no correctly stamped one comes half a step early.
    """
    period = tracker.network.motion.period
    due = (now - wait) // period
    is_next_step_near = now >= tracker.step * period + period // 2
    if due <= tracker.step and is_next_step_near and tracker.next_is_complete():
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

    An estimate is either fusion's whole state, or only an Odometry message.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._period = scenario.motion.period
        self._horizon = scenario.selection.horizon
        self._has_several_targets = scenario.targets is not None
        self._planned_step: int | None = None  # of the last turn
        self._build_seconds = 0.0  # the running mean of the time to build a problem
        self.missed = 0  # steps that got no command of their own

        self._estimate_stamp = 0  # of the last estimate of either kind
        self._state_stamp = 0  # of the last whole state
        self._state_arrival = 0  # when that came
        self._has_odometry = False  # since the last turn

        self._clock_speed = 1.0  # against the wall clock
        self._speed_window_start = 0.0, 0  # wall time and clock time
        self._ticks: deque[tuple[int, float]] = deque(maxlen=3)  # the last clock and wall times

    @property
    def has_planned(self) -> bool:
        return self._planned_step is not None

    def restart(self, now: int, wall: float) -> None:
        """Begin again, on a clock that has started or gone back."""
        self._planned_step = None
        self._state_stamp = 0
        self._estimate_stamp = 0
        self._speed_window_start = wall, now

    def wants_odometry(self, now: int) -> bool:
        """Tell whether to fall back on Odometry, as no whole state has arrived for three steps.

        A state with an old stamp still counts, as the Odometry sent with it would be as old.
        """
        return not self._state_stamp or now - self._state_arrival >= 3 * self._period

    def lacks_estimates(self, now: int) -> bool:
        """Tell whether estimates have stayed away for long enough to report it."""
        return now - self._estimate_stamp > max(10 * self._period, _MAX_SILENCE)

    def check_time(self, stamp: int, now: int) -> None:
        """Raise RejectedError if an estimate seems to be stamped by another clock."""
        max_ahead = max((self._horizon + 1) * self._period, NANOSECONDS)
        if not now or stamp > now + max_ahead:
            raise RejectedError(
                "future_stamp", "a prediction is far ahead of the clock; check use_sim_time"
            )
        if stamp < now - max(_MAX_DELAY, 100 * self._period):
            raise RejectedError("late", "a prediction is far behind the clock; check use_sim_time")

    def accept(self, stamp: int, now: int, *, is_state: bool) -> None:
        """Record a whole state or an Odometry. Raises RejectedError if its time is wrong."""
        self.check_time(stamp, now)
        if stamp < self._estimate_stamp <= now:
            raise RejectedError("late", "a prediction is older than the one before")
        self._estimate_stamp = stamp
        if is_state:
            self._state_stamp = stamp
            self._state_arrival = now
        else:
            self._has_odometry = True

    def turn(self, now: int, wall: float) -> Turn | None:
        """Return the plan to make now, if one is due."""
        self._measure_clock_speed(now, wall)
        now = self._interpolated_time(now, wall)
        period = self._period
        step = now // period + 1  # the next, which is the one to plan
        phase = now % period / period  # how much of the present step has passed
        if self._state_stamp == step * period:  # Fusion's clock is a moment ahead of ours.
            step += 1
            phase = 0.0
        is_planned = self._planned_step is not None and step <= self._planned_step
        if is_planned or phase >= _TOO_LATE:
            return None

        build_steps = 0.0
        if self._has_several_targets:
            build_steps = self._build_seconds * self._clock_speed * NANOSECONDS / period
        has_estimate = self._has_odometry or self._state_stamp >= (step - 1) * period
        if not (has_estimate or build_steps > _SLOW_BUILD or phase >= _ESTIMATE_WAIT):
            return None

        # Skip the steps that would begin before the plan is ready, as far as the last plan reaches.
        skipped = min(int(phase + _MIN_WORK * build_steps), max(self._horizon - 1, 1))
        step += skipped
        phase -= skipped
        if self._planned_step is not None:
            self.missed += step - self._planned_step - 1
        self._planned_step = step
        self._has_odometry = False
        seconds = _PLANNING_SHARE * (1 - phase) * period / NANOSECONDS / self._clock_speed
        return Turn(step, seconds, overdue=now - round(_ESTIMATE_WAIT * period))

    def note_build_time(self, seconds: float) -> None:
        """Record the wall time that it took to build a problem."""
        self._build_seconds += (seconds - self._build_seconds) / _BUILD_TIME_MEMORY

    def is_in_time(self, step: int, now: int) -> bool:
        """Tell whether a finished plan can still change its first step; if not, count a miss."""
        is_late = now >= step * self._period
        if is_late:
            self.missed += 1
        return not is_late

    def _interpolated_time(self, now: int, wall: float) -> int:
        """Return the time that a coarse clock would show if it ran smoothly.

        One that ticks once a step, as some simulators' does, never shows mid-step. The time is
        extrapolated at the pace of the last ticks, if they were even, and stops short of the next.
        """
        if not self._ticks or now != self._ticks[-1][0]:
            self._ticks.append((now, wall))
        if len(self._ticks) < 3:
            return now
        (oldest, _), (previous, previous_wall), (_, latest_wall) = self._ticks
        tick = now - previous
        is_coarse = tick > self._period / 4
        is_even = abs(tick - (previous - oldest)) <= tick / 4
        if not (is_coarse and is_even and latest_wall > previous_wall):
            return now
        fraction = (wall - latest_wall) / (latest_wall - previous_wall)
        return now + round(tick * min(fraction, _MAX_TICK_FRACTION))

    def _measure_clock_speed(self, now: int, wall: float) -> None:
        """Simulated time may run fast, which leaves less wall time to plan in."""
        start_wall, start = self._speed_window_start
        if wall - start_wall >= _SPEED_WINDOW:
            self._clock_speed = max((now - start) / NANOSECONDS / (wall - start_wall), 1.0)
            self._speed_window_start = wall, now
