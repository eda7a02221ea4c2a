"""The fusion node: readings in, estimate and prediction out."""

import time
from collections import deque
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from sensorsel_ros.common.errors import RejectedError, listing
from sensorsel_ros.filtering.mirror import mirror_warnings
from sensorsel_ros.filtering.track import reported
from sensorsel_ros.fitting.words import described
from sensorsel_ros.messages import markers, topics
from sensorsel_ros.messages.links import CommandReader
from sensorsel_ros.messages.reading_status import reading_status_to_message
from sensorsel_ros.model.events import Command, OdometryReading, Reading, Report
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.ros import lockstep
from sensorsel_ros.ros.base import run
from sensorsel_ros.ros.core_node import CoreNode
from sensorsel_ros.ros.estimate_publishers import SeveralTargetsPublishers, SingleTargetPublishers
from sensorsel_ros.ros.learnt_file import LearntFile
from sensorsel_ros.ros.localiser import localiser_for
from sensorsel_ros.selector.timing import step_to_close
from sensorsel_ros.tracking.estimate import FAULT_NAMES, Estimate, TargetEstimate
from sensorsel_ros.tracking.reading_log import ReadingLog
from sensorsel_ros.tracking.shares import WHOLE, ShareTracker, read_share
from sensorsel_ros.tracking.single_target import Tracker
from sensorsel_ros.tracking.trackers import tracker_for

_CONSISTENCY_STEPS = 100
_START_UP = 5.0  # seconds that discovery and the first command may take, before silence is a fault


