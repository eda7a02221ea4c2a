"""Publishes what a field's sensors send, and records it if asked."""

from dataclasses import replace
from itertools import groupby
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

_MOST_A_TOPIC = qos.DEPTH // 2  # messages in one step; a queue could not hold more


class SensorPublishers:
    """Small fields use a topic per sensor, and big ones the `measurements` batch."""

    def __init__(self, node: BaseNode, record: Path | None, listeners: int) -> None:
        self._node, self._network, self._listeners = node, node.scenario.network, listeners
        self.readings_sent = self.reports_sent = 0
        self.time = 0  # for the bag
        self._bag = None
        most = node.setting(
            "per_sensor_limit", 64, "Up to this many sensors, each publishes on its own topics."
        ).integer()
        sensors = self._network.catalogue.sensors
        vendors = {name.lstrip("/") for name in node.scenario.messages}  # We lack their types.
        targets = node.scenario.targets
        self._kinds = {
            place: topics.CLOUD_TYPE if targets else sensor.traits.message
            for place, sensor in enumerate(sensors if len(sensors) <= most else ())
            if sensor.size <= 3 and sensor.reading_topic.lstrip("/") not in vendors
        }
        kinds = {sensors[place].reading_topic: kind for place, kind in self._kinds.items()}
        odometry = topics.odometry_inputs(node.scenario).items()
        self._awaited = [name for name, entry in odometry if not entry.has_labels]
        self._publishers = {
            name: node.step_publisher(message_class(kind), name, qos.STREAM)
            for name, kind in {**kinds, topics.MEASUREMENTS: topics.CLOUD_TYPE}.items()
        }
        self._for_readings = list(self._publishers.values())
        self._for_odometry = [
            node.step_publisher(Odometry, name, qos.STREAM) for name in self._awaited
        ]
        self._publishers.update(zip(self._awaited, self._for_odometry, strict=True))
        truth = node.scenario.truth_topic
        self._truth = "ground_truth" if truth.lstrip("/") == "tf" else truth  # Never poses on tf.
        self._publishers[self._truth] = node.create_publisher(
            Odometry if targets else PoseStamped, self._truth, qos.STREAM
        )
        if record:
            from sensorsel_ros.recording.bags.writer import BagWriter

            self._bag = BagWriter(record, is_humble=not hasattr(Range(), "variance"))

    @property
    def is_heard(self) -> bool:
        if not all(one.get_subscription_count() for one in self._for_odometry):
            return False
        return all(one.get_subscription_count() >= self._listeners for one in self._for_readings)

    def announce_noise(self) -> None:
        """Publish each sensor's covariance, latched, as a driver would at start-up."""
        for place in self._kinds:
            noise = self._network.catalogue.sensors[place].noise
            if not covariance_fault(noise, definite=True):
                self._report(NoiseReport(place, np.ravel(noise)))

    def send(self, stamp: int, frame: Frame) -> None:
        self.time, sensors = stamp, self._network.catalogue.sensors
        if frame.truth:
            self._send_truth(frame.truth)
        of_sensors = [one for one in frame.reports if not isinstance(one, OdometryReading)]
        for report in of_sensors[-_MOST_A_TOPIC:]:
            self._report(report)
        self._send_odometry([one for one in frame.reports if isinstance(one, OdometryReading)])
        batch: list[Reading] = []
        for sensor, group in groupby(
            sorted(frame.readings, key=lambda r: r.sensor), lambda r: r.sensor
        ):
            if sensor not in self._kinds:
                batch += group
                continue
            if self._kinds[sensor] == topics.CLOUD_TYPE:
                scans = groupby(group, lambda reading: (reading.stamp, reading.frame))
                messages = [scan_to_message(sensors[sensor], list(own)) for _, own in scans]
            else:
                messages = [reading_to_message(self._kinds[sensor], one) for one in group]
            for message in messages[-_MOST_A_TOPIC:]:
                self._publish(sensors[sensor].reading_topic, message)
                self.readings_sent += 1
        for _, group in groupby(sorted(batch, key=lambda r: r.frame), lambda r: r.frame):
            self._publish(topics.MEASUREMENTS, batch_to_message(list(group), stamp))
            self.readings_sent += 1

    def _send_odometry(self, poses: list[OdometryReading]) -> None:
        """Only fusion hears it, so a lockstep counts it among the readings."""
        scenario = self._node.scenario
        for name, own in grouped(pose.target for pose in poses).items():
            topic = topics.odometry_topic(scenario, name)
            if topic not in self._publishers:  # A pattern's robot, which no lockstep listens to.
                self._publishers[topic] = self._node.create_publisher(Odometry, topic, qos.STREAM)
            for place in own[-_MOST_A_TOPIC:]:
                self._publish(topic, odometry_to_message(poses[place]))
                self.readings_sent += topic in self._awaited

    def _send_truth(self, truth: dict[str, Array]) -> None:
        frame = self._network.frame
        if self._node.scenario.targets is None:
            self._publish(self._truth, pose_to_message(self.time, frame, truth[SINGLE]))
        elif self._bag or self._publishers[self._truth].get_subscription_count():
            for name, point in truth.items():
                self._publish(self._truth, point_to_odometry(self.time, frame, name, point))

    def _report(self, report: SensorReport) -> None:
        sensors = self._network.catalogue.sensors
        if isinstance(report, NoiseReport):
            name = topics.JOINT_COVARIANCE
            if report.sensor is not None:
                name = f"{sensors[report.sensor].prefix}/covariance"
        elif report.is_source:
            name = self._network.sources[report.index].pose_topic
        else:
            name = f"{sensors[report.index].prefix}/pose"
            if report.rotation is None:  # A PoseStamped cannot leave it out.
                report = replace(report, rotation=sensors[report.index].rotation)
        message = report_to_message(report, self.time)
        if name not in self._publishers:
            self._publishers[name] = self._node.step_publisher(type(message), name, qos.LATCHED)
        self._publish(name, message, latched=True)
        self.reports_sent += 1

    def _publish(self, name: str, message: Any, *, latched: bool = False) -> None:
        self._publishers[name].publish(message)
        self.record(name, message, latched=latched)

    def record(self, name: str, message: Any, *, latched: bool = False) -> None:
        """Put a message in the bag, if there is one, with the QoS of a run on a clock."""
        if self._bag:
            kind = f"{type(message).__module__.partition('.')[0]}/msg/{type(message).__name__}"
            topic = self._node.resolve_topic_name(name)
            depth = (qos.LATCHED if latched else qos.STREAM).depth
            self._bag.write(topic, kind, self.time, serialize_message(message), (depth, latched))

    def close(self) -> None:
        if self._bag:
            self._bag.close()
