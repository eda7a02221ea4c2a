"""A minimal driver for one `position` sensor. It measures only when `activation` says so.

python driver.py --ros-args -p id:=s1
"""

import contextlib

import rclpy
from geometry_msgs.msg import Point, PointStamped
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rclpy.time import Time
from trajectory_msgs.msg import JointTrajectory


def measure() -> Point:
    """Wake the hardware and read it. This stand-in sees a target at rest."""
    return Point(x=1.0, y=0.5)


class Driver(Node):
    def __init__(self) -> None:
        super().__init__("driver")
        self.id = self.declare_parameter("id", "s1").value
        self.due: list[Time] = []  # the times at which to measure, in order
        topic = f"sensors/{self.id}/measurement"
        self.readings = self.create_publisher(PointStamped, topic, qos_profile_sensor_data)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(JointTrajectory, "activation", self.on_plan, latched)
        self.create_timer(0.005, self.on_timer)

    def on_plan(self, plan: JointTrajectory) -> None:
        """Take up a plan, which replaces the old one from its first step on.

        A plan has one joint for each sensor, and one point for each step.
        """
        start = Time.from_msg(plan.header.stamp)
        now = self.get_clock().now()
        self.due = [time for time in self.due if time < start]
        if self.id in plan.joint_names:
            column = plan.joint_names.index(self.id)
            for point in plan.points:
                time = start + Duration.from_msg(point.time_from_start)
                is_awake = (point.effort or point.positions)[column]
                if is_awake and time > now:
                    self.due.append(time)

    def on_timer(self) -> None:
        now = self.get_clock().now()
        if self.due and self.due[0] <= now:
            self.due.pop(0)
            reading = PointStamped(point=measure())
            reading.header.stamp = now.to_msg()
            reading.header.frame_id = "map"
            self.readings.publish(reading)


if __name__ == "__main__":
    rclpy.init()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Driver())
