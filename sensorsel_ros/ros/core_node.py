"""What the selector and fusion nodes share: inputs, and keeping step with a clock or a barrier."""

from collections.abc import Callable, Mapping
from typing import Any

from visualization_msgs.msg import MarkerArray

from sensorsel_ros.loop.timing import ClockEvent, ClockWatch
from sensorsel_ros.messages.topics import Input
from sensorsel_ros.model.events import Reading, Report
from sensorsel_ros.ros import lockstep
from sensorsel_ros.ros.base import BaseNode


class CoreNode(BaseNode):
    """Subclasses say what happens as time passes, as it jumps back, and at a lockstep call."""

    def __init__(self, name: str, action: int) -> None:
        super().__init__(name)
        self.barrier = None
        self._clock_watch = ClockWatch(self.period)
        if self.flag("lockstep", lockstep.DESCRIPTION):
            self.barrier = lockstep.Barrier(self, action, self.on_call)
            self.listener.lossless_only = True
        else:
            self.every(self.scenario.motion.dt / 8, self.tick, steady=False)
            self.every(min(max(self.scenario.motion.dt / 8, 0.005), 0.1), self.tick)
        self._markers = self.create_publisher(MarkerArray, "markers", 2)
        self.every(min(max(self.scenario.motion.dt, 0.1), 0.5), self._publish_markers)

    def receive(self, name: str, types: tuple[str, ...], callback: Callable[[Any], None]) -> None:
        """Listen to a topic whose messages, good or bad, count towards the barrier."""

        def counted(message: Any) -> None:
            self.guarded(callback, message)
            if self.barrier:
                self.barrier.count()

        self.listener.want(name, types, counted)

    def receive_events(
        self, inputs: Mapping[str, Input], callback: Callable[[Reading | Report], None]
    ) -> None:
        def deliver(entry: Input) -> Callable[[Any], None]:
            def each(message: Any) -> None:
                for event in entry.decode(message):
                    callback(event)
                self.tick()

            return each

        for name, entry in inputs.items():
            self.receive(name, entry.types, deliver(entry))

    def tick(self) -> None:
        """Act on the time, if a clock drives this node and has started."""
        if self.barrier or not (now := self.now()):
            return
        if event := self._clock_watch.note(now):
            if event is ClockEvent.WENT_BACK:
                self.complain("clock_jump", "the clock went back; the track starts again")
            self.on_clock_start(now)
        self.on_time(now)

    @property
    def has_clock(self) -> bool:
        return bool(self._clock_watch.has_started or self.barrier)

    def _publish_markers(self) -> None:
        if self._markers.get_subscription_count():
            self._markers.publish(self.markers())

    def on_clock_start(self, now: int) -> None:
        raise NotImplementedError

    def on_time(self, now: int) -> None:
        raise NotImplementedError

    def on_call(self, step: int) -> None:
        raise NotImplementedError

    def markers(self) -> MarkerArray:
        raise NotImplementedError
