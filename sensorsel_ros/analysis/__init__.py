"""Replay without ROS, calibration and the report."""
