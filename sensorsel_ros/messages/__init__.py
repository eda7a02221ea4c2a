"""ROS messages to plain values and back, for nodes and bags alike. No rclpy."""
