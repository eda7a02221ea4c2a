"""Prints a line of JSON for each truth and estimate that it hears, for the multi-host test."""

import json

import rclpy
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data


def show(kind, message, pose, variance=0.0):
    stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
    print(json.dumps([kind, stamp, pose.position.x, pose.position.y, variance]), flush=True)


if __name__ == "__main__":
    rclpy.init()
    node = rclpy.create_node("observer")
    node.create_subscription(
        PoseStamped, "ground_truth", lambda m: show("truth", m, m.pose), qos_profile_sensor_data
    )
    node.create_subscription(
        Odometry,
        "target/estimate",
        lambda m: show("estimate", m, m.pose.pose, m.pose.covariance[0]),
        qos_profile_sensor_data,
    )
    rclpy.spin(node)
