"""The settings files of ORB-SLAM 2 and 3."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.formats.calibration.values import Document, numbers_of, size_of
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import rigid


def read_orb_slam(document: Document) -> list[Camera]:
    model = str(document.get("Camera.type", "PinHole"))
    terms = ("k1", "k2", "k3", "k4") if model == "KannalaBrandt8" else ("k1", "k2", "p1", "p2", "k3")

    def camera(prefix: str, pose: np.ndarray) -> Camera:
        fx, fy, cx, cy = (numbers_of(document, f"{prefix}.{name}", 1)[0] for name in ("fx", "fy", "cx", "cy"))
        distortion = [numbers_of(document, f"{prefix}.{name}", 1, [0])[0] for name in terms]
        return Camera(fx, fy, cx, cy, distortion, model, size_of(document, "Camera.width", "Camera.height"), pose)

    left = camera("Camera" if "Camera.fx" in document else "Camera1", np.eye(4))
    if "Stereo.T_c1_c2" in document:
        return [left, camera("Camera2", numbers_of(document, "Stereo.T_c1_c2", 16))]
    baseline = numbers_of(document, "Stereo.b", 1, numbers_of(document, "Camera.bf", 1, [0]) / left.fx)[0]
    # An RGB-D file has a baseline too, but a made-up one.
    if baseline and not any("DepthMapFactor" in str(name) for name in document):
        return [left, dataclasses.replace(left, pose=rigid(np.eye(3), np.array([baseline, 0, 0])))]
    return [left]
