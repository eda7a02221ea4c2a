"""The selector node: estimates and covariances in, activation commands out."""

import time
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np
from std_msgs.msg import Bool
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import MarkerArray

from sensorsel_ros.common.errors import listing
from sensorsel_ros.messages import markers, topics
from sensorsel_ros.messages.activation import command_to_message
from sensorsel_ros.messages.basics import nanoseconds, time_of
from sensorsel_ros.messages.links import may_have_links
from sensorsel_ros.messages.odometry import track_from_odometry
from sensorsel_ros.messages.state import state_from_message
from sensorsel_ros.messages.tracks import tracks_from_message
from sensorsel_ros.model.events import Command
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.ros import lockstep, qos
from sensorsel_ros.ros.base import run
from sensorsel_ros.ros.batteries import Batteries
from sensorsel_ros.ros.core_node import CoreNode
from sensorsel_ros.ros.estimate_publishers import TrackLists
from sensorsel_ros.ros.link_publishers import LinkPublishers
from sensorsel_ros.ros.selector_settings import SelectorSettings
from sensorsel_ros.selector.other_tracks import OtherTracks
from sensorsel_ros.selector.request import Request
from sensorsel_ros.selector.supervisor import Supervisor
from sensorsel_ros.selector.timing import PlanTimer
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.joining import Joiner, brought_forward
from sensorsel_ros.tracking.shares import MAX_SHARES

_SOLVER_FRACTION = 0.6  # of the time left once the problem is built; a last round may overrun
_TIME_LIMIT_GRACE = 2  # times `time_limit`, after which a solver is no longer waited for
_MAX_GAP_SECONDS = 0.5  # for the bound behind the diagnostic `gap`, which is found once a second


