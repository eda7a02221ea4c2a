"""Publishes what simulated or recorded sensors send, and records it in a bag if asked."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Range

from sensorsel_ros.common.arrays import Array, covariance_fault
from sensorsel_ros.common.grouping import grouped
from sensorsel_ros.loop import Frame
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.basics import message_class
from sensorsel_ros.messages.odometry import odometry_to_message, point_to_odometry
from sensorsel_ros.messages.readings import batch_to_message, reading_to_message
from sensorsel_ros.messages.reports import pose_to_message, report_to_message
from sensorsel_ros.messages.scans import scan_to_message
from sensorsel_ros.model.events import NoiseReport, OdometryReading, Reading, SensorReport
from sensorsel_ros.ros import qos
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.tracking.estimate import SINGLE

_MAX_PER_TOPIC = qos.DEPTH // 2  # messages in one step, so that a queue holds those of two steps
_MAX_VALUES = 3  # of a reading on a sensor's own topic, whose messages have only x, y and z
_MAX_IDLE_STEPS = 50  # without odometry, before a robot counts as gone; a short gap keeps its topic


class SensorPublishers:
    """Small fields use a topic per sensor, and big ones the `measurements` batch.

    `readings_sent` and `reports_sent` count messages for a lockstep. The selector receives only
    the reports, and the fusion nodes both.
    """

    def __init__(self, node: BaseNode, bag_path: Path | None, fusion_count: int) -> None:
        scenario = node.scenario
        self._node = node
        self._network = scenario.network
        self._sensors = scenario.catalogue.sensors
        self._fusion_count = fusion_count
        self.readings_sent = 0
        self.reports_sent = 0
        self.time = 0  # nanoseconds: the stamp of reports and truth, and the time in the bag

        self._reading_types = _reading_types(node)
        types_by_topic = {
            self._sensors[index].reading_topic: kind for index, kind in self._reading_types.items()
        }
        types_by_topic[topics.MEASUREMENTS] = topics.CLOUD_TYPE
        self._reading_publishers = {
            name: node.step_publisher(message_class(kind), name, qos.STREAM)
            for name, kind in types_by_topic.items()
        }
        # Only those of named robots. A pattern's robot gets its publisher when it first moves.
        self._odometry_publishers = {
            name: node.step_publisher(Odometry, name, qos.STREAM)
            for name, topic in topics.odometry_inputs(scenario).items()
            if not topic.has_labels
        }
        self._publishers = self._reading_publishers | self._odometry_publishers  # all, by topic
        self._idle_steps: dict[str, int] = {}  # since each pattern's robot last sent, by topic

        is_truth_on_tf = topics.is_tf(scenario.truth_topic)  # Poses must not be sent there.
        self._truth_topic = "ground_truth" if is_truth_on_tf else scenario.truth_topic
        self._publishers[self._truth_topic] = node.create_publisher(
            Odometry if scenario.targets else PoseStamped, self._truth_topic, qos.STREAM
        )

        self._bag = None
        if bag_path:
            from sensorsel_ros.recording.bags.writer import BagWriter

            self._bag = BagWriter(bag_path, is_humble=not hasattr(Range(), "variance"))

    @property
    def is_fusion_subscribed(self) -> bool:
        """Whether every fusion node subscribes to the readings, and any to robots' odometry."""
        for publisher in self._odometry_publishers.values():
            if not publisher.get_subscription_count():
                return False
        return all(
            publisher.get_subscription_count() >= self._fusion_count
            for publisher in self._reading_publishers.values()
        )

    def announce_noise(self) -> None:
        """Publish each sensor's covariance, latched, as a driver would at start-up."""
        for index in self._reading_types:
            noise = self._sensors[index].noise
            if not covariance_fault(noise, definite=True):
                self._send_report(NoiseReport(index, np.ravel(noise)))

    def send(self, stamp: int, frame: Frame) -> None:
        """Publish one step's truth, reports, odometry and readings."""
        self.time = stamp
        if frame.truth:
            self._send_truth(frame.truth)
        reports = [report for report in frame.reports if not isinstance(report, OdometryReading)]
        for report in reports[-_MAX_PER_TOPIC:]:
            self._send_report(report)
        odometry = [report for report in frame.reports if isinstance(report, OdometryReading)]
        self._send_odometry(odometry)
        self._close_idle_topics()
        self._send_readings(frame.readings)

    def _send_readings(self, readings: Iterable[Reading]) -> None:
        by_sensor = attrgetter("sensor")
        batched: list[Reading] = []
        for index, group in groupby(sorted(readings, key=by_sensor), by_sensor):
            if index not in self._reading_types:
                batched += group
                continue
            for message in self._sensor_messages(index, group)[-_MAX_PER_TOPIC:]:
                self._publish(self._sensors[index].reading_topic, message)
                self.readings_sent += 1

        by_frame = attrgetter("frame")  # A batch has one header, and so one frame.
        for _, group in groupby(sorted(batched, key=by_frame), by_frame):
            self._publish(topics.MEASUREMENTS, batch_to_message(list(group), self.time))
            self.readings_sent += 1

    def _sensor_messages(self, index: int, readings: Iterable[Reading]) -> list[Any]:
        """Return a message for each of a sensor's readings or, with several targets, its scans."""
        kind = self._reading_types[index]
        if kind != topics.CLOUD_TYPE:
            return [reading_to_message(kind, reading) for reading in readings]
        scans = groupby(readings, attrgetter("stamp", "frame"))
        return [scan_to_message(self._sensors[index], list(scan)) for _, scan in scans]

    def _send_odometry(self, poses: list[OdometryReading]) -> None:
        """Only fusion receives odometry, so a lockstep counts it among the readings."""
        for name, indices in grouped(pose.target for pose in poses).items():
            topic = topics.odometry_topic(self._node.scenario, name)
            if topic not in self._publishers:  # A pattern's robot, which no lockstep listens to.
                self._publishers[topic] = self._node.create_publisher(Odometry, topic, qos.STREAM)
            if topic not in self._odometry_publishers:
                self._idle_steps[topic] = 0
            for index in indices[-_MAX_PER_TOPIC:]:
                self._publish(topic, odometry_to_message(poses[index]))
                if topic in self._odometry_publishers:
                    self.readings_sent += 1

    def _close_idle_topics(self) -> None:
        """Destroy the publishers of a pattern's robots that have left, as names keep changing."""
        for topic, steps in list(self._idle_steps.items()):
            self._idle_steps[topic] = steps + 1
            if steps >= _MAX_IDLE_STEPS:
                del self._idle_steps[topic]
                self._node.destroy_publisher(self._publishers.pop(topic))

    def _send_truth(self, truth: dict[str, Array]) -> None:
        topic = self._truth_topic
        frame = self._network.frame
        if self._node.scenario.targets is None:
            self._publish(topic, pose_to_message(self.time, frame, truth[SINGLE]))
        elif self._bag or self._publishers[topic].get_subscription_count():
            for name, point in truth.items():
                self._publish(topic, point_to_odometry(self.time, frame, name, point))

    def _send_report(self, report: SensorReport) -> None:
        if isinstance(report, NoiseReport):
            if report.sensor is None:
                topic = topics.JOINT_COVARIANCE
            else:
                topic = f"{self._sensors[report.sensor].prefix}/covariance"
        elif report.is_source:
            topic = self._network.sources[report.index].pose_topic
        else:
            sensor = self._sensors[report.index]
            topic = f"{sensor.prefix}/pose"
            if report.rotation is None:  # A PoseStamped cannot leave it out.
                report = replace(report, rotation=sensor.rotation)
        message = report_to_message(report, self.time)
        if topic not in self._publishers:
            self._publishers[topic] = self._node.step_publisher(type(message), topic, qos.LATCHED)
        self._publish(topic, message, latched=True)
        self.reports_sent += 1

    def _publish(self, topic: str, message: Any, *, latched: bool = False) -> None:
        self._publishers[topic].publish(message)
        self.record(topic, message, latched=latched)

    def record(self, topic: str, message: Any, *, latched: bool = False) -> None:
        """Put a message in the bag, if there is one, with its QoS outside a lockstep."""
        if not self._bag:
            return
        package = type(message).__module__.partition(".")[0]
        kind = f"{package}/msg/{type(message).__name__}"
        resolved = self._node.resolve_topic_name(topic)
        depth = (qos.LATCHED if latched else qos.STREAM).depth
        self._bag.write(resolved, kind, self.time, serialize_message(message), (depth, latched))

    def close(self) -> None:
        if self._bag:
            self._bag.close()


def _reading_types(node: BaseNode) -> dict[int, str]:
    """Return the message type of each sensor that gets a topic of its own, by its index."""
    scenario = node.scenario
    limit = node.setting(
        "per_sensor_limit", 64, "Up to this many sensors, each publishes on its own topics."
    ).integer()
    if len(scenario.catalogue) > limit:
        return {}
    vendor_topics = {name.lstrip("/") for name in scenario.messages}  # We lack their types.
    types = {}
    for index, sensor in enumerate(scenario.catalogue.sensors):
        if sensor.size <= _MAX_VALUES and sensor.reading_topic.lstrip("/") not in vendor_topics:
            types[index] = topics.CLOUD_TYPE if scenario.targets else sensor.kind_definition.message
    return types
