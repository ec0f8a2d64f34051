"""The settings that say which images to read, and what camera took them."""

from __future__ import annotations

import dataclasses

from beblid_ros.settings.declaration import Settings, setting

WHETHER = ("auto", "always", "never")
# The second images that each mode takes.
DEPTH_SOURCES = {"auto": ("right", "depth"), "mono": (), "stereo": ("right",), "rgbd": ("depth",)}


@dataclasses.dataclass(frozen=True)
class ImuFileSettings(Settings):
    imu_calibration: str = setting("", "File of the IMU's noise, or of its pose against the left camera.")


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
        choices=WHETHER,
    )
    mask: str = setting("", "Image file that is black where no keypoints may lie.")
    sync_ms: float = setting(
        20.0, "Most that a right or depth image's stamp may differ. At most half a period.", (0, 1000)
    )
    baseline: float = setting(
        0.0, "Metres from the left camera to the right one. 0 takes the calibration's, or else TF's.", (0, 1000)
    )
    swap_cameras: str = setting(
        "auto", "Whether left and right images are exchanged. `auto` asks the images.", choices=WHETHER
    )
    split: str = setting(
        "auto",
        "How one frame holds both views of a pair. `auto` asks the calibration and the images.",
        choices=("auto", "side_by_side", "top_bottom", "never"),
    )
    float_depth_scale: float = setting(
        0.0, "Metres per unit of floating-point depth. 0 takes metres, unless they are plainly millimetres.", (0, 1000)
    )
    depth_calibration: str = setting("", "Calibration file of the depth camera, if depth is not registered.")
    register_depth: str = setting(
        "auto", "Whether another camera's depth is moved into the image's view.", choices=("auto", "never")
    )
    optical_frame: str = setting("", "The camera's optical frame, in place of the images' `frame_id`.")
    remove_dots: str = setting(
        "auto", "Erase a projector's dots. `auto` does once they stay put while the scene moves.", choices=WHETHER
    )


@dataclasses.dataclass(frozen=True)
class InputSettings(ImuFileSettings, CameraSettings):
    topic: str = setting("", "A bag's image topic.")
    right_topic: str = setting("", "A bag's right image topic.")
    depth_topic: str = setting("", "A bag's registered depth topic.")
    imu: str = setting("", "Use the IMU: `auto`, or a bag's topic.")
    truth: str = setting(
        "", "Ground truth: a trajectory file, a folder of pose files, a pose or odometry topic, or /tf[:FRAME]."
    )
    truth_order: str = setting(
        "auto", "Order of the quaternion in a ground-truth file.", choices=("auto", "xyzw", "wxyz")
    )
    fps: float = setting(10.0, "Frame rate of images and video that have no stamps.", (0.5, 10_000))
