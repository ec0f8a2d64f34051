"""Runs the checks in order, each on what the one before has corrected."""

from __future__ import annotations

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Finding
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check.lengths import BaselineCheck, DepthUnitCheck
from beblid_ros.tracking.rig_check.optical_frame import OpticalFrameCheck
from beblid_ros.tracking.rig_check.pattern import PatternCheck
from beblid_ros.tracking.rig_check.probe import match_views
from beblid_ros.tracking.rig_check.registration import Registration, RegistrationCheck
from beblid_ros.tracking.rig_check.stereo import StereoCheck
from beblid_ros.tracking.rig_check.views import CentreCheck, SizeCheck, TwoViewsCheck


def _much_the_same(cameras: tuple[Camera, ...], before: tuple[Camera, ...]) -> bool:
    """A camera that refines its calibration from frame to frame keeps what was learnt about it."""
    return len(cameras) == len(before) and all(
        abs(now.fx / then.fx - 1) < 0.02 and np.allclose(now.pose, then.pose, rtol=0.02, atol=0.002)
        for now, then in zip(cameras, before)
    )


class RigCheck:
    """`depth_scale` is what the front end takes 16-bit depth at."""

    def __init__(self, settings: CameraSettings, depth_scale: float) -> None:
        self._settings, self._depth_scale = settings, depth_scale
        self._cameras: tuple[Camera, ...] = ()
        self._shape: tuple[int, ...] = ()
        self._start()

    def _start(self) -> None:
        settings = self._settings
        self._stereo, self._pattern = StereoCheck(settings), PatternCheck(settings)
        self._checks = (
            OpticalFrameCheck(settings),
            SizeCheck(settings),
            TwoViewsCheck(settings),
            CentreCheck(),
            BaselineCheck(settings),
            self._stereo,
            DepthUnitCheck(settings, self._depth_scale),
            RegistrationCheck(settings, self._depth_scale),
            self._pattern,
        )

    @property
    def findings(self) -> list[Finding]:
        """What holds now."""
        return [check.finding for check in (*self._checks, self._stereo.flex) if check.finding]

    @property
    def image_changes(self) -> tuple[bool, ...]:
        """Tracks cannot go on across a change of this."""
        return self._stereo.reading.swapped, self._pattern.erasing

    def correct(self, images: ImageSet, inspect: bool = True) -> ImageSet:
        """Without `inspect`, only what the settings and the metadata state is applied."""
        if images.cameras != self._cameras or images.pixels.shape != self._shape:
            if images.pixels.shape != self._shape or not _much_the_same(images.cameras, self._cameras):
                self._start()
            self._cameras, self._shape = images.cameras, images.pixels.shape
        for check in self._checks:
            try:
                if inspect:
                    check.inspect(images)
            except InputError:
                pass  # The front end names an image that cannot be used.
            images = check.correct(images)
        return images

    def turn_right_camera(self, yaw: float) -> None:
        """Take a turn about y that the odometry has found, in radians for each metre of baseline."""
        self._stereo.flex.add_yaw(yaw)

    @property
    def right_delay(self) -> float:
        """How many seconds after the left image the right one is taken."""
        return self._stereo.flex.delay

    def watch(self, frame: Frame) -> None:
        """Take the front end's result for the last image set."""
        self._stereo.watch(frame)


def warm_up_rig_check() -> None:
    """Run the kernels that only the checks use, so that none compiles on a live frame."""
    wall = np.kron(np.random.default_rng(0).integers(0, 256, (20, 30), np.uint8), np.ones((6, 6), np.uint8))
    match_views(wall[:, :160], wall[:, 5:165])
    camera = Camera(4, 4, 2, 2)
    Registration(camera, (4, 4), camera, (4, 4), np.eye(4))(np.ones((4, 4), np.float32))
