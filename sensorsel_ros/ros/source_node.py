"""Plays a sensor field, simulated or recorded, against the live selector and fusion nodes."""

import json
import time
from array import array
from collections import Counter
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Int64MultiArray

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.files import replacing
from sensorsel_ros.loop import Source
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.activation import command_to_message
from sensorsel_ros.messages.basics import message_class, nanoseconds, time_of
from sensorsel_ros.messages.links import CommandReader
from sensorsel_ros.messages.state import state_from_message
from sensorsel_ros.metrics.history import History
from sensorsel_ros.metrics.running import RunningStatistics
from sensorsel_ros.metrics.summary import Summary, summary_values
from sensorsel_ros.model.events import Command, Commands, Slots
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.recording.outputs import check_outputs
from sensorsel_ros.ros import lockstep, qos
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.ros.sensor_publishers import SensorPublishers
from sensorsel_ros.tracking.channel import Channel
from sensorsel_ros.tracking.estimate import Estimate
from sensorsel_ros.tracking.joining import Joiner, brought_forward
from sensorsel_ros.tracking.shares import read_total

_PENDING = 1000  # steps that may await their estimates
_STATUS = 10.0  # seconds between lines of status
_LAST_WORD = 3.0  # seconds to wait for the last estimate


class _Played(NamedTuple):
    """A step that awaits its estimate."""

    active: tuple[int, ...]
    truth: dict[str, Array] | None
    slots: Slots | None


