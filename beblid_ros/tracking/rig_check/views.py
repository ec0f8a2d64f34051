"""Frames that are not the size that the calibration is for, above all those that hold two views."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Check, Finding, Schedule, Severity
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check.probe import match_views

_AXES = {"side_by_side": 1, "top_bottom": 0}
_LEAST_KEYPOINTS = 100
# Of the keypoints, this share must have a twin in the other half, on about the same row.
_TWIN_SHARE, _ROW_SLACK = 0.15, 0.06
_LEAST_PARALLAX = 0.5
# A right image may take a moment to start.
_FRAMES_ALONE = 5
_OFF_CENTRE = 1.2


def _halves(image: np.ndarray, layout: str) -> list[np.ndarray]:
    half = image.shape[_AXES[layout]] // 2
    return np.split(image, [half, 2 * half], _AXES[layout])[:2]


def view_shape(shape: tuple[int, ...], layout: str) -> tuple[int, ...]:
    return tuple(side // 2 if axis == _AXES.get(layout) else side for axis, side in enumerate(shape[:2]))


def _fits_half(camera: Camera, shape: tuple[int, ...], layout: str) -> bool:
    height, width = view_shape(shape, layout)
    if camera.size:
        return camera.size == (width, height)
    return abs(camera.cx - width / 2) < 0.15 * width and abs(camera.cy - height / 2) < 0.15 * height


def calibrated_layout(cameras: tuple[Camera, ...], shape: tuple[int, ...]) -> str:
    """Return the layout in which the calibration fits half of a frame, if that is evidence enough."""
    plain = cameras and (cameras[0].size or len(cameras) == 2)
    return next((layout for layout in _AXES if plain and _fits_half(cameras[0], shape, layout)), "")


class SizeCheck(Check):
    """Raw and rectified images may differ in size, as KITTI's do. The size then tells which they are."""

    def __init__(self, settings: CameraSettings) -> None:
        self._free = settings.rectified == "auto"

    def correct(self, images: ImageSet) -> ImageSet:
        if self._free and images.cameras and images.other_cameras:
            size = images.pixels.shape[1::-1]
            if images.other_cameras[0].size == size != images.cameras[0].size:
                return dataclasses.replace(images, cameras=images.other_cameras, other_cameras=())
        return images


class CentreCheck(Check):
    """Many calibrations state no size, or the driver's. Their centre still shows if the images were resized."""

    def __init__(self) -> None:
        self._looked = False

    def inspect(self, images: ImageSet) -> None:
        if self._looked or not images.cameras:
            return
        self._looked, camera, (height, width) = True, images.cameras[0], images.pixels.shape[:2]
        across, down = 2 * camera.cx / width, 2 * camera.cy / height
        # A crop or a shifted lens moves the centre too, but hardly ever far along both axes the same way.
        resized = min(across, down) > _OFF_CENTRE or (min(across, down) > 0 and max(across, down) < 1 / _OFF_CENTRE)
        if resized and camera.size in (None, (width, height)):
            self.finding = Finding(
                "calibration_size",
                Severity.FAULT,
                f"the calibration's centre suggests images of about {2 * camera.cx:.0f}x{2 * camera.cy:.0f}, and these "
                f"are {width}x{height}. Set calibration to a file for this size",
            )


class TwoViewsCheck(Check):
    def __init__(self, settings: CameraSettings) -> None:
        self._settings, self._schedule = settings, Schedule(longest_gap=64)
        self._layout = settings.split if settings.split in _AXES else ""
        self._settled, self._frames_alone = settings.split != "auto", 0
        self._had_second = False

    def inspect(self, images: ImageSet) -> None:
        if images.right is not None or images.depth is not None:
            if not self._layout:
                self._settled, self._had_second, self.finding = True, True, None
            return
        self._frames_alone += 1
        if not self._settled and self._schedule.due():
            self._look(images)
        unused = len(images.cameras) == 2 and self._settings.mode in ("auto", "stereo") and not self._had_second
        if unused and self._frames_alone == _FRAMES_ALONE and not self._layout and not self.finding:
            self.finding = Finding(
                "no_right_image",
                Severity.NOTE,
                "the calibration's second camera is unused, as no right image comes. Set mode to mono if that is meant",
            )

    def _look(self, images: ImageSet) -> None:
        layout = calibrated_layout(images.cameras, images.pixels.shape) or self._seen_layout(images.pixels)
        if not layout:
            return
        self._settled = True
        seen = f"each frame holds two views, {'side by side' if _AXES[layout] else 'one above the other'}"
        if not images.cameras or not _fits_half(images.cameras[0], images.pixels.shape, layout):
            advice = f"Set split to {layout}, and calibration to the stereo pair's file"
            self.finding = Finding("two_views", Severity.FAULT, f"{seen}, and is tracked as one image. {advice}")
            return
        self._layout = layout
        if len(images.cameras) == 2 or self._settings.baseline or self._settings.mode == "mono":
            self.finding = Finding("two_views", Severity.NOTE, f"{seen}, so it is split. Set split to never if not")
        else:
            advice = "For stereo, set right_calibration, or baseline if the views are rectified"
            self.finding = Finding("two_views", Severity.CORRECTED, f"{seen}, and only the first is used. {advice}")

    def _seen_layout(self, image: np.ndarray) -> str:
        for layout in _AXES:
            first, second = _halves(image, layout)
            found = match_views(first, second) if first.size else None
            if found is None or found.keypoints < _LEAST_KEYPOINTS:
                continue
            self._settled = True
            across, down = (found.first - found.second).T
            twins = (np.abs(down) < _ROW_SLACK * first.shape[0]) & (np.abs(across) < 0.25 * first.shape[1])
            # A repeating wall has twins too, but in a part of the view, or among many other matches.
            many = twins.sum() > max(_TWIN_SHARE * found.keypoints, 0.7 * len(twins))
            # A simulator's tiles are exact copies, without the parallax of two views.
            if many and np.ptp(np.percentile(across[twins], (20, 80))) > _LEAST_PARALLAX:
                return layout
        return ""

    def correct(self, images: ImageSet) -> ImageSet:
        if not self._layout or images.right is not None:
            return images
        left, right = _halves(images.pixels, self._layout)
        # With one camera's calibration only, the second view would be a complaint on every frame.
        stereo = self._settings.mode != "mono" and images.depth is None
        stereo = stereo and (len(images.cameras) != 1 or self._settings.baseline > 0)
        return dataclasses.replace(images, image=left, right=right if stereo else None)
