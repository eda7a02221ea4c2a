"""Prints a line for each list of tracks, for the multi-host test. A wrong track gets a mark."""

import sys
from math import hypot
from pathlib import Path

import rclpy
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

sys.path.append(str(Path(__file__).parents[1]))
from live import place_of, rows_of

truth = {}


def show(tracks):
    words = []
    for row in rows_of(tracks):
        x, y = truth.get(row["target"], (0, 0))
        words.append(row["target"] + "?" * (hypot(row["x"] - x, row["y"] - y) > 1))
    print(*words, flush=True)


if __name__ == "__main__":
    rclpy.init()
    node = rclpy.create_node("observer")
    node.create_subscription(
        Odometry, "ground_truth", lambda m: truth.update({m.child_frame_id: place_of(m)}), 10
    )
    node.create_subscription(PointCloud2, "targets/tracks", show, 10)
    rclpy.spin(node)
