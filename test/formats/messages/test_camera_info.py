from types import SimpleNamespace

import numpy as np

from beblid_ros import Camera
from beblid_ros.evaluation.flight import Flight
from beblid_ros.formats.messages.camera_info import camera_from_info, info_fields, is_rectified

EXPECTED = Camera(500, 510, 320, 240, (-0.2, 0.05, 1e-5), size=(640, 480))


def info(**changes):
    roi = SimpleNamespace(x_offset=0, y_offset=0, width=0, height=0)
    return SimpleNamespace(**{**info_fields((EXPECTED,), 0, 0)[0], "roi": roi, **changes})


def test_camera_info_uses_the_part_that_is_there():
    assert camera_from_info(info()) == camera_from_info(info(p=np.zeros(12), r=np.zeros(9))) == EXPECTED
    assert camera_from_info(info(k=np.zeros(9), p=np.zeros(12))) is None
    ideal = Camera(500, 510, 320, 240, size=(640, 480))
    assert camera_from_info(info(k=np.zeros(9))) == camera_from_info(info(), rectified=True) == ideal
    assert camera_from_info(info(distortion_model="Brown Conrady")) == EXPECTED
    assert is_rectified("auto", "/left/image_rect_color") and not is_rectified("auto", "/direct/image_raw")


def test_binning_and_region_keep_the_rays():
    camera = camera_from_info(
        info(binning_x=2, binning_y=2, roi=SimpleNamespace(x_offset=100, y_offset=40, width=400, height=300))
    )
    assert camera.size == (200, 150) and np.allclose(camera.normalize([[0, 0]]), EXPECTED.normalize([[100.5, 40.5]]))


def test_a_rig_survives_camera_info():
    cameras = Flight(distorted=True).cameras
    again = [camera_from_info(info(**fields)) for fields in info_fields(cameras, 0, 0)]
    assert np.allclose(
        np.linalg.inv(np.reshape(again[0].pose, (4, 4))) @ np.reshape(again[1].pose, (4, 4)),
        np.reshape(cameras[1].pose, (4, 4)),
    )
