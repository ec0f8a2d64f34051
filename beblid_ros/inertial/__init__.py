"""Pose from features and an IMU."""
