"""The selector node: predictions and covariances in, activation commands out."""

import time
from collections.abc import Mapping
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
from sensorsel_ros.messages.odometry import track_from_odometry
from sensorsel_ros.messages.state import state_from_message
from sensorsel_ros.messages.tracks import tracks_from_message
from sensorsel_ros.model.events import Command
from sensorsel_ros.model.sensor import topic_token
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
from sensorsel_ros.selector.supervisor import Supervisor
from sensorsel_ros.selector.timing import PlanTimer
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.joining import Joiner, brought_forward
from sensorsel_ros.tracking.shares import MOST_SHARES

_SOLVING = 0.6  # of the time left once the problem is stated; a method's last round may overrun


class SelectorNode(CoreNode):
    def __init__(self) -> None:
        super().__init__("selector", lockstep.PLAN)
        self._settings = SelectorSettings(self)
        self._selector, self._supervisor = self._settings.selector, Supervisor()
        self._batteries = Batteries(self, self._settings)
        self._timer = PlanTimer(self.scenario)
        self._joiner = Joiner(self.scenario)
        self._lists: TrackLists | None = None  # once fusion has proved to be in shares
        self._unspent: Ledger | None = None  # as the clock started, until any sensor is heard
        self._seconds: list[float] = []
        self._fallbacks = 0
        self._problems: set[str] = set()
        self._awake: tuple[int, ...] = ()
        self._activation = self.step_publisher(JointTrajectory, topics.ACTIVATION, qos.LATCHED)
        is_labelled = self.scenario.targets and self.scenario.targets.listed
        self._links = LinkPublishers(self) if is_labelled else None
        self._slots: int | None = None  # in the last plan's first step
        self._switches = [
            self.create_publisher(Bool, f"{sensor.prefix}/active", qos.LATCHED)
            for sensor in self._settings.addressed
        ]
        for switch in self._switches:
            switch.publish(Bool(data=False))
        self.receive(topics.outputs(self.scenario).state, (topics.CLOUD_TYPE,), self._on_state)
        if not self.barrier:
            self._listen_to_other_trackers()
        self.receive_events(topics.report_inputs(self.scenario.network), self._selector.report)

    def _listen_to_other_trackers(self) -> None:
        if (targets := self.scenario.targets) is None:
            self.listen(topics.PREDICTION, (topics.ODOMETRY_TYPE,), self._on_odometry)
            return
        self._others = OtherTracks(self.scenario, self.drops)
        self.listen(topics.TRACKS, (*topics.SCAN_TYPES, topics.ODOMETRY_TYPE), self._on_tracks)
        for name in (target.id for target in targets.listed if not target.is_pattern):
            topic = f"targets/{topic_token(name)}/prediction"
            self.listen(topic, (topics.ODOMETRY_TYPE,), partial(self._on_tracks, name=name))

    def _on_state(self, message: Any) -> None:
        part = state_from_message(self.scenario, message)
        if not self.barrier:
            self._timer.check_time(part.estimate.stamp, self.now())
        self._take_steps(self._joiner.add(part))
        self.tick()

    def _take_steps(self, estimates: list[Estimate]) -> None:
        """Plan from fusion's steps. No share has all tracks, so the lists of all come from here."""
        for estimate in estimates:
            with self.drops.counting():
                self._observe(estimate, is_state=True)
            if self._joiner.shares:
                self._lists = self._lists or TrackLists(self)
                self._lists.publish(brought_forward(self.scenario, estimate))

    def _on_odometry(self, message: Any) -> None:
        if not self._timer.wants_odometry(self.now()):
            return
        track, is_unknown = track_from_odometry(self.scenario, message)
        if is_unknown:
            self.complain("no_covariance", "the prediction lacks a covariance; using the prior's")
        if not track.stamp:
            self.complain("zero_stamp", "the prediction has a zero stamp; taking it as of now")
            track = replace(track, stamp=self.now())
        self._observe(Estimate.of_single(TargetEstimate(track)), is_state=False)
        self.tick()

    def _on_tracks(self, message: Any, name: str = "") -> None:
        if not self._timer.wants_odometry(self.now()):
            return
        if not nanoseconds(message.header.stamp):
            self.complain("zero_stamp", "the tracks have a zero stamp; taking them as of now")
            message.header.stamp = time_of(self.now())
        tracks, is_unknown = tracks_from_message(self.scenario, message)
        if is_unknown:
            self.complain("no_covariance", "a track lacks a covariance; planning on a guess")
        stamp, is_whole = nanoseconds(message.header.stamp), not hasattr(message, "twist")
        self._timer.check_time(stamp, self.now())
        tracks = {name or label: one for label, one in tracks.items()}
        self._observe(self._others.joined(tracks, stamp, is_whole=is_whole), is_state=False)
        self.tick()

    def _observe(self, estimate: Estimate, *, is_state: bool) -> None:
        if not self.barrier:
            self._timer.accept(estimate.stamp, self.now(), is_state=is_state)
        self._selector.observe(estimate)
        if estimate.heard or not is_state:
            self._unspent = None

    def on_clock_start(self, now: int) -> None:
        if self._timer.has_planned:
            self._selector.forget_track()
            self._joiner.restart()
            if self._unspent is not None and self.get_parameter("use_sim_time").value:
                # Time ran with no sensor behind it, as during `ros2 bag play --delay`.
                self._selector.ledger = self._unspent
                self._settings.save_energy()
        self._unspent = deepcopy(self._selector.ledger)
        self._timer.restart(now, time.monotonic())
        if not self.is_active:
            self.on_pause()

    def on_time(self, now: int) -> None:
        if self.is_active and (turn := self._timer.turn(now, time.monotonic())):
            self._take_steps(self._joiner.flush(turn.overdue))
            self._plan(turn.step, turn.seconds)

    def on_call(self, step: int) -> None:
        if self.is_active:
            self._plan(step, inf)
        else:
            self._send(self._selector.rest(step))

    def on_pause(self) -> None:
        """Take back the standing plan, so that no sensor wakes for it."""
        if self.has_clock and not self.barrier:
            self._send(self._selector.rest(self.now() // self.period + 1))
            self._timer.restart(self.now(), time.monotonic())  # The steps to come are not missed.

    def forget_track(self) -> None:
        self._selector.forget_track()

    def _plan(self, step: int, seconds: float) -> None:
        began, limit = time.perf_counter(), self._settings.time_limit or inf
        end = Deadline(min(seconds, 2 * limit))
        request = self._selector.request(step, self._supervisor.late_plan(step))
        self._timer.note_stating(time.perf_counter() - began)
        request = request.until(Deadline(min(_SOLVING * end.left, limit)))
        mask, failure = self._supervisor.solve(request, end.left if end.left < inf else None)
        request = request if failure else request.feasible
        draft = self._selector.draft(request, mask)
        if not self.barrier and not self._timer.is_in_time(step, self.now()):
            return  # The standing command was obeyed.
        self._send(self._selector.commit(request, draft))
        if not self._seconds and self.is_diagnosed and request.scores is None:
            self._supervisor.measure_gap(request, mask, Deadline(min(end.left, 0.5)), draft.links)
        self._seconds.append(time.perf_counter() - began)
        if failure:
            self._fallbacks += 1
            plan = "a feasible plan" if request.scores is None else "what is safe of the last plan"
            self._warn("solver", f"{request.method} {failure}; {plan} stays in force")
        if request.degraded:
            self._warn(
                "degraded", "too few sensors are left; the plan falls short of count or constraints"
            )
        if self._selector.is_over_max_error:
            error = self._selector.expected_error
            self._warn(
                "max_error", f"is out of reach within the other limits; {error:.3g} m is expected"
            )
        if silent := self._selector.health.silent:
            self._warn("silent", f"planning around {self._names(silent)}")

    def _warn(self, kind: str, detail: str) -> None:
        self._problems.add(kind)
        self.complain(kind, detail)

    def _send(self, command: Command) -> None:
        self._settings.save_energy()  # Before the command is out, so that no crash can forget it.
        if self._links:
            self._links.publish(command, self._selector.addressed)
        self._slots = len(command.slots[0]) if command.slots else None
        self._activation.publish(command_to_message(self.scenario.network, command))
        before, self._awake = self._awake, tuple(command.powered[0])
        if self._switches:
            for sensor in set(before) ^ set(self._awake):
                self._switches[sensor].publish(Bool(data=sensor in self._awake))

    def _names(self, sensors: list[int]) -> str:
        return listing((self.scenario.sensor_ids[sensor] for sensor in sensors), 50)

    def markers(self) -> MarkerArray:
        selector = self._selector
        out = [*selector.health.silent, *selector.health.faults, *selector.disabled]
        return markers.field_markers(selector.network, self._awake, out)

    def status(self) -> tuple[list[str], Mapping[str, Any]]:
        selector, seconds, problems = self._selector, self._seconds, sorted(self._problems)
        self._seconds, self._problems = [], set()
        if not self.is_active:
            problems.append("not active")
        elif not self.barrier and self._timer.is_unfed(self.now()):
            problems.append("no prediction" if self.has_clock else "no clock")
        for kind, detail in self._joiner.problems.items():
            self.complain(kind, detail)
            problems.append(detail)
        shares = listing(map(str, self._joiner.shares), MOST_SHARES)
        batteries = self._batteries.figures()
        problems += ["the batteries are empty"] * (batteries["energy_left"] == 0)
        return problems, {
            "method": selector.scenario.selection.method,
            "planning_ms": 1e3 * float(np.mean(seconds)) if seconds else None,
            "planning_ms_max": 1e3 * max(seconds) if seconds else None,
            "gap": self._supervisor.gap,
            "missed_steps": self._timer.missed,
            "fallbacks": self._fallbacks,
            "awake_sensors": self._names(list(self._awake)),
            "silent_sensors": self._names(selector.health.silent),
            "disabled_sensors": self._names(selector.disabled),
            "activations": int(selector.ledger.spent.sum()),
            "expected_error": selector.expected_error,
            **({} if self._slots is None else {"links": self._slots}),
            **({"shares": shares} if shares else {}),
            **batteries,
        }

    def close(self) -> None:
        self._supervisor.close()
        for sensor in self._awake if self._switches else ():  # Leave no simple driver running.
            self._switches[sensor].publish(Bool(data=False))


def main() -> int:
    return run(SelectorNode)
