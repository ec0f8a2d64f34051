"""The hot loops of visual-inertial odometry."""
