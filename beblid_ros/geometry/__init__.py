"""Cameras, poses, the stereo rig and robust fits.

A pose is a 4x4 matrix named `a_from_b`. A small motion is (translation, rotation vector), applied on
the left, and a covariance is over those six numbers.
"""
