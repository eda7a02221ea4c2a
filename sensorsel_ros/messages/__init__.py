"""Converts ROS messages to plain values and back, and names their topics and frames.

Nodes and bag readers both use it, so it never imports rclpy.
"""
