"""The settings that say which images to read, and what camera took them."""

from __future__ import annotations

import dataclasses

from beblid_ros.settings.declaration import Settings, setting


@dataclasses.dataclass(frozen=True)
class CameraSettings(Settings):
    """Shared by the live node and the replay."""

    mode: str = setting(
        "auto", "Where depths come from. `auto` takes what is there.", choices=("auto", "mono", "stereo", "rgbd")
    )
    calibration: str = setting("", "Calibration file, used in place of CameraInfo. It may hold both cameras.")
    right_calibration: str = setting("", "The right camera's calibration file, if it has its own.")
    rectified: str = setting(
        "auto",
        "Whether images are already rectified. `auto` looks for `rect` in the topic.",
        choices=("auto", "always", "never"),
    )
    mask: str = setting("", "Image file that is black where no keypoints may lie.")
    sync_ms: float = setting(
        20.0, "Most that a right or depth image's stamp may differ. At most half a period.", (0, 1000)
    )


@dataclasses.dataclass(frozen=True)
class InputSettings(CameraSettings):
    topic: str = setting("", "A bag's image topic.")
    right_topic: str = setting("", "A bag's right image topic.")
    depth_topic: str = setting("", "A bag's registered depth topic.")
    truth: str = setting("", "Ground truth: a TUM, KITTI or EuRoC file, a pose or odometry topic, or /tf[:FRAME].")
    fps: float = setting(10.0, "Frame rate of images that have no stamps.", (0.5, 10_000))
