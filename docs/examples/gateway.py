"""A minimal gateway for two-way ranging. It polls the pairs that `links` names, in their order.

python gateway.py --ros-args -p "anchors:=[a1, a2, a3]" -p slot:=0.002
"""

import contextlib

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time


def exchange(anchor: str, tag: str) -> tuple[str, float] | None:
    """Have an anchor range to a tag, and return who answered and the metres, if any did.

    An empty tag is an open slot, for one that is not known yet. In this stand-in none is new, and
    all others are 5 m away.
    """
    return (tag, 5.0) if tag else None


class Gateway(Node):
    def __init__(self) -> None:
        super().__init__("gateway")
        self.slot = self.declare_parameter("slot", 0.002).value  # seconds that an exchange takes
        self.due: list[tuple[Time, Time, str, str]] = []  # a step's time, a slot's, and its pair
        self.readings = {
            anchor: self.create_publisher(Odometry, f"sensors/{anchor}/measurement", 100)
            for anchor in self.declare_parameter("anchors", ["a1"]).value
        }
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(DiagnosticArray, "links", self.on_plan, latched)
        self.create_timer(self.slot, self.on_timer)

    def on_plan(self, plan: DiagnosticArray) -> None:
        """A new plan replaces the old one from its first step on."""
        start = Time.from_msg(plan.header.stamp)
        self.due = [slot for slot in self.due if slot[0] < start]
        for step in plan.status:
            begins = start + Duration(seconds=float(step.name))
            if begins < self.get_clock().now():
                continue
            for place, link in enumerate(step.values):
                time = begins + Duration(seconds=place * self.slot)
                self.due.append((begins, time, link.key, link.value))

    def on_timer(self) -> None:
        while self.due and self.due[0][1] <= self.get_clock().now():
            _, _, anchor, tag = self.due.pop(0)
            if anchor in self.readings and (answer := exchange(anchor, tag)):
                self.publish(anchor, *answer)

    def publish(self, anchor: str, tag: str, metres: float) -> None:
        """An Odometry can name its target, in its child frame. Its x is the reading."""
        reading = Odometry(child_frame_id=tag)
        reading.header.stamp = self.get_clock().now().to_msg()
        reading.pose.pose.position.x = metres
        self.readings[anchor].publish(reading)


if __name__ == "__main__":
    rclpy.init()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Gateway())
