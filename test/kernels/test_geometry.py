import cv2
import numpy as np
import pytest

from beblid_ros import Camera


@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        ("plumb_bob", (-0.28, 0.07, 2e-4, -3e-4, 0.001)),
        ("rational_polynomial", (0.5, -0.02, 6e-4, 2e-4, -0.001, 0.8, 0.05, -0.005)),
        ("equidistant", (-0.04, 0.006, -0.009, 0.003)),
    ],
)
def test_lens_equals_opencv_and_inverts_in_the_corners(model, distortion):
    camera, matrix = (
        Camera(450, 460, 370, 245, distortion, model),
        np.array([[450, 0, 370], [0, 460, 245], [0, 0, 1.0]]),
    )
    pixels = np.dstack(np.meshgrid(np.linspace(0, 751, 9), np.linspace(0, 479, 7))).reshape(-1, 2)
    rays = camera.normalize(pixels)
    project = cv2.fisheye.projectPoints if model == "equidistant" else cv2.projectPoints
    theirs = project(np.c_[rays, np.ones(len(rays))][None], np.zeros(3), np.zeros(3), matrix, np.array(distortion))[0]
    assert np.allclose(theirs.reshape(-1, 2), pixels, atol=1e-4) and np.allclose(
        camera.project(rays), pixels, atol=1e-4
    )


def test_a_pixel_beyond_the_lens_has_no_ray():
    assert np.isnan(Camera(100, 100, 0, 0, (-0.5,)).normalize([[200, 0]])).all()
    assert np.isnan(Camera(100, 100, 0, 0, model="equidistant").normalize([[160, 0]])).all()
