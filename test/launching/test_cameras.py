import pytest

from beblid_ros import BeblidError
from beblid_ros.launching.cameras import camera_presets
from beblid_ros.launching.plans import plan_nodes
from support import ROOT

REALSENSE, ZED = "/camera/camera/", "/zed/zed_node/"
DRIVERS = {
    "realsense": ("stereo", REALSENSE + "infra1/image_rect_raw", REALSENSE + "infra2/image_rect_raw"),
    "realsense_rgbd": ("rgbd", REALSENSE + "color/image_raw", REALSENSE + "aligned_depth_to_color/image_raw"),
    "zed": ("rgbd", ZED + "rgb/color/rect/image", ZED + "depth/depth_registered"),
    "zed_stereo": ("stereo", ZED + "left/color/rect/image", ZED + "right/color/rect/image"),
    "zed_legacy": ("rgbd", ZED + "rgb/image_rect_color", ZED + "depth/depth_registered"),
    "oak_d": ("rgbd", "/oak/rgb/image_rect", "/oak/stereo/image_raw"),
    "oak_d_3": ("rgbd", "/oak/rgb/image_raw", "/oak/stereo/image_raw"),
    "oak_d_stereo": ("stereo", "/oak/left/image_rect", "/oak/right/image_rect"),
    "camera_ros": ("mono", "/camera/image_raw"),
    "usb_cam": ("mono", "/image_raw"),
}


def inputs(pushed="", **given):
    (plan,) = plan_nodes("features", given, pushed)
    return plan.parameters["mode"], *dict(plan.remappings).values()


def test_each_preset_has_its_drivers_topics_and_is_in_the_manual():
    assert {name: inputs(camera=name) for name in camera_presets()} == DRIVERS
    assert all(f"| `{name}` |" in (ROOT / "docs" / "robot.md").read_text() for name in DRIVERS)


def test_explicit_arguments_win():
    assert inputs(camera="oak_d", image="/raw", mode="mono") == ("mono", "/raw", "/oak/stereo/image_raw")
    assert inputs(camera="usb_cam", depth_image="/tof") == ("rgbd", "/image_raw", "/tof")
    assert inputs(camera="usb_cam", image="image") == ("mono",)


def test_the_drivers_topics_follow_a_pushed_namespace_and_the_prefix():
    assert inputs("/robot1", camera="camera_ros", namespace="front") == ("mono", "/robot1/camera/image_raw")
    assert inputs("/robot1", camera="camera_ros", camera_prefix="rear/") == ("mono", "/robot1/rear/image_raw")
    assert inputs("/robot1", camera="camera_ros", camera_prefix="/") == ("mono", "/image_raw")


def test_odometry_refuses_a_camera_without_depths():
    with pytest.raises(BeblidError, match="camera 'usb_cam' has neither"):
        plan_nodes("odometry", {"camera": "usb_cam"})


def test_a_users_own_preset(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("image: /down/raw\r\ncompressed: true\r\ndownscale: 2\r\nmask:\r\n", encoding="utf-16")
    (plan,) = plan_nodes("features", {"camera": str(path)})
    assert plan.remappings == [("image", "/down/raw")]
    assert plan.parameters.items() >= {"compressed": True, "downscale": 2.0}.items() and "mask" not in plan.parameters
    path.write_text("right_imag: a")
    with pytest.raises(BeblidError, match="mine.yaml.*Did you mean 'right_image'"):
        plan_nodes("features", {"camera": str(path)})