class SourceNode(BaseNode):
    """At `rate` max it leads a lockstep; at any other it keeps time and waits for nobody."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        rate = self.setting("rate", 1.0, "Speed as a multiple of real time, or max for lockstep.")
        self.rate = inf if str(rate.value).lower() == "max" else rate.number(least=1e-3, most=1e4)
        self.listener.lossless_only = self.rate == inf
        self._patience = self.setting(
            "patience", 15.0, "Seconds to wait for the other nodes before starting."
        ).number(least=0)
        shares = self.setting("shares", 1, "How many fusion nodes share the targets.")
        self._shares, self._joiner = read_total(shares, self.scenario), Joiner(self.scenario)
        self.summary_path = self.text("summary", "A file to write the run's figures to, as JSON.")
        record = self.text("record", "A new folder to record an MCAP bag in.")
        self.shows_progress = self.flag("progress", "Show a progress bar.")
        self._record = Path(record).expanduser() if record else None
        self.history: History | None = None
        self._commands, self._first_steps = Commands(), set[int]()
        self._everyone = tuple(range(len(self.scenario.catalogue)))
        self._is_commanded = self._is_running = False
        self._pending: dict[int, _Played] = {}
        self._reader = CommandReader(self.scenario)
        self._channel = Channel(self.scenario)
        self._played = self._missed = self._fallbacks = 0
        self._sent_at, self._latencies = 0.0, array("f")
        self._last_stamp: int | None = None  # of the last step played
        self._estimated = False  # whether that step's Odometry is in
        self._since = self._ended = time.monotonic()
        self._first_stamp = 0
        self._statistics = RunningStatistics(self.scenario)
        self._outputs = topics.outputs(self.scenario)
        self._own_commands: Any = None  # the publisher that stands in for an absent selector
        self._is_fused = True  # unless a lockstep has given up on the fusion node

    def start(self, source: Source, *, on_wall_clock: bool, keep_history: bool = True) -> None:
        """Begin to play. On the wall clock, `align` is called once the others are ready."""
        self._source, self._on_wall_clock = source, on_wall_clock
        self.history = History(self.scenario) if keep_history else None
        self._step = None if on_wall_clock else source.next_step()
        self.sensors = SensorPublishers(self, self._record, self._shares)
        self._ticker = None if on_wall_clock else self.create_publisher(Clock, "/clock", 10)
        self._time = self.sensors.time = (
            self.now() if self._step is None else self._just_before(self._step)
        )
        self.listen(topics.ACTIVATION, (topics.ACTIVATION_TYPE,), self._on_activation)
        if self._reader.expects_links:
            self.listen(topics.LINKS, (topics.LINKS_TYPE,), self._on_links)
        self.listen(self._outputs.state, (topics.CLOUD_TYPE,), self._on_state)
        self.listen(self._outputs.estimate, (self._outputs.estimate_type,), self._on_estimate)
        self.announce()
        if self.rate == inf:
            self._calls = self.create_publisher(Int64MultiArray, lockstep.TOPIC, qos.LOSSLESS)
            self._call_for_plan()
            self.every(0.1, self._stop_waiting)
        else:
            self.every(min(self.scenario.motion.dt / 16 / self.rate, 0.01), self._tick)
            if self.summary_path:
                self.listen("/diagnostics", (topics.DIAGNOSTICS_TYPE,), self._on_diagnostics)
        self.every(_STATUS, self._say_status)

    def check_outputs(self, outputs: list[str], inputs: list[str]) -> None:
        """Refuse, before the run, a summary or other output that is an input or is unwritable."""
        paths = [Path(name) for name in (self.summary_path, *outputs) if name]
        check_outputs(paths, [self.scenario.source, *inputs], force=True)

    def announce(self) -> None:
        """Publish whatever comes before the first step."""

    def align(self, step: int) -> None:
        """Make the source's next step follow this one."""

    def on_step(self) -> None:
        """Note that a step was played."""

    def finish(self, history: History) -> Summary:
        """Sum up the run."""
        return history.summary(Counter())

    def on_failure(self, error: Exception) -> None:
        raise error  # A run that cannot go on must end, not hang.

    def _say(self, text: str) -> None:
        if not self.summary_path:  # Whoever asks for the file shows the run in their own way.
            self.get_logger().info(text)

    @property
    def _figures(self) -> str:
        return (
            str(self._statistics)
            if self._statistics.steps
            else f"{self._played} steps, and no estimate"
        )

    def _say_status(self) -> None:
        if self._played:
            self._say(f"so far {self._figures}")
        elif not self._is_commanded:
            self.complain("waiting", "for the selector's first command")
        elif not self.sensors.is_heard:
            self.complain("waiting", "for the fusion node to listen")

    def _stop_waiting(self) -> None:
        """Go on with a lockstep whose selector or fusion node has not come within `patience`."""
        if self._is_running or time.monotonic() < self._since + self._patience:
            self._advance_lockstep()  # The first step waits for fusion to listen.
            return
        self._is_running = True
        fusing = self.count_publishers(self.resolve_topic_name(self._outputs.state))
        self._is_fused = fusing >= self._shares
        if not self.count_publishers(self.resolve_topic_name(topics.ACTIVATION)):
            kind = message_class(topics.ACTIVATION_TYPE)
            self._own_commands = self.create_publisher(kind, topics.ACTIVATION, qos.LOSSLESS)
        self._warn_of_absent(has_selector=not self._own_commands, has_fusion=self._is_fused)
        if self._own_commands:
            self._call_for_plan()
        self._advance_lockstep()

    def _warn_of_absent(self, *, has_selector: bool, has_fusion: bool) -> None:
        if not has_selector:
            self.complain("no_selector", "none came in time, so every sensor is on")
        if not has_fusion:
            one = "no fusion node came in time, so there are no estimates"
            several = f"fewer than {self._shares} fusion nodes came in time"
            self.complain("no_fusion", one if self._shares == 1 else several)

    def _just_before(self, step: int) -> int:
        """A time at which the selector plans this step without waiting for an estimate."""
        return step * self.period - self.period * 7 // 16

    def _on_activation(self, message: Any) -> None:
        command = self._reader.activation(message, self._time)
        self.sensors.record(topics.ACTIVATION, message, latched=True)
        self._on_command(command)

    def _on_links(self, message: Any) -> None:
        command = self._reader.links(message)
        self.sensors.record(topics.LINKS, message, latched=True)
        self._on_command(command)

    def _on_command(self, command: Command | None) -> None:
        if command is None:
            return
        self._commands.add(command)
        self._first_steps.add(command.first)
        self._is_commanded = True
        if self._sent_at and command.first == self._step:
            self._latencies.append(time.perf_counter() - self._sent_at)
            self._sent_at = 0.0
        self._advance_lockstep()

    def _on_diagnostics(self, message: Any) -> None:
        for status in message.status:
            for pair in status.values if status.hardware_id == self.get_namespace() else ():
                if pair.key == "fallbacks" and pair.value.isdigit():
                    self._fallbacks = int(pair.value)

    def _on_state(self, message: Any) -> None:
        part = state_from_message(self.scenario, message)
        if part.estimate.stamp // self.period in self._pending:
            self.sensors.record(self._outputs.state, message, latched=True)
        for estimate in self._joiner.add(part):
            if pending := self._pending.pop(estimate.stamp // self.period, None):
                self._note(brought_forward(self.scenario, estimate), pending)
        self._advance_lockstep()

    def _note(self, estimate: Estimate, played: _Played) -> None:
        if not self.summary_path:  # Only the log shows them.
            self._statistics.add(estimate, played.active, played.truth)
        if self.history is not None:
            self.history.add(estimate, *played)

    def _on_estimate(self, message: Any) -> None:
        stamp = nanoseconds(message.header.stamp)
        if self._last_stamp is not None and stamp >= self._first_stamp:
            self.sensors.record(self._outputs.estimate, message)
            self._estimated = self._estimated or stamp == self._last_stamp
            self._advance_lockstep()

    @property
    def _is_answered(self) -> bool:
        is_unlisted = self._shares > 1 and bool(self._own_commands)  # That is the selector's job.
        return (
            self._last_stamp is None
            or not self._is_fused
            or (
                (self._estimated or is_unlisted)
                and self._last_stamp // self.period not in self._pending
            )
        )

    def _call_for_plan(self) -> None:
        if self._step is None:
            return
        if self._own_commands:
            command = Command(self._step, (self._everyone,))
            self._own_commands.publish(command_to_message(self.scenario.network, command))
        else:
            sent = self.sensors.reports_sent + self._played * self._shares * self._is_fused
            self._calls.publish(lockstep.call(lockstep.PLAN, self._step, sent))

    def _advance_lockstep(self) -> None:
        if self.rate < inf or not self._is_answered:
            return
        if self._step is None:
            self.is_done = True
        elif (step := self._step) in self._first_steps and (
            self._is_running or self.sensors.is_heard
        ):
            self._is_running = True
            self._set_clock(step * self.period)
            self._play(step)
            sent = self.sensors.readings_sent + self.sensors.reports_sent + self._played
            self._calls.publish(lockstep.call(lockstep.FUSE, step, sent))
            self._call_for_plan()

    def _tick(self) -> None:
        wall = time.monotonic()
        if not self._is_running:
            # Fusion keeps only its last state for a late subscriber, so the first would be lost.
            hears_states = not self.listener.is_pending(self._outputs.state)
            is_ready = self._is_commanded and self.sensors.is_heard and hears_states
            self._is_running = is_ready or wall > self._since + self._patience
            if self._is_running:
                self._since = wall
                self._warn_of_absent(
                    has_selector=self._is_commanded, has_fusion=self.sensors.is_heard
                )
                if self._on_wall_clock:
                    self.align(self.now() // self.period + 1)
                    self._step = self._source.next_step()
            self._set_clock(self._time)
            return
        # A simulated clock never leaps: if this process stalls, the others get their time back.
        leap = min(round((wall - self._since) * self.rate * NANOSECONDS), self.period // 8)
        now = self.now() if self._on_wall_clock else self._time + leap
        if self._step is None:
            self.is_done = (
                self._is_answered
                or wall > self._ended + _LAST_WORD + 2 * self.scenario.motion.dt / self.rate
            )
        elif not self._on_wall_clock and abs(self._step * self.period - now) > 2 * self.period:
            now = self._just_before(self._step)  # The source skipped a pause, or went back.
        elif now >= self._step * self.period:
            self._missed += self._step not in self._first_steps and self._is_commanded
            self._play(self._step)
            self._ended = wall
        self._since = wall
        self._set_clock(now)

    def _set_clock(self, now: int) -> None:
        self._time = now
        if self._ticker:
            self._ticker.publish(Clock(clock=time_of(now)))

    def _play(self, step: int) -> None:
        """Obey the command for a step. With no selector at all, every sensor is on."""
        active = (self._commands.at(step) or ()) if self._is_commanded else self._everyone
        frame = self._source.frame(active)
        slots = self._commands.slots_at(step)
        if slots is not None:
            frame = replace(frame, readings=self._channel.passed(frame.readings, slots))
        if not self._played:
            self._say(f"ready: {len(self.scenario.catalogue)} sensors of {self.scenario.source}")
        stamp = step * self.period
        self._first_stamp = stamp if self._last_stamp is None else min(self._first_stamp, stamp)
        self._last_stamp, self._estimated = stamp, False
        self._pending[step] = _Played(active, frame.truth, slots)
        self._pending.pop(step - _PENDING, None)
        self.sensors.send(stamp, frame)
        self._sent_at = time.perf_counter() if self.history is not None else 0.0
        self._played += 1
        self._commands.keep(step + 1, step + _PENDING)
        self._first_steps = {first for first in self._first_steps if first > step}
        self._step = self._source.next_step()
        self.on_step()

    def close(self) -> None:
        self.sensors.close()
        if not self.history:
            self._say(f"in all {self._figures}")
            return
        summary = self.finish(self.history)
        if not self.summary_path:
            is_new = summary.error and not self._statistics.has_truth
            known = f", {self.history.metric.name} {summary.error:.3g} m" if is_new else ""
            self._say(f"in all {self._statistics}{known}")
            return
        figures = summary_values(summary, self.history.metric)
        del figures["drops"]
        figures.update(missed_steps=self._missed, fallbacks=self._fallbacks)
        for name, share in (("latency_ms_median", 50), ("latency_ms_p99", 99)):
            figures[name] = (
                1e3 * float(np.percentile(self._latencies, share)) if self._latencies else None
            )
        with replacing(Path(self.summary_path)) as file:
            file.write(json.dumps(figures))
