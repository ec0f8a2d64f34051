import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beblid_ros import Camera, FrontEnd
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.kernels.layouts import PATCH_BYTES, TRACK_DTYPE
from beblid_ros.kernels.posting import WHOLE
from beblid_ros.kernels.tracking.follow import follow
from support import texture, twins
from support.views import filmed, seen_at


def followed(first, second, points, flows=0.0, gain=1 + 0j, coarsest=0):
    pyramids = [Pyramid().load(image) for image in (first, second)]
    for pyramid in pyramids:
        pyramid.fill(0)
    tracks, patches = np.zeros(len(points), TRACK_DTYPE), np.zeros((len(points), PATCH_BYTES), np.uint8)
    (tracks["x"], tracks["y"]), (tracks["flow_x"], tracks["flow_y"]) = points.T, (points * 0 + flows).T
    tracks["stale"], tracks["response"] = True, 50
    follow(WHOLE, *(one.buffers for one in pyramids), tracks, patches, np.arange(len(points)), gain, coarsest, 1.0)
    return tracks, patches[:, : 18 * 18].reshape(-1, 18, 18), points + np.c_[tracks["flow_x"], tracks["flow_y"]]


POINTS = np.random.RandomState(0).randint(60 * 16, 180 * 16, (40, 2)) / 16 + 0.5


def test_patches_and_fits_equal_their_twins():
    first, second = filmed(), filmed(0.4, -0.3, gain=0.7, offset=20)
    tracks, patches, ends = followed(first, second, POINTS)
    assert all(np.abs(patch - twins.track_patch(first, *point)).max() <= 0.5 for patch, point in zip(patches, POINTS))
    expected = np.array([twins.aligned(patch, second, *point) for patch, point in zip(patches, POINTS)])
    off = np.abs(ends - expected)[tracks["found"]]
    assert len(off) > 35 and off.max() < 0.06 and off.mean() < 0.015


@pytest.mark.parametrize("view", [{"zoom": 1.06}, {"turn": 4.0}])
def test_an_unforeseen_deformation_is_estimated(view):
    truth = seen_at(POINTS, **view)
    tracks, _, ends = followed(filmed(), filmed(**view), POINTS, truth - POINTS + 0.5)
    forward = seen_at(np.eye(2), **view) - seen_at(np.zeros(2), **view)
    assert np.allclose(np.median(tracks["warp"], 0), (np.linalg.inv(forward.T) - np.eye(2)).ravel(), atol=0.025)
    assert np.median(np.linalg.norm(ends - truth, axis=1)) < 0.1


def test_coarse_levels_reach_far_and_a_large_turn_is_sampled_anew():
    view = {"dx": 9.0, "turn": 50.0}
    truth = seen_at(POINTS, **view)
    tracks, _, ends = followed(filmed(), filmed(**view), POINTS, truth - POINTS + 8, np.exp(1j * np.radians(50)), 9)
    assert (tracks["found"] & (np.linalg.norm(ends - truth, axis=1) < 0.2)).mean() > 0.85


@given(st.integers(0, 2**32 - 1), st.integers(1, 70), st.integers(1, 70))
def test_wild_tracks_stay_inside_the_pyramids(seed, width, height):
    rng = np.random.default_rng(seed)
    points, flows = rng.uniform(-5, 75, (2, 30, 2))
    points[:4], flows[4:8] = (
        [[np.nan, 9], [9, np.inf], [-1e30, 9], [1e9, 1e9]],
        [[np.nan, 0], [0, np.inf], [-1e30, 0], [0, 0]],
    )
    image = rng.integers(0, 2, (height, width), np.uint8) * 255
    with np.errstate(invalid="ignore"):
        tracks, _, ends = followed(
            image, image, points, flows * (seed % 2), complex(*rng.normal(0, 1, 2)), seed % 3 * 5
        )
    assert np.isfinite(ends[tracks["found"]]).all()


@settings(max_examples=6)
@given(st.integers(31, 120), st.integers(31, 90), st.integers(0, 9))
def test_stereo_and_depth_images_hold_at_any_size(width, height, disparity):
    wall, pose = texture(140, 100), np.eye(4)
    pose[0, 3] = 0.1
    left, right = (Camera(200, 200, width / 2, height / 2, pose=at) for at in (np.eye(4), pose))
    front_end = FrontEnd(40, camera=left, right_camera=right)
    for shift in (0, 2):
        view = wall[:height, shift : shift + width]
        frame = front_end.process(view, right=wall[:height, shift + disparity : shift + disparity + width])
        seen = frame.keypoints["x"] - frame.right_pixels[:, 0]
        assert (np.abs(seen - disparity) > 0.1).sum() <= 2 and (np.isfinite(seen).any() or len(seen) < 10)
    assert np.allclose(front_end.process(view, depth=np.full(view.shape, 1500, np.uint16)).points[:, 2], 1.5)
