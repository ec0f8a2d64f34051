"""Depth that belongs to another camera: moved into the image's view where its calibration is known."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from beblid_ros.geometry.camera import Camera, central_focal_length, rescaled
from beblid_ros.kernels.geometry.depth_buffer import draw_points
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Certainty, Check, Finding, Schedule, Severity
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check.depth_edges import Outlines, misalignment

# Two cameras are one if their fields of view differ by less than this share, and their places by this in metres.
_SAME_VIEW, _SAME_PLACE = 0.015, 0.003
_FRAMES_A_VERDICT = 3
_ADVICE = "Use the driver's aligned depth topic"


def _at_size(camera: Camera, shape: tuple[int, ...]) -> Camera:
    """Depth may be decimated after its calibration."""
    width, height = camera.size or shape[1::-1]
    return rescaled(camera, shape[1] / width, shape[0] / height, (shape[1], shape[0]))


def same_view(camera: Camera, shape: tuple[int, ...], other: Camera, other_shape: tuple[int, ...]) -> bool:
    def in_widths(camera: Camera, shape: tuple[int, ...]) -> np.ndarray:
        camera = _at_size(camera, shape)
        return np.array([central_focal_length(camera), camera.cx + 0.5, camera.cy + 0.5, shape[0]]) / shape[1]

    return bool(np.abs(in_widths(camera, shape) - in_widths(other, other_shape)).max() < _SAME_VIEW)


class Registration:
    def __init__(
        self, source: Camera, source_shape: tuple[int, ...], target: Camera, shape: tuple[int, ...], pose: np.ndarray
    ) -> None:
        source = _at_size(source, source_shape)
        pixels = np.dstack(np.meshgrid(np.arange(source_shape[1]), np.arange(source_shape[0]))).reshape(-1, 2)
        self._rays = (source.normalize(pixels) @ pose[:3, :2].T + pose[:3, 2]).astype(np.float32)
        self._offset, self._target, self._shape = pose[:3, 3].astype(np.float32), target, shape[:2]
        self._side = min(math.ceil(central_focal_length(target) / central_focal_length(source) - 0.01), 16)
        # Outside its image, a lens polynomial may fold back into it.
        corners = target.normalize(np.array([[0, 0], [shape[1], 0], [0, shape[0]], [shape[1], shape[0]]]))
        self._reach = 1.1 * np.nan_to_num((corners**2).sum(1), nan=np.inf).max()

    def __call__(self, metres: np.ndarray) -> np.ndarray:
        out = np.zeros(self._shape, np.float32)
        with np.errstate(all="ignore"):
            points = self._rays * metres.reshape(-1, 1) + self._offset
            rays = points[:, :2] / points[:, 2:]
            seen = (metres.ravel() > 0) & (np.einsum("ij,ij->i", rays, rays) < self._reach)
        draw_points(self._target.project(rays), np.where(seen, points[:, 2], np.float32(0)), max(self._side, 1), out)
        return out


class RegistrationCheck(Check):
    """Calibrations and frames speak first. Where they see nothing wrong, the images are asked."""

    def __init__(self, settings: CameraSettings, depth_scale: float) -> None:
        self._wanted, self._depth_scale = settings.register_depth == "auto", depth_scale
        self._facts: tuple[object, ...] = ()
        self._registration: Registration | None = None
        self._schedule, self._scores, self._suspected = Schedule(longest_gap=256), list[np.ndarray](), False

    def _usable(self, images: ImageSet) -> bool:
        depth = images.depth
        return self._wanted and bool(images.cameras) and depth is not None and depth.ndim == 2 and depth.itemsize > 1

    def _read_facts(self, images: ImageSet) -> None:
        assert images.depth is not None
        camera, other, frames = images.cameras[0], images.depth_camera, images.frames
        if (facts := (camera, other, frames, images.depth.shape)) == self._facts:
            return
        self._facts, self._registration, self.finding = facts, None, None
        self._schedule.hurry()
        if other is None or (
            same_view(camera, images.pixels.shape, other, images.depth.shape) and not self._apart(images)
        ):
            return
        pose = np.reshape(frames.image_from_second or np.eye(4), (4, 4))
        self._registration = Registration(other, images.depth.shape, camera, images.pixels.shape, pose)
        names = f"frame_id '{frames.second}', not '{frames.image}'; " if frames.second != frames.image else ""
        focals = (central_focal_length(side) for side in (other, camera))
        seen = "the depth is another camera's ({}focal length {:.0f}, against {:.0f})".format(names, *focals)
        if frames.image_from_second:
            text = f"{seen}, so it is registered to the image. Set register_depth to never if it is already"
            self.finding = Finding("depth_registration", Severity.NOTE, text)
        else:
            text = (
                f"{seen}. It is registered as if both sat in one place, which is off nearby. {_ADVICE}, or /tf_static"
            )
            self.finding = Finding("depth_registration", Severity.CORRECTED, text)

    @staticmethod
    def _apart(images: ImageSet) -> bool:
        """Some drivers leave the depth camera's frame_id on aligned depth, but give it the image's calibration."""
        pose = np.reshape(images.frames.image_from_second or np.eye(4), (4, 4))
        copied = images.depth_camera and images.depth_camera.fx == images.cameras[0].fx
        return bool(np.abs(pose - np.eye(4)).max() > _SAME_PLACE and not copied)

    def inspect(self, images: ImageSet) -> None:
        if not self._usable(images):
            return
        assert images.depth is not None
        self._read_facts(images)
        if self._registration or not self._schedule.due():
            return
        outlines = Outlines(images.pixels, images.depth)
        if not outlines.enough():
            return
        if not self._scores and not self.finding and outlines.clearly_aligned():
            self._schedule.relax()
            return
        self._scores.append(outlines.scores())
        if len(self._scores) == _FRAMES_A_VERDICT:
            self._judge(images, np.mean(self._scores, 0))
            self._scores.clear()

    def _judge(self, images: ImageSet, scores: np.ndarray) -> None:
        off = misalignment(scores)
        # A shift alone may be a fast turn between the two exposures, so it must last.
        sure, self._suspected = off and (off.zoom != 1 or self._suspected), off is not None
        if off is None:
            self.finding = None
            self._schedule.relax()
        elif not sure:
            self._schedule.hurry()
        elif not self.finding:
            how = (
                f"zoomed by {off.zoom:.2f}"
                if off.zoom != 1
                else f"shifted by {off.across * max(images.pixels.shape):.0f} px"
            )
            text = f"the depth is not registered to the image: its outlines fit when {how}"
            self.finding = Finding(
                "depth_registration", Severity.FAULT, f"{text}. {_ADVICE}, or set depth_calibration", Certainty.LIKELY
            )

    def correct(self, images: ImageSet) -> ImageSet:
        if not self._usable(images):
            return images
        assert images.depth is not None
        self._read_facts(images)
        if self._registration is None:
            return images
        scale = self._depth_scale if images.depth.dtype.kind == "u" else 1
        with np.errstate(all="ignore"):
            metres = images.depth.astype(np.float32) * np.float32(scale)
        frames = dataclasses.replace(images.frames, second=images.frames.image, image_from_second=None)
        return dataclasses.replace(images, depth=self._registration(metres), depth_camera=None, frames=frames)
