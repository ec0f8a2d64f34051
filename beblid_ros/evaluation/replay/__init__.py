"""Runs a recording through the front end and the odometry, and reports on it."""
