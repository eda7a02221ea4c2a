"""The fusion node: readings in, estimate and prediction out."""

import time
from collections import deque
from collections.abc import Callable, Mapping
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

_START_UP = 5.0  # seconds that discovery and the first command may take, before silence is a fault
_STATUS_PERIOD = 1.0  # seconds between messages on `readings/status`, which is for people

# The consistency test on the normalised innovation squared (NIS). Per degree of freedom it has a
# mean of 1, and over 50 of them a standard deviation of 0.2. So chance hardly leaves the range.
_NIS_WINDOW = 100  # steps
_MIN_NIS_DEGREES = 50
_MIN_NIS = 0.33
_MAX_NIS = 2


class FusionNode(CoreNode):
    """Connects a tracker to the sensors' topics, the selector's commands and its outputs."""

    def __init__(self) -> None:
        super().__init__("fusion", lockstep.FUSE)
        entry = self.setting("share", "", "Fuse only a share of labelled targets, such as 2/4.")
        self._share = read_share(entry, self.scenario)
        share_tracker = None
        if self._share != WHOLE:
            share_tracker = ShareTracker(self.scenario, self._share, self.drops)
        self._tracker = share_tracker or tracker_for(self.scenario, self.drops)
        self._learnt_file = LearntFile(
            self, self._tracker.learner, self._share, is_lockstep=bool(self.barrier)
        )
        for warning in mirror_warnings(self.scenario):
            self.get_logger().warning(warning)

        self._wait = round(self.scenario.fusion.wait * NANOSECONDS)
        self._command: Command | None = None  # the latest
        self._held_readings: list[Reading] = []  # until the next lockstep call
        self._held_odometry: list[OdometryReading] = []  # likewise

        # For diagnostics.
        self._recent_nis: deque[tuple[float, int]] = deque(maxlen=_NIS_WINDOW)  # with its degrees
        self._latest: dict[str, TargetEstimate] = {}
        self._faults: tuple[tuple[int, str], ...] = ()
        self._recoveries = 0
        self._has_readings = False
        self._started_at = time.monotonic()
        self._reading_log = ReadingLog(self.drops)

        publishers = SeveralTargetsPublishers if self.scenario.targets else SingleTargetPublishers
        self._outputs = publishers(self, self._share)
        self._reading_status = self.create_publisher(DiagnosticArray, topics.READING_STATUS, 2)
        self.call_every(_STATUS_PERIOD, self._publish_reading_status)

        self._command_reader = CommandReader(self.scenario)
        self.listen(topics.ACTIVATION, (topics.ACTIVATION_TYPE,), self._on_activation)
        if self._command_reader.expects_links:
            self.listen(topics.LINKS, (topics.LINKS_TYPE,), self._on_links)
        is_wanted = share_tracker.owns if share_tracker else None
        inputs = topics.report_inputs(self.scenario.network)
        inputs |= topics.odometry_inputs(self.scenario, is_wanted)
        inputs |= topics.reading_inputs(self.scenario, is_wanted)
        self._localiser = localiser_for(self, self._tracker, is_wanted)
        self.listen_to_events(inputs, self._on_event, is_wanted)
        self.create_service(Trigger, "target/reset", self._on_reset)

    def _on_activation(self, message: Any) -> None:
        try:
            self._on_command(self._command_reader.activation(message, self.now()))
        except RejectedError:
            if self.barrier:  # It counts bad messages too.
                self.barrier.count()
            raise

    def _on_links(self, message: Any) -> None:
        self._on_command(self._command_reader.links(message))

    def _on_command(self, command: Command | None) -> None:
        """Take a command once it is complete. A lockstep counts its two messages as one."""
        if command is None:
            return
        self._command = command
        if self.barrier:
            self.barrier.count()
        elif self.has_clock:
            self._tracker.command(command)

    def _on_event(self, event: Reading | Report) -> None:
        if isinstance(event, Reading):
            self._on_reading(event)
        elif isinstance(event, OdometryReading):
            self._on_odometry(event)
        else:
            self._tracker.report(event)

    def _on_reading(self, reading: Reading) -> None:
        self._has_readings = True
        if 0 <= reading.sensor < len(self.scenario.catalogue):
            self._reading_log.note(reading)
        if self.barrier:
            self._held_readings.append(reading)
        elif not self.is_active:
            return
        elif self.has_clock:
            self._tracker.add(reading)
        else:
            self.drops.add("no_clock", "use_sim_time is set, and nothing has come on /clock yet")

    def _on_odometry(self, odometry: OdometryReading) -> None:
        if self.barrier:
            self._held_odometry.append(odometry)
        elif self.has_clock:
            if not odometry.stamp:
                odometry = odometry._replace(stamp=self.now())
            self._tracker.report(odometry)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.forget_track()
        response.success = True
        response.message = "the track is back at the prior"
        return response

    def forget_track(self) -> None:
        self._restart(self._tracker.step)

    def _restart(self, step: int) -> None:
        """Start from the prior at a step. The last command holds if it is of about that time."""
        self._tracker.restart(step)
        self._recent_nis.clear()
        if self._localiser:
            self._localiser.forget()
        if self._command and abs(self._command.first - step) <= len(self._command.active) + 1:
            self._tracker.command(self._command)

    def on_clock_start(self, now: int) -> None:
        self._restart(now // self.period)

    def on_time(self, now: int) -> None:
        for estimate in self._tracker.advance(step_to_close(self._tracker, now, self._wait)):
            if self.is_active:  # Otherwise the track coasts, and is not published.
                self._publish(estimate)

    def on_lockstep_call(self, step: int) -> None:
        readings, self._held_readings = self._held_readings, []
        odometry, self._held_odometry = self._held_odometry, []
        all_asleep = Command(step, ((),))
        command = self._command.of_step(step) if self._command else all_asleep
        self._publish(self._tracker.run(command, odometry, readings))

    def _publish(self, estimate: Estimate) -> None:
        self._outputs.publish(self._tracker.network, estimate)
        if self._localiser:
            self._localiser.publish(estimate)
        self._recent_nis.append((estimate.nis, estimate.degrees))
        if self._tracker.recoveries > self._recoveries:
            self.warn_throttled(
                "track_lost", "most sensors contradicted the track; it starts again from them"
            )
        self._latest = estimate.targets
        self._faults = estimate.faults
        self._recoveries = self._tracker.recoveries

    def _publish_reading_status(self) -> None:
        self._reading_log.count()
        if self._reading_status.get_subscription_count():
            # In a lockstep the steps are the only clock.
            now = self._tracker.step * self.period if self.barrier else self.now()
            name = self.get_fully_qualified_name()
            message = reading_status_to_message(self.scenario, self._reading_log, now, name)
            self._reading_status.publish(message)

    def markers(self) -> MarkerArray:
        tracker = self._tracker
        if isinstance(tracker, Tracker):  # A single target has a track before any estimate.
            return markers.track_markers(tracker.network, reported(self.scenario, tracker.track))
        tracks = {
            name: reported(self.scenario, target.track) for name, target in self._latest.items()
        }
        return markers.named_track_markers(tracker.network, tracks, self._share)

    def status(self) -> tuple[list[str], Mapping[str, Any]]:
        ids = self.scenario.sensor_ids
        faulty_sensors = {}
        for name in FAULT_NAMES:
            faulty_ids = (ids[sensor] for sensor, fault in self._faults if fault == name)
            faulty_sensors[name] = listing(faulty_ids, 50)
        degrees = sum(step_degrees for _, step_degrees in self._recent_nis)
        nis_sum = sum(step_nis for step_nis, _ in self._recent_nis)
        nis = float(nis_sum / degrees) if degrees else None

        problems = self._track_problems()
        if not self.has_clock:
            problems.append("no clock")
        if not self.is_active:
            problems.append("not active")
        problems += [f"{name}: {sensors}" for name, sensors in faulty_sensors.items() if sensors]
        has_started_up = time.monotonic() > self._started_at + _START_UP
        if self.is_active and has_started_up and not self._has_readings:
            waiting = self._waiting_text()
            problems.append(waiting)
            self.warn_throttled("no_input", waiting)
        if nis is not None and degrees >= _MIN_NIS_DEGREES and not _MIN_NIS < nis < _MAX_NIS:
            problems.append("the noise model does not fit the readings")

        tracks = [target.track for target in self._latest.values()]
        values: dict[str, Any] = {
            "nis": nis,
            "track_recoveries": self._recoveries,
            "drift_states": sum(len(track.drifting) for track in tracks),
            "components": max((len(track.components) for track in tracks), default=1),
        }
        if self.scenario.targets:
            values["targets"] = len(tracks)
        if self._share != WHOLE:
            values["share"] = self._share
        values |= {f"{name}_sensors": sensors for name, sensors in faulty_sensors.items()}
        values["learnt"] = listing(described(ids, self._tracker.learnt), 50)
        values["learnt_file"] = self._learnt_file.path
        return problems, values

    def _track_problems(self) -> list[str]:
        """Return each problem that any track has, with the names of those tracks."""
        checks: dict[str, Callable[[TargetEstimate], bool]] = {
            "coasting: no readings": lambda target: target.lost,
            "readings contradict the track": lambda target: target.disputed,
            "the readings fit several places": lambda target: target.track.is_ambiguous,
            "no odometry": lambda target: target.lacks_odometry,
        }
        problems = []
        for problem, applies_to in checks.items():
            names = [name for name, target in self._latest.items() if applies_to(target)]
            if any(names):
                problems.append(f"{problem} ({listing(names, 10)})")
            elif names:  # A single target's name is empty.
                problems.append(problem)
        return problems

    def _waiting_text(self) -> str:
        """Name the first few topics on which readings are expected."""
        # One more than are listed, so that the listing says that there are more.
        sensor_topics = [sensor.reading_topic for sensor in self.scenario.catalogue.sensors[:4]]
        listed = listing(map(self.resolve_topic_name, self.scenario.messages or sensor_topics), 3)
        batch = self.resolve_topic_name(topics.MEASUREMENTS)
        clock = "" if self.has_clock else ", and for /clock"
        return f"waiting for readings on {listed} or {batch}{clock}"

    def close(self) -> None:
        self._learnt_file.save()


def main() -> int:
    return run(FusionNode)
