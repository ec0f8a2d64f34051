"""Pose from tracked features."""
