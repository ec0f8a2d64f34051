"""Rendered rigs with the faults of real ones."""

import dataclasses
import itertools
from functools import cache

import cv2
import numpy as np

from beblid_ros.evaluation.replay.runner import ReplaySettings
from beblid_ros.geometry.camera import Camera, left_from_right, placed
from beblid_ros.geometry.poses import rigid
from beblid_ros.geometry.stereo_rig import rectifying_rotations
from beblid_ros.tracking.rig_check import RigCheck
from support import flight


def frames(count=4, **options):
    return list(itertools.islice(flight(**options).image_sets(), count))


def changed(image_sets, **changes):
    """A change is a value, or a function of the image set."""
    return [
        dataclasses.replace(one, **{name: new(one) if callable(new) else new for name, new in changes.items()})
        for one in image_sets
    ]


def with_baseline(cameras, factor):
    pose = left_from_right(*cameras)
    return cameras[0], placed(*cameras, rigid(pose[:3, :3], pose[:3, 3] * factor))


def checked(image_sets, **settings):
    """Return the last image set as corrected, and the findings by cause."""
    settings = ReplaySettings(**settings)
    rig = RigCheck(settings, settings.depth_scale)
    last = [rig.correct(image_set) for image_set in image_sets][-1]
    return last, {finding.cause: finding for finding in rig.findings}


@cache
def rectified_frames():
    """The distorted flight after rectification, with the raw cameras as its other reading."""
    raw = frames(distorted=True)
    cameras, (height, width) = raw[0].cameras, raw[0].image.shape
    baseline, *rotations = rectifying_rotations(*cameras)
    ideal = Camera(0.55 * width, 0.55 * width, width / 2, height / 2, size=(width, height))
    rays = np.c_[
        ideal.normalize(np.dstack(np.meshgrid(np.arange(width), np.arange(height))).reshape(-1, 2)),
        np.ones(width * height),
    ]
    maps = [
        camera.project((rays @ turn)[:, :2] / (rays @ turn)[:, 2:]).reshape(height, width, 2).astype(np.float32)
        for camera, turn in zip(cameras, rotations)
    ]
    return changed(
        raw,
        image=lambda one: cv2.remap(one.image, maps[0], None, cv2.INTER_LINEAR),
        right=lambda one: cv2.remap(one.right, maps[1], None, cv2.INTER_LINEAR),
        cameras=(ideal, placed(ideal, ideal, rigid(np.eye(3), np.array([baseline, 0, 0])))),
        other_cameras=cameras,
    )


def dotted(image, brightness=130):
    dots = np.zeros(image.shape, np.float32)
    dots.flat[np.random.default_rng(0).choice(image.size, image.size // 100)] = 7.6 * brightness
    return np.clip(0.6 * image + cv2.GaussianBlur(dots, (0, 0), 1.1), 0, 255).astype(np.uint8)


def zoomed(image_set, zoom):
    """Return the depth that a camera of another focal length sees from the same place, and that camera."""
    camera = image_set.cameras[0]
    warp = np.array([[zoom, 0, camera.cx * (1 - zoom)], [0, zoom, camera.cy * (1 - zoom)]])
    depth = cv2.warpAffine(image_set.depth, warp, image_set.depth.shape[::-1], flags=cv2.INTER_NEAREST)
    return depth, dataclasses.replace(camera, fx=camera.fx * zoom, fy=camera.fy * zoom)
