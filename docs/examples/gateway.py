"""A minimal gateway for two-way ranging. It polls the pairs that `links` names, in their order.

python gateway.py --ros-args -p "anchors:=[a1, a2, a3]" -p slot:=0.002
"""

import contextlib
from typing import NamedTuple

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time


class Poll(NamedTuple):
    """One planned exchange."""

    step_time: Time
    slot_time: Time
    anchor: str
    tag: str


def exchange(anchor: str, tag: str) -> tuple[str, float] | None:
    """Have an anchor range to a tag. Return who answered and the range in metres, or None.

    An empty tag is an open slot, in which a tag that is not known yet may answer. In this stand-in
    no tag is new, and all others are 5 m away.
    """
    return (tag, 5.0) if tag else None


class Gateway(Node):
    def __init__(self) -> None:
        super().__init__("gateway")
        self.slot = self.declare_parameter("slot", 0.002).value  # seconds that an exchange takes
        self.due: list[Poll] = []  # in order of time
        self.readings = {
            anchor: self.create_publisher(Odometry, f"sensors/{anchor}/measurement", 100)
            for anchor in self.declare_parameter("anchors", ["a1"]).value
        }
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(DiagnosticArray, "links", self.on_plan, latched)
        self.create_timer(self.slot, self.on_timer)

    def on_plan(self, plan: DiagnosticArray) -> None:
        """Take up a plan, which replaces the old one from its first step on.

        Each status is a step. Its name is the seconds from the plan's stamp, and its key-value
        pairs are the anchors and tags to poll.
        """
        start = Time.from_msg(plan.header.stamp)
        self.due = [poll for poll in self.due if poll.step_time < start]
        for step in plan.status:
            step_time = start + Duration(seconds=float(step.name))
            if step_time < self.get_clock().now():
                continue
            for index, link in enumerate(step.values):
                slot_time = step_time + Duration(seconds=index * self.slot)
                self.due.append(Poll(step_time, slot_time, anchor=link.key, tag=link.value))

    def on_timer(self) -> None:
        while self.due and self.due[0].slot_time <= self.get_clock().now():
            poll = self.due.pop(0)
            if poll.anchor in self.readings and (answer := exchange(poll.anchor, poll.tag)):
                self.publish(poll.anchor, *answer)

    def publish(self, anchor: str, tag: str, metres: float) -> None:
        """Send a range as an Odometry, whose child frame can name the tag. Its x is the range."""
        reading = Odometry(child_frame_id=tag)
        reading.header.stamp = self.get_clock().now().to_msg()
        reading.pose.pose.position.x = metres
        self.readings[anchor].publish(reading)


if __name__ == "__main__":
    rclpy.init()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(Gateway())
