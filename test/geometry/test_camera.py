import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError, Camera
from beblid_ros.geometry.camera import central_focal_length, magnification, rescaled

RAYS = np.mgrid[-0.9:0.91:0.3, -0.6:0.61:0.3].reshape(2, -1).T
POINTS = np.c_[RAYS, np.ones(len(RAYS))]
K = np.array([[450, 0, 370], [0, 460, 245], [0, 0, 1.0]])
RATIONAL = (0.3, -0.04, -5e-4, 2e-4, -0.001, 0.62, -0.01, -0.008)


@pytest.mark.parametrize("more", [(4e-3, -1e-3, -3e-3, 2e-3), (4e-3, -1e-3, -3e-3, 2e-3, 0.03, -0.05)])
def test_thin_prism_and_tilt_equal_opencv(more):
    camera = Camera(450, 460, 370, 245, RATIONAL + more, "rational_polynomial")
    pixels = cv2.projectPoints(POINTS, np.zeros(3), np.zeros(3), K, np.array(RATIONAL + more))[0].reshape(-1, 2)
    assert np.allclose(camera.project(RAYS), pixels, atol=1e-6) and np.allclose(
        camera.normalize(pixels), RAYS, atol=1e-7
    )


def unified(xi):
    return RAYS / (1 + xi * np.linalg.norm(POINTS, axis=1))[:, None]


def double_sphere(xi, alpha):
    moved = POINTS / np.linalg.norm(POINTS, axis=1)[:, None] + (0, 0, xi)
    return moved[:, :2] / (alpha * np.linalg.norm(moved, axis=1) + (1 - alpha) * moved[:, 2])[:, None]


def extended_unified(alpha, beta):
    return RAYS / (alpha * np.linalg.norm(POINTS * np.sqrt([beta, beta, 1]), axis=1) + 1 - alpha)[:, None]


def fov(w):
    radius = np.linalg.norm(RAYS, axis=1)[:, None] + 1e-12
    return RAYS / radius * np.arctan(2 * radius * np.tan(w / 2)) / w


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (unified, (0.8,)),
        (unified, (3.6,)),
        (double_sphere, (-0.17, 0.59)),
        (extended_unified, (0.63, 1.04)),
        (fov, (0.92,)),
    ],
)
def test_wide_lenses_follow_their_papers(model, terms):
    camera, pixels = Camera(450, 460, 370, 245, terms, model.__name__), model(*terms) * (450, 460) + (370, 245)
    assert np.allclose(camera.project(RAYS), pixels) and np.allclose(camera.normalize(pixels), RAYS, atol=1e-7)
    assert np.isnan(camera.normalize([[9000, 245]])).all()
    assert central_focal_length(camera) == pytest.approx((camera.project([[1e-6, 0]])[0, 0] - 370) * 1e6, rel=1e-4)


def test_the_unified_model_with_distortion_and_skew_equals_opencv():
    if not hasattr(cv2, "omnidir"):
        pytest.skip("needs OpenCV's omnidir")
    terms, k = np.array([0.1, -0.4, 1e-3, -2e-3]), K + [[0, 1.5, 0], [0, 0, 0], [0, 0, 0]]
    pixels = cv2.omnidir.projectPoints(POINTS[None], np.zeros(3), np.zeros(3), k, 1.7, terms[None])[0].reshape(-1, 2)
    camera = Camera(450, 460, 370, 245, (1.7, *terms), "unified", skew=1.5)
    assert np.allclose(camera.project(RAYS), pixels) and np.allclose(camera.normalize(pixels), RAYS, atol=1e-6)
    assert np.allclose(rescaled(camera, 0.5, 0.25, None).project(RAYS), (pixels + 0.5) * (0.5, 0.25) - 0.5)


def test_the_division_model_divides():
    camera, seen = Camera(1, 1, 0, 0, (-0.2,), "radial_division"), RAYS
    rays = seen / (1 - 0.2 * (seen**2).sum(1))[:, None]
    assert np.allclose(camera.normalize(seen), rays) and np.allclose(camera.project(rays), seen)


def test_impossible_cameras_are_refused():
    with pytest.raises(BeblidError, match="no valid lens"):
        Camera(1, 1, 0, 0, (-1,), "unified")
    with pytest.raises(BeblidError, match="last row"):
        Camera(1, 1, 0, 0, pose=np.diag([1, 1, 1, 0]))


def test_a_lens_s_magnification_is_the_jacobian_of_its_projection():
    camera = Camera(191, 191, 255, 257, (0.0035, 0.0007, -0.002, 0.0002), "equidistant")
    rays = np.outer(np.tan(np.radians([1, 30, 60, 80])), (0.6, 0.8))
    for direction, found in zip(((0.6, 0.8), (-0.8, 0.6)), magnification(camera, rays)):
        moved = np.linalg.norm(camera.project(rays + np.multiply(direction, 1e-6)) - camera.project(rays), axis=1)
        assert np.allclose(found, moved / 1e-6 / 191, rtol=0.01)
