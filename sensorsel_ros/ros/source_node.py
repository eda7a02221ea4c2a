"""Plays a sensor field, simulated or recorded, against the live selector and fusion nodes.

At `rate` max it leads a lockstep: it calls for a plan, plays that step, calls for its fusion, and
waits for the estimate. At any other rate it follows the wall clock or publishes `/clock`, and once
it has started it waits for nobody.
"""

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

_MAX_PENDING = 1000  # steps that may await their estimates, which bounds memory without fusion
_STATUS_PERIOD = 10.0  # seconds between lines of progress in the log
_LAST_ESTIMATE_WAIT = 3.0  # seconds, beyond two steps, after which a run ends without it
_WAITING_PERIOD = 0.1  # seconds between looks for the other nodes of a lockstep
_TICKS_PER_STEP = 16  # twice as many as the selector and fusion nodes have
_MAX_TICK_PERIOD = 0.01  # seconds, so that even long steps are played on time


class _PlayedStep(NamedTuple):
    """A step that awaits its estimate."""

    active: tuple[int, ...]
    truth: dict[str, Array] | None
    slots: Slots | None


class SourceNode(BaseNode):
    """A subclass declares its parameters, and then calls `start` with its source of readings."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        rate = self.setting("rate", 1.0, "Speed as a multiple of real time, or max for lockstep.")
        self._is_lockstep = str(rate.value).lower() == "max"
        self.rate = inf if self._is_lockstep else rate.number(least=1e-3, most=1e4)
        self.listener.lossless_only = self._is_lockstep
        self._patience = self.setting(
            "patience", 15.0, "Seconds to wait for the other nodes before starting."
        ).number(least=0)
        shares = self.setting("shares", 1, "How many fusion nodes share the targets.")
        self._fusion_count = read_total(shares, self.scenario)
        self.summary_path = self.text_setting(
            "summary", "A file to write the run's metrics to, as JSON."
        )
        bag = self.text_setting("record", "A new folder to record an MCAP bag in.")
        self._bag_path = Path(bag).expanduser() if bag else None
        self.shows_progress = self.flag_setting("progress", "Show a progress bar.")

        self._is_running = False  # The other nodes have come, or are no longer waited for.
        self._created_at = time.monotonic()
        self._last_tick_at = self._created_at  # seconds of the steady clock, as is the next
        self._last_played_at = self._created_at

        # Commands.
        self._command_reader = CommandReader(self.scenario)
        self._commands = Commands()
        self._planned_steps: set[int] = set()  # those to come at which a command starts
        self._has_command = False
        self._all_sensors = tuple(range(len(self.scenario.catalogue)))
        self._channel = Channel(self.scenario)
        self._stand_in_selector: Any = None  # publishes commands if a lockstep has no selector

        # Estimates.
        self._outputs = topics.outputs(self.scenario)
        self._joiner = Joiner(self.scenario)
        self._pending: dict[int, _PlayedStep] = {}
        self._first_stamp = 0  # the earliest of the steps played
        self._last_stamp: int | None = None  # of the last step played
        self._has_last_estimate = False  # That step's Odometry, or list of tracks, has arrived.
        self._has_fusion = True  # unless a lockstep has given up on it

        # Metrics.
        self.history: History | None = None
        self._statistics = RunningStatistics(self.scenario)
        self._played_steps = 0
        self._missed_steps = 0
        self._fallbacks = 0
        self._latencies = array("f")  # seconds from a step's readings to the next step's command
        self._readings_sent_at = 0.0  # by `perf_counter`; 0 while no latency is being measured

    def start(self, source: Source, *, on_wall_clock: bool, keep_history: bool = True) -> None:
        """Begin to play. On the wall clock, `align` is called once the other nodes are ready."""
        self._source = source
        self._on_wall_clock = on_wall_clock
        self.history = History(self.scenario) if keep_history else None
        self._next_step = None if on_wall_clock else source.next_step()  # None again at the end
        self.sensors = SensorPublishers(self, self._bag_path, self._fusion_count)
        self._clock_publisher = None
        if not on_wall_clock:
            self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        self._time = self.now() if self._next_step is None else self._just_before(self._next_step)
        self.sensors.time = self._time

        self.listen(topics.ACTIVATION, (topics.ACTIVATION_TYPE,), self._on_activation)
        if self._command_reader.expects_links:
            self.listen(topics.LINKS, (topics.LINKS_TYPE,), self._on_links)
        self.listen(self._outputs.state, (topics.CLOUD_TYPE,), self._on_state)
        self.listen(self._outputs.estimate, (self._outputs.estimate_type,), self._on_estimate)
        self.announce()

        if self._is_lockstep:
            self._calls = self.create_publisher(Int64MultiArray, lockstep.TOPIC, qos.LOSSLESS)
            self._call_for_plan()
            self.call_every(_WAITING_PERIOD, self._poll_lockstep)
        else:
            tick_period = self.scenario.motion.dt / _TICKS_PER_STEP / self.rate
            self.call_every(min(tick_period, _MAX_TICK_PERIOD), self._tick)
            if self.summary_path:
                self.listen(topics.DIAGNOSTICS, (topics.DIAGNOSTICS_TYPE,), self._on_diagnostics)
        self.call_every(_STATUS_PERIOD, self._log_progress)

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

    # Messages from the selector and fusion nodes.

    def _on_activation(self, message: Any) -> None:
        command = self._command_reader.activation(message, self._time)
        self.sensors.record(topics.ACTIVATION, message, latched=True)
        self._on_command(command)

    def _on_links(self, message: Any) -> None:
        command = self._command_reader.links(message)
        self.sensors.record(topics.LINKS, message, latched=True)
        self._on_command(command)

    def _on_command(self, command: Command | None) -> None:
        if command is None:
            return
        self._commands.add(command)
        self._planned_steps.add(command.first)
        self._has_command = True
        if self._readings_sent_at and command.first == self._next_step:
            self._latencies.append(time.perf_counter() - self._readings_sent_at)
            self._readings_sent_at = 0.0
        self._advance_lockstep()

    def _on_diagnostics(self, message: Any) -> None:
        """Take the count of fallbacks from the selector of this namespace."""
        for status in message.status:
            if status.hardware_id != self.get_namespace():
                continue
            for pair in status.values:
                if pair.key == "fallbacks" and pair.value.isdigit():
                    self._fallbacks = int(pair.value)

    def _on_state(self, message: Any) -> None:
        part = state_from_message(self.scenario, message)
        if part.estimate.stamp // self.period in self._pending:
            self.sensors.record(self._outputs.state, message, latched=True)
        for estimate in self._joiner.add(part):
            if played := self._pending.pop(estimate.stamp // self.period, None):
                self._add_to_metrics(brought_forward(self.scenario, estimate), played)
        self._advance_lockstep()

    def _add_to_metrics(self, estimate: Estimate, played: _PlayedStep) -> None:
        if not self.summary_path:  # Only the log shows the running statistics.
            self._statistics.add(estimate, played.active, played.truth)
        if self.history is not None:
            self.history.add(estimate, played.active, played.truth, played.slots)

    def _on_estimate(self, message: Any) -> None:
        stamp = nanoseconds(message.header.stamp)
        if self._last_stamp is None or stamp < self._first_stamp:
            return
        self.sensors.record(self._outputs.estimate, message)
        if stamp == self._last_stamp:
            self._has_last_estimate = True
        self._advance_lockstep()

    @property
    def _is_last_step_fused(self) -> bool:
        """Whether all the outputs that are to be expected of the last step have arrived."""
        if self._last_stamp is None or not self._has_fusion:
            return True
        has_state = self._last_stamp // self.period not in self._pending
        # With shares it is the selector that lists the tracks, so without one no list comes.
        expects_estimate = not (self._fusion_count > 1 and self._stand_in_selector)
        return has_state and (self._has_last_estimate or not expects_estimate)

    # Leading a lockstep.

    def _poll_lockstep(self) -> None:
        """Start once fusion subscribes, or after `patience` without the nodes that are absent."""
        if not self._is_running and time.monotonic() >= self._created_at + self._patience:
            self._go_on_without_absent_nodes()
        self._advance_lockstep()

    def _go_on_without_absent_nodes(self) -> None:
        self._is_running = True
        fusion_nodes = self.count_publishers(self.resolve_topic_name(self._outputs.state))
        self._has_fusion = fusion_nodes >= self._fusion_count
        has_selector = self.count_publishers(self.resolve_topic_name(topics.ACTIVATION)) > 0
        self._warn_of_absent(has_selector=has_selector, has_fusion=self._has_fusion)
        if not has_selector:
            self._stand_in_selector = self.create_publisher(
                message_class(topics.ACTIVATION_TYPE), topics.ACTIVATION, qos.LOSSLESS
            )
            self._call_for_plan()

    def _call_for_plan(self) -> None:
        step = self._next_step
        if step is None:
            return
        if self._stand_in_selector:
            command = Command(step, (self._all_sensors,))
            self._stand_in_selector.publish(command_to_message(self.scenario.network, command))
            return
        states_sent = self._played_steps * self._fusion_count if self._has_fusion else 0
        message_count = self.sensors.reports_sent + states_sent
        self._calls.publish(lockstep.call(lockstep.PLAN, step, message_count))

    def _advance_lockstep(self) -> None:
        """Play the next step if the last has been fused and this one has been planned."""
        if not (self._is_lockstep and self._is_last_step_fused):
            return
        step = self._next_step
        if step is None:
            self.is_done = True
            return
        if step not in self._planned_steps:
            return
        if not (self._is_running or self.sensors.is_fusion_subscribed):
            return
        self._is_running = True
        self._set_clock(step * self.period)
        self._play(step)
        commands_sent = self._played_steps
        message_count = self.sensors.readings_sent + self.sensors.reports_sent + commands_sent
        self._calls.publish(lockstep.call(lockstep.FUSE, step, message_count))
        self._call_for_plan()

    # Following or driving a clock.

    def _tick(self) -> None:
        wall = time.monotonic()
        if not self._is_running:
            self._start_if_ready(wall)
            self._set_clock(self._time)
            return
        now = self.now() if self._on_wall_clock else self._time + self._simulated_advance(wall)
        step = self._next_step
        if step is None:
            two_steps = 2 * self.scenario.motion.dt / self.rate
            is_overdue = wall > self._last_played_at + _LAST_ESTIMATE_WAIT + two_steps
            self.is_done = self._is_last_step_fused or is_overdue
        elif not self._on_wall_clock and abs(step * self.period - now) > 2 * self.period:
            now = self._just_before(step)  # The source skipped a pause, or went back.
        elif now >= step * self.period:
            if self._has_command and step not in self._planned_steps:
                self._missed_steps += 1
            self._play(step)
            self._last_played_at = wall
        self._last_tick_at = wall
        self._set_clock(now)

    def _start_if_ready(self, wall: float) -> None:
        """Start to run once the other nodes have come, or `patience` has run out."""
        # Fusion keeps only its last state for a late subscriber, so the first would be lost.
        receives_states = not self.listener.is_pending(self._outputs.state)
        is_ready = self._has_command and self.sensors.is_fusion_subscribed and receives_states
        if not (is_ready or wall > self._created_at + self._patience):
            return
        self._is_running = True
        self._last_tick_at = wall
        self._warn_of_absent(
            has_selector=self._has_command, has_fusion=self.sensors.is_fusion_subscribed
        )
        if self._on_wall_clock:
            self.align(self.now() // self.period + 1)
            self._next_step = self._source.next_step()

    def _simulated_advance(self, wall: float) -> int:
        """Return the nanoseconds by which `/clock` moves on in this tick.

        That is at most an eighth of a step, so if this process stalls, the others lose no time.
        """
        elapsed = round((wall - self._last_tick_at) * self.rate * NANOSECONDS)
        return min(elapsed, self.period // 8)

    def _just_before(self, step: int) -> int:
        """Return a time at which the selector plans this step without waiting for an estimate.

        It waits until the middle of the step before, and this is a sixteenth of a step later.
        """
        return step * self.period - self.period * 7 // 16

    def _set_clock(self, now: int) -> None:
        self._time = now
        if self._clock_publisher:
            self._clock_publisher.publish(Clock(clock=time_of(now)))

    # Playing a step, and reporting.

    def _play(self, step: int) -> None:
        """Send the readings commanded for a step. With no selector, every sensor is on."""
        active = (self._commands.at(step) or ()) if self._has_command else self._all_sensors
        frame = self._source.frame(active)
        slots = self._commands.slots_at(step)
        if slots is not None:
            frame = replace(frame, readings=self._channel.passed(frame.readings, slots))
        if not self._played_steps:
            self._log(f"ready: {len(self.scenario.catalogue)} sensors of {self.scenario.source}")

        stamp = step * self.period
        self._first_stamp = stamp if self._last_stamp is None else min(self._first_stamp, stamp)
        self._last_stamp = stamp
        self._has_last_estimate = False
        self._pending[step] = _PlayedStep(active, frame.truth, slots)
        self._pending.pop(step - _MAX_PENDING, None)
        self.sensors.send(stamp, frame)
        self._readings_sent_at = time.perf_counter() if self.history is not None else 0.0

        self._played_steps += 1
        self._commands.keep(step + 1, step + _MAX_PENDING)
        self._planned_steps = {planned for planned in self._planned_steps if planned > step}
        self._next_step = self._source.next_step()
        self.on_step()

    def _log(self, text: str) -> None:
        if not self.summary_path:  # Whoever asks for the file shows the run in their own way.
            self.get_logger().info(text)

    def _metrics_text(self) -> str:
        if self._statistics.steps:
            return str(self._statistics)
        return f"{self._played_steps} steps, and no estimate"

    def _log_progress(self) -> None:
        if self._played_steps:
            self._log(f"so far {self._metrics_text()}")
        elif not self._has_command:
            self.warn_throttled("waiting", "for the selector's first command")
        elif not self.sensors.is_fusion_subscribed:
            self.warn_throttled("waiting", "for the fusion node to listen")

    def _warn_of_absent(self, *, has_selector: bool, has_fusion: bool) -> None:
        if not has_selector:
            self.warn_throttled("no_selector", "none came in time, so every sensor is on")
        if has_fusion:
            return
        if self._fusion_count == 1:
            detail = "no fusion node came in time, so there are no estimates"
        else:
            detail = f"fewer than {self._fusion_count} fusion nodes came in time"
        self.warn_throttled("no_fusion", detail)

    def close(self) -> None:
        """Close the bag, and log the run's metrics or write them to the `summary` file."""
        self.sensors.close()
        if not self.history:
            self._log(f"in all {self._metrics_text()}")
            return
        summary = self.finish(self.history)
        if self.summary_path:
            self._write_summary(summary_values(summary, self.history.metric))
            return
        text = f"in all {self._statistics}"
        if summary.error and not self._statistics.has_truth:  # A recording's truth comes only now.
            text += f", {self.history.metric.name} {summary.error:.3g} m"
        self._log(text)

    def _write_summary(self, metrics: dict[str, Any]) -> None:
        del metrics["drops"]  # The fusion node counts those, and not this one.
        metrics["missed_steps"] = self._missed_steps
        metrics["fallbacks"] = self._fallbacks
        metrics["latency_ms_median"] = self._latency_ms(percentile=50)
        metrics["latency_ms_p99"] = self._latency_ms(percentile=99)
        with replacing(Path(self.summary_path)) as file:
            file.write(json.dumps(metrics))

    def _latency_ms(self, percentile: int) -> float | None:
        if not self._latencies:
            return None
        return 1e3 * float(np.percentile(self._latencies, percentile))
