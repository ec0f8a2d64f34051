"""What robots do to a clean rendered flight."""

import dataclasses

import cv2
import numpy as np

from beblid_ros import Pipeline
from beblid_ros.geometry.poses import from_motion, inverse
from support import flight, texture


def tour(depth_source="right"):
    return flight("tour", 30, depth_source, fps=10)


class Flown:
    """`edit(number, image_set)` returns the fields to change. `causes` has each finding as it last was."""

    def __init__(self, recording, edit=lambda number, images: {}, cameras=None, **settings):
        self.pipeline = Pipeline(*(cameras or recording.cameras), imu=recording.imu, **settings)
        self.estimates, self.causes = [], {}
        for number, images in enumerate(recording.image_sets()):
            images = dataclasses.replace(images, **edit(number, images))
            for sample in images.imu:
                self.pipeline.add_imu(*sample)
            self.estimates.append(self.pipeline.process(images.image, images.stamp_ns, images.right, images.depth))
            self.causes |= {finding.cause: finding for finding in self.pipeline.findings}
        self.tracked = np.array([estimate.tracking for estimate in self.estimates])
        first, truth = self.tracked.argmax(), recording.truth.poses
        world = self.estimates[first].pose @ inverse(truth[first])
        self.misses = np.linalg.norm(([e.pose for e in self.estimates] - world @ truth)[:, :3, 3], axis=1)
        self.sigmas = np.array([np.linalg.eigvalsh(e.covariance[:3, :3])[2] for e in self.estimates]).clip(0) ** 0.5

    @property
    def is_honest(self):
        return (self.misses < np.maximum(5 * self.sigmas, 0.03))[self.tracked].all()


def with_body(share, metres=0.6, baseline=0.15):
    def edit(number, images):
        (height, width), changed = images.image.shape, {}
        top, disparity = round(height * (1 - share)), round(images.cameras[0].fx * baseline / metres)
        body = texture(width + disparity, height, 7)[top:] + np.random.default_rng(number).integers(
            0, 4, (1, 1), np.uint8
        )
        for name, part in (("image", body[:, :width]), ("right", body[:, disparity:]), ("depth", metres)):
            if getattr(images, name) is not None:
                changed[name] = getattr(images, name).copy()
                changed[name][top:] = part
        return changed

    return edit


def with_dirt(specks, faintness=1):
    shade, rng = np.ones((320, 480), np.float32), np.random.default_rng(0)
    for x, y, radius in rng.integers((0, 0, 2), (480, 320, 7), (specks, 3)).tolist():
        cv2.circle(shade, (x, y), radius, 0.1, -1)
    shade = cv2.GaussianBlur(shade, (0, 0), 1)
    return lambda number, images: {
        "image": ((images.image // faintness + 120 * (faintness > 1)) * shade).astype(np.uint8)
    }


def turned(cameras, *degrees):
    left, right = cameras
    pose = np.reshape(right.pose, (4, 4)) @ from_motion(np.r_[0, 0, 0, np.radians(degrees)])
    return left, dataclasses.replace(right, pose=pose)
