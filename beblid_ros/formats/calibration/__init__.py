"""Calibration files, a module for each format."""

from beblid_ros.formats.calibration.imu import load_imu
from beblid_ros.formats.calibration.reader import load_cameras, read_calibration

__all__ = ["load_cameras", "load_imu", "read_calibration"]
