"""Scores of descriptors on images and patches."""
