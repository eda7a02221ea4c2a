"""What the selector and fusion nodes share: their lifecycle, their inputs, and their timing.

Steps are driven either by the ROS clock, through `tick`, or by the calls of a lockstep.
"""

import time
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

from rclpy.lifecycle import LifecycleNodeMixin, LifecycleState, TransitionCallbackReturn
from visualization_msgs.msg import MarkerArray

from sensorsel_ros.messages import topics
from sensorsel_ros.messages.frames import Frames
from sensorsel_ros.messages.topics import Input
from sensorsel_ros.model.events import Reading
from sensorsel_ros.ros import lockstep
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.selector.timing import ClockEvent, ClockWatch
from sensorsel_ros.tracking.base import steps_ahead

_TICKS_PER_STEP = 8  # so that a step's deadlines are met to an eighth of a step
_MIN_TICK_PERIOD = 0.005  # seconds of the steady clock; faster ticks would only cost CPU
_MAX_TICK_PERIOD = 0.1  # likewise; simulated time may run far faster than the steady clock
_MIN_STALL = 2 / _TICKS_PER_STEP  # steps without a tick, which is twice the usual interval

_MARKERS_PER_SECOND = 1000  # They take about a twentieth of a core.
_MAX_MARKER_PAUSE = 0.4  # seconds; markers expire after one
_MIN_MARKER_PERIOD = 0.1  # seconds; they are only for the eye
_MAX_MARKER_PERIOD = 0.5  # seconds; half their lifetime


