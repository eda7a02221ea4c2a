"""The ROS 2 nodes, their parts, and what launches them. Only this package imports rclpy."""
