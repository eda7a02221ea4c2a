"""Read ROS 2 and ROS 1 bags without ROS, including damaged ones, and write ROS 2 bags."""
