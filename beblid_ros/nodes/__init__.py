"""The ROS 2 nodes: the only folder that imports rclpy. Private: use them by topics and parameters."""
