"""Keypoints, descriptors and matches, with no state between calls."""
