"""The fusion node as a robot's localiser."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PoseWithCovarianceStamped
from live import place_of, stamp_of
from nav_msgs.msg import Odometry
from ros.simulated_clock import LATCHED
from sensor_msgs.msg import Range

ANCHORS = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
MOUNT = 0.5
SITE = {
    "motion": {"dt": 0.1, "q": 0.3},
    "area": [[0, 10], [0, 10]],
    "odometry": {"topic": "wheels/odom", "mount": [MOUNT, 0]},
    "sensors": [
        {"id": f"a{n}", "type": "range", "position": place, "noise": 0.0025}
        for n, place in enumerate(ANCHORS.tolist())
    ],
}
ODOM_IN_MAP = 3 + 4j, 2.0  # the origin of the odometry's frame, and its yaw


def yaw_of(turn):
    return 2 * np.arctan2(turn.z, turn.w)


class Robot:
    """Drives an arc. Its driver leaves out covariances, twist and child frame, as some do."""

    def __init__(self, graph, clock):
        self.clock = clock
        self.place, self.yaw = 0j, 0.0  # in the odometry's frame
        self.speed, self.is_ranged = 1.0, True
        self._wheels = graph.publisher(Odometry, "wheels/odom")
        self._ranges = [graph.publisher(Range, f"sensors/a{n}/measurement") for n in range(4)]

    @property
    def in_map(self):
        origin, turn = ODOM_IN_MAP
        return origin + self.place * np.exp(1j * turn), self.yaw + turn

    def send(self):
        self.place += 0.1 * self.speed * np.exp(1j * self.yaw)
        self.yaw -= 0.05 * self.speed
        message = self.clock.stamped(Odometry(), "robot_odom")
        pose = message.pose.pose
        pose.position.x, pose.position.y = float(self.place.real), float(self.place.imag)
        pose.orientation.z, pose.orientation.w = np.sin(self.yaw / 2), np.cos(self.yaw / 2)
        self._wheels.publish(message)

        centre, yaw = self.in_map
        distances = np.abs(centre + MOUNT * np.exp(1j * yaw) - ANCHORS @ [1, 1j])
        for publisher, metres in zip(self._ranges * self.is_ranged, distances, strict=False):
            publisher.publish(self.clock.stamped(Range(range=float(metres), max_range=99.0)))
        self.clock.flush("fusion")


def started(graph, write):
    clock = graph.clock()
    poses = graph.collect(PoseWithCovarianceStamped, "target/pose", LATCHED)
    clock.start("fusion", write(SITE), localise=True)
    clock.wait_for_nodes()
    return clock, Robot(graph, clock), poses


def test_the_pose_of_the_centre_comes_once_the_robot_has_driven_or_been_told(graph, write):
    clock, robot, poses = started(graph, write)
    robot.speed = 0.0
    clock.run(8, robot.send)
    assert not poses

    robot.speed = 1.0
    clock.run(25, robot.send)
    graph.wait(lambda: poses and stamp_of(poses[-1]) == clock.step * clock.period)
    centre, yaw = robot.in_map
    assert place_of(poses[-1]) == pytest.approx([centre.real, centre.imag], abs=0.05)
    assert np.cos(yaw_of(poses[-1].pose.pose.orientation) - yaw) > np.cos(0.03)
    assert 0 < poses[-1].pose.covariance[35] < 0.01

    robot.speed, robot.is_ranged = 0.0, False
    told = clock.stamped(PoseWithCovarianceStamped())
    told.pose.pose.position.x, told.pose.pose.position.y = 8.0, 2.0
    graph.publisher(PoseWithCovarianceStamped, "initialpose").publish(told)
    clock.until(lambda: np.allclose(place_of(poses[-1]), [8, 2], atol=0.01), robot.send)
    assert yaw_of(poses[-1].pose.pose.orientation) == pytest.approx(0, abs=0.01)

    clock.run(15)
    assert "no odometry" in clock.diagnostics("fusion")["message"]


def test_with_tf2_the_robot_is_found_through_map_and_odom(graph, write):
    messages = pytest.importorskip("tf2_msgs.msg", reason="tf2 is not installed")
    tf2 = pytest.importorskip("tf2_py", reason="tf2 is not installed")
    from geometry_msgs.msg import TransformStamped
    from rclpy.time import Time

    sent = graph.collect(messages.TFMessage, "/tf")
    clock, robot, _ = started(graph, write)
    clock.run(30, robot.send)
    graph.more(sent, 3)  # It is sent again while time stands still.
    assert stamp_of(sent[-1].transforms[0]) == clock.now + 10**9

    buffer = tf2.BufferCore()
    for message in sent:
        buffer.set_transform(message.transforms[0], "fusion")
    own = clock.stamped(TransformStamped(child_frame_id="base_link"), "robot_odom")
    own.transform.translation.x = float(robot.place.real)
    own.transform.translation.y = float(robot.place.imag)
    own.transform.rotation.z = np.sin(robot.yaw / 2)
    own.transform.rotation.w = np.cos(robot.yaw / 2)
    buffer.set_transform_static(own, "driver")
    found = buffer.lookup_transform_core("map", "base_link", Time()).transform

    centre, yaw = robot.in_map
    assert abs(complex(found.translation.x, found.translation.y) - centre) < 0.05
    assert np.cos(yaw_of(found.rotation) - yaw) > np.cos(0.03)