class SelectorNode(CoreNode):
    """Connects a `Selector` to the estimates of fusion or another tracker, and to the sensors."""

    def __init__(self) -> None:
        super().__init__("selector", lockstep.PLAN)
        self._settings = SelectorSettings(self)
        self._selector = self._settings.selector
        self._supervisor = Supervisor()
        self._batteries = Batteries(self, self._settings)
        self._timer = PlanTimer(self.scenario)
        self._joiner = Joiner(self.scenario)
        self._track_lists: TrackLists | None = None  # made once fusion proves to be in shares
        self._ledger_at_clock_start: Ledger | None = None  # kept until any sensor is heard
        self._powered: tuple[int, ...] = ()  # in the last command's first step

        # For diagnostics. The first two are of the time since their last message.
        self._planning_seconds: list[float] = []
        self._problems: set[str] = set()
        self._fallbacks = 0
        self._slot_count: int | None = None  # in the last command's first step

        self._activation = self.step_publisher(JointTrajectory, topics.ACTIVATION, qos.LATCHED)
        self._links = LinkPublishers(self) if may_have_links(self.scenario) else None
        self._switches = [
            self.create_publisher(Bool, f"{sensor.prefix}/active", qos.LATCHED)
            for sensor in self._settings.sensors_with_topics
        ]
        for switch in self._switches:
            switch.publish(Bool(data=False))

        state_topic = topics.outputs(self.scenario).state
        self.listen_counted(state_topic, (topics.CLOUD_TYPE,), self._on_state)
        if not self.barrier:
            self._listen_to_other_trackers()
        self.listen_to_events(topics.report_inputs(self.scenario.network), self._selector.report)

    def _listen_to_other_trackers(self) -> None:
        if self.scenario.targets is None:
            self.listen(topics.PREDICTION, (topics.ODOMETRY_TYPE,), self._on_prediction)
            return
        self._other_tracks = OtherTracks(self.scenario, self.drops)
        self.listen(topics.TRACKS, (*topics.SCAN_TYPES, topics.ODOMETRY_TYPE), self._on_tracks)
        for name in topics.named_targets(self.scenario):
            topic = f"{topics.target_prefix(name)}/prediction"
            self.listen(topic, (topics.ODOMETRY_TYPE,), partial(self._on_tracks, name=name))

    def _on_state(self, message: Any) -> None:
        part = state_from_message(self.scenario, message)
        if not self.barrier:
            self._timer.check_time(part.estimate.stamp, self.now())
        self._observe_states(self._joiner.add(part))
        self.tick()

    def _observe_states(self, estimates: list[Estimate]) -> None:
        """Take in fusion's estimates. No share has all tracks, so the lists are sent from here."""
        for estimate in estimates:
            with self.drops.counting():
                self._observe(estimate, is_state=True)
            if self._joiner.shares:
                if self._track_lists is None:
                    self._track_lists = TrackLists(self)
                self._track_lists.publish(brought_forward(self.scenario, estimate))

    def _on_prediction(self, message: Any) -> None:
        """Take in any tracker's Odometry of a single target, unless fusion's state is coming."""
        if not self._timer.wants_odometry(self.now()):
            return
        track, lacks_covariance = track_from_odometry(self.scenario, message)
        if lacks_covariance:
            self.warn_throttled(
                "no_covariance", "the prediction lacks a covariance; using the prior's"
            )
        if not track.stamp:
            self.warn_throttled(
                "zero_stamp", "the prediction has a zero stamp; taking it as of now"
            )
            track = replace(track, stamp=self.now())
        self._observe(Estimate.of_single(TargetEstimate(track)), is_state=False)
        self.tick()

    def _on_tracks(self, message: Any, name: str = "") -> None:
        """Likewise for several targets. A `name`, from the topic, replaces the message's own."""
        if not self._timer.wants_odometry(self.now()):
            return
        if not nanoseconds(message.header.stamp):
            self.warn_throttled("zero_stamp", "the tracks have a zero stamp; taking them as of now")
            message.header.stamp = time_of(self.now())
        tracks, lacks_covariance = tracks_from_message(self.scenario, message)
        if lacks_covariance:
            self.warn_throttled("no_covariance", "a track lacks a covariance; planning on a guess")
        stamp = nanoseconds(message.header.stamp)
        self._timer.check_time(stamp, self.now())
        tracks = {name or label: track for label, track in tracks.items()}
        has_all_tracks = not hasattr(message, "twist")  # An Odometry has only one.
        estimate = self._other_tracks.joined(tracks, stamp, is_whole=has_all_tracks)
        self._observe(estimate, is_state=False)
        self.tick()

    def _observe(self, estimate: Estimate, *, is_state: bool) -> None:
        """Give the selector an estimate, which `is_state` if it is from the fusion node."""
        if not self.barrier:
            self._timer.accept(estimate.stamp, self.now(), is_state=is_state)
        self._selector.observe(estimate)
        if estimate.heard or not is_state:
            self._ledger_at_clock_start = None

    def on_clock_start(self, now: int) -> None:
        if self._timer.has_planned:
            self._selector.forget_track()
            self._joiner.restart()
            if self._ledger_at_clock_start is not None and self.get_parameter("use_sim_time").value:
                # Time ran without any sensor, as in `ros2 bag play --delay`, so nothing was spent.
                self._selector.ledger = self._ledger_at_clock_start
                self._settings.save_energy()
        self._ledger_at_clock_start = deepcopy(self._selector.ledger)
        self._timer.restart(now, time.monotonic())
        if not self.is_active:
            self.on_pause()

    def on_time(self, now: int) -> None:
        if self.is_active and (turn := self._timer.turn(now, time.monotonic())):
            self._observe_states(self._joiner.flush(turn.overdue))
            self._plan(turn.step, turn.seconds)

    def on_lockstep_call(self, step: int) -> None:
        if self.is_active:
            self._plan(step, inf)
        else:
            self._send(self._selector.rest(step))

    def on_pause(self) -> None:
        """Cancel the last plan, so that no sensor wakes for it."""
        if self.has_clock and not self.barrier:
            self._send(self._selector.rest(self.now() // self.period + 1))
            self._timer.restart(self.now(), time.monotonic())  # Paused steps are not missed ones.

    def forget_track(self) -> None:
        self._selector.forget_track()

    def _plan(self, step: int, seconds: float) -> None:
        """Plan from a step on, within so many seconds of wall time, and send the command."""
        began = time.perf_counter()
        time_limit = self._settings.time_limit or inf
        deadline = Deadline(min(seconds, _TIME_LIMIT_GRACE * time_limit))
        request = self._selector.request(step, self._supervisor.late_plan(step))
        self._timer.note_build_time(time.perf_counter() - began)

        request = request.until(Deadline(min(_SOLVER_FRACTION * deadline.left, time_limit)))
        timeout = deadline.left if deadline.left < inf else None
        mask, failure = self._supervisor.solve(request, timeout)
        if not failure:
            request = request.feasible
        draft = self._selector.draft(request, mask)
        if not self.barrier and not self._timer.is_in_time(step, self.now()):
            return  # The step has begun, and the sensors have followed the last command.
        self._send(self._selector.commit(request, draft))

        is_first_since_diagnostics = not self._planning_seconds
        wants_gap = is_first_since_diagnostics and self.has_diagnostics_subscriber
        if wants_gap and request.scores is None:
            gap_deadline = Deadline(min(deadline.left, _MAX_GAP_SECONDS))
            self._supervisor.measure_gap(request, mask, gap_deadline, draft.links)
        self._planning_seconds.append(time.perf_counter() - began)
        self._report_plan_problems(request, failure)

    def _report_plan_problems(self, request: Request, failure: str | None) -> None:
        if failure:
            self._fallbacks += 1
            plan = "a feasible plan" if request.scores is None else "what is safe of the last plan"
            self._report_problem("solver", f"{request.method} {failure}; {plan} stays in force")
        if request.degraded:
            self._report_problem(
                "degraded", "too few sensors are left; the plan falls short of count or constraints"
            )
        if self._selector.is_over_max_error:
            error = self._selector.expected_error
            self._report_problem(
                "max_error", f"is out of reach within the other limits; {error:.3g} m is expected"
            )
        if silent := self._selector.health.silent:
            self._report_problem("silent", f"planning around {self._sensor_names(silent)}")

    def _report_problem(self, kind: str, detail: str) -> None:
        """Log a warning, and name its kind in the next diagnostics."""
        self._problems.add(kind)
        self.warn_throttled(kind, detail)

    def _send(self, command: Command) -> None:
        self._settings.save_energy()  # Before the command is out, so that no crash can forget it.
        if self._links:
            self._links.publish(command, self._selector.addressed)
        self._slot_count = len(command.slots[0]) if command.slots else None
        self._activation.publish(command_to_message(self.scenario.network, command))
        was_powered = set(self._powered)
        self._powered = tuple(command.powered[0])
        if self._switches:
            for sensor in was_powered ^ set(self._powered):
                self._switches[sensor].publish(Bool(data=sensor in self._powered))

    def _sensor_names(self, sensors: Iterable[int]) -> str:
        return listing((self.scenario.sensor_ids[sensor] for sensor in sensors), 50)

    def markers(self) -> MarkerArray:
        selector = self._selector
        unavailable = [*selector.health.silent, *selector.health.faults, *selector.disabled]
        return markers.field_markers(selector.network, self._powered, unavailable)

    def status(self) -> tuple[list[str], Mapping[str, Any]]:
        selector = self._selector
        seconds = self._planning_seconds
        problems = sorted(self._problems)
        self._planning_seconds = []
        self._problems = set()

        if not self.is_active:
            problems.append("not active")
        elif not self.barrier and self._timer.lacks_estimates(self.now()):
            problems.append("no prediction" if self.has_clock else "no clock")
        for kind, detail in self._joiner.problems.items():
            self.warn_throttled(kind, detail)
            problems.append(detail)
        batteries = self._batteries.diagnostics()
        if batteries["energy_left"] == 0:
            problems.append("the batteries are empty")

        values = {
            "method": selector.scenario.selection.method,
            "planning_ms": 1e3 * float(np.mean(seconds)) if seconds else None,
            "planning_ms_max": 1e3 * max(seconds) if seconds else None,
            "gap": self._supervisor.gap,
            "missed_steps": self._timer.missed,
            "fallbacks": self._fallbacks,
            "awake_sensors": self._sensor_names(self._powered),
            "silent_sensors": self._sensor_names(selector.health.silent),
            "disabled_sensors": self._sensor_names(selector.disabled),
            "activations": int(selector.ledger.spent.sum()),
            "expected_error": selector.expected_error,
        }
        if self._slot_count is not None:
            values["links"] = self._slot_count
        if shares := listing(map(str, self._joiner.shares), MAX_SHARES):
            values["shares"] = shares
        return problems, values | batteries

    def close(self) -> None:
        self._supervisor.close()
        if self._switches:  # A driver that follows `active` would otherwise stay on.
            for sensor in self._powered:
                self._switches[sensor].publish(Bool(data=False))


def main() -> int:
    return run(SelectorNode)
