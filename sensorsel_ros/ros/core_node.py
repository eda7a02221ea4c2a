"""What the selector and fusion nodes share: inputs, and keeping step with a clock or a barrier."""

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

_AWAY = 0.25  # of a step without a tick, which is twice their usual interval
_MARKERS_A_SECOND = 1000  # They take about a twentieth of a core.
_LONGEST_REST = 0.4  # seconds between markers, which fade after one


class CoreNode(LifecycleNodeMixin, BaseNode):  # type: ignore[misc]
    """A lifecycle node. Subclasses say what happens with time, a clock jump or a lockstep call."""

    def __init__(self, name: str, action: int) -> None:
        BaseNode.__init__(self, name)
        LifecycleNodeMixin.__init__(self)
        self.barrier, self.is_active = None, False
        self._autostart = self.flag(
            "autostart", "Configure and activate without being told to.", default=True
        )
        self._frames = Frames(self.scenario, self.drops)
        self._clock_watch = ClockWatch(self.period)
        self._last_time, self._is_catching_up = 0, False
        # After more, the newest readings would be refused as being ahead of the track.
        self._longest_absence = (steps_ahead(self.scenario) - 1) * self.period
        if self.flag("lockstep", lockstep.DESCRIPTION):
            self.barrier = lockstep.Barrier(self, action, self.on_call)
            self.listener.lossless_only = True
        else:
            self.every(self.scenario.motion.dt / 8, self.tick, steady=False)
            self.every(min(max(self.scenario.motion.dt / 8, 0.005), 0.1), self.tick)
        self._markers = self.create_publisher(MarkerArray, "markers", 2)
        self._next_markers = 0.0  # by the steady clock
        self.every(min(max(self.scenario.motion.dt, 0.1), 0.5), self._publish_markers)

    def receive(self, name: str, types: tuple[str, ...], callback: Callable[[Any], None]) -> None:
        """Listen to a topic whose messages, good or bad, count towards the barrier."""

        def counted(message: Any) -> None:
            self.guarded(callback, message)
            if self.barrier:
                self.barrier.count()

        self.listener.want(name, types, counted)

    def receive_events(
        self,
        inputs: Mapping[str, Input],
        callback: Callable[[Any], None],
        is_wanted: Callable[[str], bool] | None = None,
    ) -> None:
        """Listen to the sensors and, where tf2 is installed, to the frames that they stand in.

        A target's own topic is left alone unless its label is wanted.
        """

        def on_message(entry: Input, message: Any) -> None:
            for event in entry.decode(message):
                if not entry.types and isinstance(event, Reading) and not event.stamp:
                    event = event._replace(stamp=self.now())  # Many vendors' types have no time.
                for placed in self._frames.place(event):
                    callback(placed)
            self.tick()

        def on_transforms(static: bool, message: Any) -> None:
            self.tick()  # If the clock has just gone back, these must outlive the clearing.
            for event in self._frames.transforms(message, static=static):
                callback(event)
            self.tick()

        def listener_of(entry: Input, label: str) -> Callable[[Any], None] | None:
            if is_wanted and not is_wanted(label):
                return None
            return partial(self.guarded, on_message, entry.under(label))

        for name, entry in inputs.items():
            self.receive(name, entry.types, partial(on_message, entry))
            if entry.has_labels and not self.barrier:
                self.listener.want_under(name, entry.types, partial(listener_of, entry))
        if not self.barrier and find_spec("tf2_msgs"):
            for name in (topics.TF, topics.TF_STATIC):
                self.listen(
                    name, topics.TF_TYPES[:1], partial(on_transforms, name == topics.TF_STATIC)
                )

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

    def on_pause(self) -> None:
        """Do what must be done on ceasing to be active."""

    def forget_track(self) -> None:
        raise NotImplementedError

    def tick(self) -> None:
        """Act on the time, if a clock drives this node and has started."""
        if self.barrier or self._is_catching_up or not (now := self.now()):
            return
        if _AWAY * self.period < now - self._last_time < self._longest_absence:
            now = self._catch_up()
        if now < self._last_time:
            self._frames.clear()
        self._last_time = now
        if event := self._clock_watch.note(now):
            if event is ClockEvent.WENT_BACK:
                self.complain("clock_jump", "the clock went back; the track starts again")
            self.on_clock_start(now)
        self.on_time(now)

    def _catch_up(self) -> int:
        """Take in what came while the node was busy or stalled, and return the time after that.

        Or a step would be closed without readings that are only queued, and then be done again.
        """
        self._is_catching_up = True
        try:
            self.listener.sweep()
        finally:
            self._is_catching_up = False
        return self.now()

    @property
    def has_clock(self) -> bool:
        return bool(self._clock_watch.has_started or self.barrier)

    def _publish_markers(self) -> None:
        is_due = time.monotonic() >= self._next_markers
        if is_due and self.is_active and self._markers.get_subscription_count():
            self._markers.publish(message := self.markers())
            rest = min(len(message.markers) / _MARKERS_A_SECOND, _LONGEST_REST)
            self._next_markers = time.monotonic() + rest

    def on_clock_start(self, now: int) -> None:
        raise NotImplementedError

    def on_time(self, now: int) -> None:
        raise NotImplementedError

    def on_call(self, step: int) -> None:
        raise NotImplementedError

    def markers(self) -> MarkerArray:
        raise NotImplementedError
