import cv2
import numpy as np
import pytest

from beblid_ros import Camera
from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.odometry import landmarks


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


def moved(pose, states):
    points = np.c_[states[:, :2], np.ones(len(states))] / states[:, 2:] @ pose[:3, :3].T + pose[:3, 3]
    return np.c_[points[:, :2], np.ones(len(points))] / points[:, 2:]


def test_landmark_kernels_equal_numerical_derivatives():
    rng, pose = np.random.default_rng(0), from_motion(np.array([0.1, -0.2, 0.3, 0.05, 0.1, -0.07]))
    states, roots = rng.uniform((-0.5, -0.5, 0.1), (0.5, 0.5, 0.6), (20, 3)), rng.normal(0, 0.01, (20, 3, 3))
    covariances = roots @ roots.transpose(0, 2, 1)
    seen, spread = landmarks.carry(pose, states, covariances)
    slopes = np.stack([(moved(pose, states + step) - seen) / 1e-7 for step in np.eye(3) * 1e-7], 2)
    assert np.allclose(seen, moved(pose, states)) and np.allclose(
        spread, slopes @ covariances @ slopes.transpose(0, 2, 1)
    )

    residuals, variances = rng.normal(0, 0.03, (20, 3, 1)), np.full((20, 3), 1e-4)
    information, gradient, errors = landmarks.normal_equations(
        seen, spread, seen + residuals[:, :, 0], variances, states
    )
    slopes = np.stack([(moved(from_motion(step), seen) - seen) / 1e-7 for step in np.eye(6) * 1e-7] + [states], 1)
    inverse = np.linalg.inv(spread + 1e-4 * np.eye(3))
    assert np.allclose(errors, (residuals.transpose(0, 2, 1) @ inverse @ residuals).ravel())
    weighted = slopes @ inverse * (7 / (4 + errors))[:, None, None]
    assert np.allclose(information, (weighted @ slopes.transpose(0, 2, 1)).sum(0), rtol=1e-4, atol=0.1)
    assert np.allclose(gradient, (weighted @ residuals).sum(0).ravel(), rtol=1e-4)