class CoreNode(LifecycleNodeMixin, BaseNode):  # type: ignore[misc]
    """A lifecycle node that works in steps. Subclasses implement the methods at its end."""

    def __init__(self, name: str, lockstep_action: int) -> None:
        BaseNode.__init__(self, name)
        LifecycleNodeMixin.__init__(self)
        self.is_active = False
        self._autostart = self.flag_setting(
            "autostart", "Configure and activate without being told to.", default=True
        )
        self._frames = Frames(self.scenario, self.drops)
        self._clock_watch = ClockWatch(self.period)
        self._last_tick = 0  # nanoseconds of ROS time
        self._is_catching_up = False
        # After a longer stall, the newest readings would be refused as being ahead of the track.
        self._max_stall = (steps_ahead(self.scenario) - 1) * self.period

        dt = self.scenario.motion.dt
        self.barrier: lockstep.Barrier | None = None
        if self.flag_setting("lockstep", lockstep.DESCRIPTION):
            self.barrier = lockstep.Barrier(self, lockstep_action, self.on_lockstep_call)
            self.listener.lossless_only = True
        else:
            tick_period = dt / _TICKS_PER_STEP
            self.call_every(tick_period, self.tick, steady=False)
            # A timer on ROS time cannot fire between the messages of a coarse `/clock`.
            self.call_every(min(max(tick_period, _MIN_TICK_PERIOD), _MAX_TICK_PERIOD), self.tick)

        self._markers = self.create_publisher(MarkerArray, "markers", 2)
        self._markers_due = 0.0  # seconds of the steady clock
        self.call_every(min(max(dt, _MIN_MARKER_PERIOD), _MAX_MARKER_PERIOD), self._publish_markers)

    def listen_counted(
        self, name: str, types: tuple[str, ...], callback: Callable[[Any], None]
    ) -> None:
        """Listen to a topic whose messages, good or bad, count towards a lockstep's barrier."""

        def on_message(message: Any) -> None:
            self.call_guarded(callback, message)
            if self.barrier:
                self.barrier.count()

        self.listener.want(name, types, on_message)

    def listen_to_events(
        self,
        inputs: Mapping[str, Input],
        on_event: Callable[[Any], None],
        is_wanted: Callable[[str], bool] | None = None,
    ) -> None:
        """Call `on_event` with each reading or report of the inputs, in the scenario's frame.

        Outside a lockstep this also listens to tf, where tf2 is installed, and to the topic of each
        target whose label is wanted.
        """

        def on_message(topic: Input, message: Any) -> None:
            for event in topic.decode(message):
                if not topic.types and isinstance(event, Reading) and not event.stamp:
                    event = event._replace(stamp=self.now())  # Many vendors' types have no time.
                for transformed in self._frames.place(event):
                    on_event(transformed)
            self.tick()

        def on_transforms(static: bool, message: Any) -> None:
            self.tick()  # If the clock has gone back, the old transforms must be cleared first.
            for event in self._frames.transforms(message, static=static):
                on_event(event)
            self.tick()

        def callback_for_label(topic: Input, label: str) -> Callable[[Any], None] | None:
            if is_wanted and not is_wanted(label):
                return None
            return partial(self.call_guarded, on_message, topic.under(label))

        for name, topic in inputs.items():
            self.listen_counted(name, topic.types, partial(on_message, topic))
            if topic.has_labels and not self.barrier:
                self.listener.want_under(name, topic.types, partial(callback_for_label, topic))
        if not self.barrier and find_spec("tf2_msgs"):
            self.listen(topics.TF, (topics.TF_TYPE,), partial(on_transforms, False))
            self.listen(topics.TF_STATIC, (topics.TF_TYPE,), partial(on_transforms, True))

    def begin(self) -> None:
        super().begin()
        if self._autostart:
            self.trigger_configure()
            self.trigger_activate()

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.is_active = True
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.is_active = False
        self.on_pause()
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        return self.on_deactivate(state)

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        self.forget_track()
        return TransitionCallbackReturn.SUCCESS

    def tick(self) -> None:
        """Do whatever is due by the ROS time, if a clock drives this node and has started."""
        if self.barrier or self._is_catching_up:
            return
        now = self.now()
        if not now:
            return
        if _MIN_STALL * self.period < now - self._last_tick < self._max_stall:
            self._catch_up()
            now = self.now()
        if now < self._last_tick:
            self._frames.clear()
        self._last_tick = now
        if event := self._clock_watch.note(now):
            if event is ClockEvent.WENT_BACK:
                self.warn_throttled("clock_jump", "the clock went back; the track starts again")
            self.on_clock_start(now)
        self.on_time(now)

    def _catch_up(self) -> None:
        """Process the messages that were queued while the node was busy or stalled.

        Otherwise a step would be closed without them, and would then have to be done again.
        """
        self._is_catching_up = True
        try:
            self.listener.drain()
        finally:
            self._is_catching_up = False

    @property
    def has_clock(self) -> bool:
        """Whether anything drives the steps yet: a clock that has started, or a lockstep."""
        return bool(self._clock_watch.has_started or self.barrier)

    def _publish_markers(self) -> None:
        """Send the markers if anyone subscribes, and then pause in proportion to their number."""
        is_due = time.monotonic() >= self._markers_due
        if is_due and self.is_active and self._markers.get_subscription_count():
            message = self.markers()
            self._markers.publish(message)
            pause = min(len(message.markers) / _MARKERS_PER_SECOND, _MAX_MARKER_PAUSE)
            self._markers_due = time.monotonic() + pause

    def on_pause(self) -> None:
        """React to being deactivated or shut down."""

    def forget_track(self) -> None:
        """Put the tracks back to the prior."""
        raise NotImplementedError

    def on_clock_start(self, now: int) -> None:
        """Start anew, as the clock has started or gone back. `now` is in nanoseconds."""
        raise NotImplementedError

    def on_time(self, now: int) -> None:
        """Do the work that is due at a time in nanoseconds. It is called many times a step."""
        raise NotImplementedError

    def on_lockstep_call(self, step: int) -> None:
        """Do one step of a lockstep, whose messages have all arrived."""
        raise NotImplementedError

    def markers(self) -> MarkerArray:
        """Return what RViz should show of this node."""
        raise NotImplementedError
