"""ROS messages as NumPy data, without ROS."""