class FusionNode(CoreNode):
    def __init__(self) -> None:
        super().__init__("fusion", lockstep.FUSE)
        given = self.setting("share", "", "Fuse only a share of labelled targets, such as 2/4.")
        self._share = share = read_share(given, self.scenario)
        own = None if share == WHOLE else ShareTracker(self.scenario, share, self.drops)
        self._tracker = own or tracker_for(self.scenario, self.drops)
        self._file = LearntFile(self, self._tracker.learner, share, is_lockstep=bool(self.barrier))
        for warning in mirror_warnings(self.scenario):
            self.get_logger().warning(warning)
        self._wait = round(self.scenario.fusion.wait * NANOSECONDS)
        self._command: Command | None = None
        self._readings: list[Reading] = []  # held for the lockstep call
        self._odometry: list[OdometryReading] = []  # likewise
        self._innovations: deque[tuple[float, int]] = deque(maxlen=_CONSISTENCY_STEPS)
        self._latest: dict[str, TargetEstimate] = {}
        self._faults: tuple[tuple[int, str], ...] = ()
        self._recoveries = 0
        kind = SeveralTargetsPublishers if self.scenario.targets else SingleTargetPublishers
        self._outputs = kind(self, share)
        self._has_heard, self._since = False, time.monotonic()
        self._log = ReadingLog(self.drops)
        self._reading_status = self.create_publisher(DiagnosticArray, topics.READING_STATUS, 2)
        self.every(1.0, self._publish_reading_status)
        self._reader = CommandReader(self.scenario)
        self.listen(topics.ACTIVATION, (topics.ACTIVATION_TYPE,), self._on_activation)
        if self._reader.expects_links:
            self.listen(topics.LINKS, (topics.LINKS_TYPE,), self._on_links)
        is_wanted = own.owns if own else None
        readings = topics.reading_inputs(self.scenario, is_wanted)
        odometry = topics.odometry_inputs(self.scenario, is_wanted)
        inputs = topics.report_inputs(self.scenario.network) | odometry | readings
        self._localiser = localiser_for(self, self._tracker, is_wanted)
        self.receive_events(inputs, self._on_event, is_wanted)
        self.create_service(Trigger, "target/reset", self._on_reset)

    def _on_activation(self, message: Any) -> None:
        try:
            self._on_command(self._reader.activation(message, self.now()))
        except RejectedError:
            if self.barrier:  # It counts bad messages too.
                self.barrier.count()
            raise

    def _on_links(self, message: Any) -> None:
        self._on_command(self._reader.links(message))

    def _on_command(self, command: Command | None) -> None:
        """Obey a command once it is whole. A lockstep counts its two messages as one."""
        if command is None:
            return
        self._command = command
        if self.barrier:
            self.barrier.count()
        elif self.has_clock:
            self._tracker.command(command)

    def _on_event(self, event: Reading | Report) -> None:
        if isinstance(event, OdometryReading):
            if self.barrier:
                self._odometry.append(event)
            elif self.has_clock:
                self._tracker.report(event if event.stamp else event._replace(stamp=self.now()))
            return
        if not isinstance(event, Reading):
            self._tracker.report(event)
            return
        self._has_heard = True
        if 0 <= event.sensor < len(self.scenario.catalogue):
            self._log.note(event)
        if self.barrier:
            self._readings.append(event)
        elif not self.is_active:
            return
        elif self.has_clock:
            self._tracker.add(event)
        else:
            self.drops.add("no_clock", "use_sim_time is set, and nothing has come on /clock yet")

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.forget_track()
        response.success, response.message = True, "the track is back at the prior"
        return response

    def forget_track(self) -> None:
        self._restart(self._tracker.step)

    def _restart(self, step: int) -> None:
        self._tracker.restart(step)
        self._innovations.clear()
        if self._localiser:
            self._localiser.forget()
        if self._command and abs(self._command.first - step) <= len(self._command.active) + 1:
            self._tracker.command(self._command)

    def on_clock_start(self, now: int) -> None:
        self._restart(now // self.period)

    def on_time(self, now: int) -> None:
        for estimate in self._tracker.advance(step_to_close(self._tracker, now, self._wait)):
            if self.is_active:  # Otherwise the track coasts unseen.
                self._publish(estimate)

    def on_call(self, step: int) -> None:
        readings, self._readings = self._readings, []
        odometry, self._odometry = self._odometry, []
        command = self._command.of_step(step) if self._command else Command(step, ((),))
        self._publish(self._tracker.run(command, odometry, readings))

    def _publish(self, estimate: Estimate) -> None:
        self._outputs.publish(self._tracker.network, estimate)
        if self._localiser:
            self._localiser.publish(estimate)
        self._innovations.append((estimate.nis, estimate.degrees))
        if self._tracker.recoveries > self._recoveries:
            self.complain(
                "track_lost", "most sensors contradicted the track; it starts again from them"
            )
        self._latest, self._faults = estimate.targets, estimate.faults
        self._recoveries = self._tracker.recoveries

    def _publish_reading_status(self) -> None:
        self._log.count()
        if self._reading_status.get_subscription_count():
            # In a lockstep the steps are the only clock.
            now = self._tracker.step * self.period if self.barrier else self.now()
            name = self.get_fully_qualified_name()
            self._reading_status.publish(
                reading_status_to_message(self.scenario, self._log, now, name)
            )

    def markers(self) -> MarkerArray:
        tracker = self._tracker
        if isinstance(tracker, Tracker):  # It has a track to show before any estimate.
            return markers.track_markers(tracker.network, reported(self.scenario, tracker.track))
        tracks = {name: reported(self.scenario, one.track) for name, one in self._latest.items()}
        return markers.named_track_markers(tracker.network, tracks, self._share)

    def _awaited(self) -> str:
        own = [sensor.reading_topic for sensor in self.scenario.catalogue.sensors[:4]]
        shown = listing(map(self.resolve_topic_name, self.scenario.messages or own), 3)
        batch = self.resolve_topic_name(topics.MEASUREMENTS)
        clock = "" if self.has_clock else ", and for /clock"
        return f"waiting for readings on {shown} or {batch}{clock}"

    def _track_problems(self) -> list[str]:
        """Say what is amiss with the tracks, and with which if they have names."""
        latest = self._latest.items()
        whose = {
            "coasting: no readings": [name for name, one in latest if one.lost],
            "readings contradict the track": [name for name, one in latest if one.disputed],
            "the readings fit several places": [n for n, one in latest if one.track.is_ambiguous],
            "no odometry": [name for name, one in latest if one.lacks_odometry],
        }
        return [
            trouble + f" ({listing(names, 10)})" * any(names)
            for trouble, names in whose.items()
            if names
        ]

    def status(self) -> tuple[list[str], Mapping[str, Any]]:
        degrees = sum(count for _, count in self._innovations)
        nis = float(sum(value for value, _ in self._innovations) / degrees) if degrees else None
        latest, ids = self._latest, self.scenario.sensor_ids
        problems = self._track_problems()
        problems += ["no clock"] * (not self.has_clock) + ["not active"] * (not self.is_active)
        faulty = {
            name: listing((ids[sensor] for sensor, fault in self._faults if fault == name), 50)
            for name in FAULT_NAMES
        }
        problems += [f"{name}: {sensors}" for name, sensors in faulty.items() if sensors]
        if self.is_active and not self._has_heard and time.monotonic() > self._since + _START_UP:
            problems.append(self._awaited())
            self.complain("no_input", problems[-1])
        if nis is not None and degrees >= 50 and not 0.33 < nis < 2:
            problems.append("the noise model does not fit the readings")
        return problems, {
            "nis": nis,
            "track_recoveries": self._recoveries,
            "drift_states": sum(len(one.track.drifting) for one in latest.values()),
            "components": max((len(one.track.components) for one in latest.values()), default=1),
            **({"targets": len(latest)} if self.scenario.targets else {}),
            **({"share": self._share} if self._share != WHOLE else {}),
            **{f"{name}_sensors": sensors for name, sensors in faulty.items()},
            "learnt": listing(described(ids, self._tracker.learnt), 50),
            "learnt_file": self._file.path,
        }

    def close(self) -> None:
        self._file.save()


def main() -> int:
    return run(FusionNode)
