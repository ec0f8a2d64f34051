"""Every setting, declared once. No Numba and no ROS, so that launch files can check values."""
