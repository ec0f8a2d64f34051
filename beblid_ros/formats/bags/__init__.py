"""ROS 1 and ROS 2 bags, read front to back and without their indexes, which a power loss never writes."""
