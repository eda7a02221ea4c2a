"""The fusion node: readings in, estimate and prediction out."""

import time
from collections import deque
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from sensorsel_ros.estimation.track import FAULT_NAMES, Estimate, reported
from sensorsel_ros.estimation.tracker import Tracker
from sensorsel_ros.loop.timing import step_to_close
from sensorsel_ros.messages import markers, topics
from sensorsel_ros.messages.activation import command_from_message
from sensorsel_ros.messages.basics import message_class
from sensorsel_ros.messages.odometry import odometry_to_transform, track_to_odometry
from sensorsel_ros.messages.state import state_to_message
from sensorsel_ros.model.errors import InputError, listing
from sensorsel_ros.model.events import Command, Reading, Report
from sensorsel_ros.model.motion import NANOSECONDS
from sensorsel_ros.ros import lockstep, qos
from sensorsel_ros.ros.base import run
from sensorsel_ros.ros.core_node import CoreNode

_CONSISTENCY_STEPS = 100
_START_UP = 5.0  # seconds that discovery and the first command may take, before silence is a fault


class FusionNode(CoreNode):
    def __init__(self) -> None:
        super().__init__("fusion", lockstep.FUSE)
        network = self.scenario.network
        self._tracker = Tracker(self.scenario, drops=self.drops)
        self._wait = round(self.scenario.fusion.wait * NANOSECONDS)
        self._command: Command | None = None
        self._readings: list[Reading] = []  # held for the lockstep call
        self._innovations: deque[tuple[float, int]] = deque(maxlen=_CONSISTENCY_STEPS)
        self._latest, self._recoveries = Estimate(self._tracker.track), 0
        self._state = self.create_publisher(
            PointCloud2, topics.STATE, qos.LOSSLESS if self.barrier else qos.LATCHED
        )
        self._estimate = self.create_publisher(
            Odometry, topics.ESTIMATE, qos.LOSSLESS if self.barrier else qos.STREAM
        )
        self._prediction = self.create_publisher(Odometry, topics.PREDICTION, qos.STREAM)
        self._tf = None
        if self.flag("publish_tf", "Broadcast the estimate as the frame target, on /tf."):
            if not find_spec("tf2_msgs"):
                raise InputError("parameter publish_tf: needs tf2_msgs; install it, or set false")
            self._tf = self.create_publisher(
                message_class(topics.TF_TYPES[0]), topics.TF, qos.STREAM
            )
        self._has_heard, self._since = False, time.monotonic()
        self.receive(topics.ACTIVATION, (topics.ACTIVATION_TYPE,), self._on_activation)
        self.receive_events(
            {**topics.report_inputs(network), **topics.reading_inputs(self.scenario)},
            self._on_event,
        )
        self.create_service(Trigger, "target/reset", self._on_reset)

    def _on_activation(self, message: Any) -> None:
        self._command = command_from_message(self.scenario.network, message, self.now())
        if not self.barrier and self.has_clock:
            self._tracker.command(self._command)

    def _on_event(self, event: Reading | Report) -> None:
        if not isinstance(event, Reading):
            self._tracker.report(event)
            return
        self._has_heard = True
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
        active = self._command.at(step) if self._command else None
        self._publish(self._tracker.run(Command(step, (active or (),)), (), readings))

    def _publish(self, estimate: Estimate) -> None:
        network, track = self._tracker.network, estimate.track
        self._state.publish(state_to_message(network, estimate))
        odometry = track_to_odometry(network, reported(self.scenario, track))
        self._estimate.publish(odometry)
        if self._tf:
            self._tf.publish(odometry_to_transform(odometry))
        ahead = track.predicted(network, track.stamp + self.period)
        self._prediction.publish(track_to_odometry(network, reported(self.scenario, ahead)))
        self._innovations.append((estimate.nis, estimate.degrees))
        if self._tracker.recoveries > self._recoveries:
            self.complain(
                "track_lost", "most sensors contradicted the track; it starts again from them"
            )
        self._latest, self._recoveries = estimate, self._tracker.recoveries

    def markers(self) -> MarkerArray:
        return markers.track_markers(
            self._tracker.network, reported(self.scenario, self._tracker.track)
        )

    def _awaited(self) -> str:
        own = [sensor.reading_topic for sensor in self.scenario.catalogue.sensors[:4]]
        shown = listing(map(self.resolve_topic_name, self.scenario.messages or own), 3)
        batch = self.resolve_topic_name(topics.MEASUREMENTS)
        return f"waiting for readings on {shown} or {batch}" + ", and for /clock" * (
            not self.has_clock
        )

    def status(self) -> tuple[list[str], Mapping[str, Any]]:
        degrees = sum(count for _, count in self._innovations)
        nis = float(sum(value for value, _ in self._innovations) / degrees) if degrees else None
        latest, ids = self._latest, self.scenario.sensor_ids
        troubles = {
            "coasting: no readings": latest.lost,
            "no clock": not self.has_clock,
            "not active": not self.is_active,
            "readings contradict the track": latest.disputed,
            "the readings fit several places": latest.track.is_ambiguous,
        }
        faulty = {
            name: listing((ids[sensor] for sensor, fault in latest.faults if fault == name), 50)
            for name in FAULT_NAMES
        }
        problems = [trouble for trouble, holds in troubles.items() if holds]
        problems += [f"{name}: {sensors}" for name, sensors in faulty.items() if sensors]
        if self.is_active and not self._has_heard and time.monotonic() > self._since + _START_UP:
            problems.append(self._awaited())
            self.complain("no_input", problems[-1])
        if nis is not None and degrees >= 50 and not 0.33 < nis < 2:
            problems.append("the noise model does not fit the readings")
        return problems, {
            "nis": nis,
            "track_recoveries": self._recoveries,
            "drift_states": len(self._tracker.track.drifting),
            "components": len(latest.track.components),
            **{f"{name}_sensors": sensors for name, sensors in faulty.items()},
        }


def main() -> int:
    return run(FusionNode)
