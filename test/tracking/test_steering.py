import cv2
import numpy as np
import pytest

from beblid_ros import Camera, FrontEnd
from beblid_ros.geometry.poses import from_motion, inverse, to_motion
from support import texture

CAMERA, WIDE = Camera(300, 300, 160, 120), np.array([[300, 0, 450], [0, 300, 350], [0, 0, 1.0]])


def shaken(time):
    """Up to 4 rad/s, and reversed within three frames."""
    return from_motion(np.r_[0, 0, 0, np.array([0.1, 0.15, 0.15]) * np.sin(np.array([17, 23, 19]) * time)])


def surviving_share(reading):
    front_end, shares, ids = FrontEnd(camera=CAMERA, max_features=300), [], []
    for step in range(600):
        time, stamp_ns = step / 200, 10**9 + step * 5 * 10**6
        if reading:
            front_end.add_gyro(stamp_ns, reading(to_motion(inverse(shaken(time - 0.005)) @ shaken(time))[3:] * 200))
        if step % 10 == 0:
            warp = WIDE @ shaken(time)[:3, :3] @ np.linalg.inv([[300, 0, 160], [0, 300, 120], [0, 0, 1]])
            image = cv2.warpPerspective(texture(900, 700), warp, (320, 240), flags=cv2.WARP_INVERSE_MAP | 1)
            last, ids = ids, front_end.process(image, stamp_ns).ids
            shares.append(np.isin(ids, last).mean())
    return np.mean(shares[20:])


@pytest.fixture(scope="module")
def alone():
    return surviving_share(None)


def test_a_gyroscope_on_any_axes_and_in_degrees_keeps_tracks_through_a_shake(alone):
    steered = surviving_share(lambda rates: np.degrees(rates[[1, 2, 0]]) + 3)
    assert steered > alone + 0.01


def test_a_gyroscope_that_is_not_on_the_camera_changes_nothing(alone):
    rng = np.random.default_rng(0)
    assert surviving_share(lambda rates: rng.normal(0, 3, 3)) == alone
