import dataclasses

import numpy as np
import pytest

from beblid_ros import Camera, FrontEnd, set_threads
from beblid_ros.evaluation.flight import Flight
from beblid_ros.features.keypoints import positions
from beblid_ros.geometry.poses import from_motion
from support import texture
from support.views import filmed

CAMERA = Camera(300, 300, 160, 120)


@pytest.mark.parametrize(("distorted", "downscale"), [(False, 1), (True, 1), (True, 1.5)])
def test_stereo_depths_are_sub_pixel(distorted, downscale):
    flight = Flight(distorted=distorted)
    (left, depth), right, (camera, right_camera) = flight.view(0), flight.view(0, 1)[0], flight.cameras
    frame = FrontEnd(camera=camera, right_camera=right_camera, downscale=downscale).process(left, right=right)
    known = np.isfinite(frame.points[:, 2])
    points, pixels = frame.points[known], positions(frame.keypoints)[known]
    truth = depth[tuple(np.rint(pixels[:, ::-1]).astype(int).T)]
    assert known.mean() > 0.6 and np.median(np.abs(1 / points[:, 2] - 1 / truth)) * camera.fx * 0.15 < 0.1 * downscale
    assert np.allclose(camera.project(points[:, :2] / points[:, 2:]), pixels, atol=0.01)
    seen = (np.c_[points, np.ones(len(points))] @ np.linalg.inv(np.reshape(right_camera.pose, (4, 4))).T)[:, :3]
    assert np.allclose(right_camera.project(seen[:, :2] / seen[:, 2:]), frame.right_pixels[known], atol=0.01)


@pytest.mark.parametrize("depth", [np.full((240, 320), 2500, np.uint16), np.full((120, 160), 2.5, np.float32)])
def test_registered_depth_fills_points_except_in_holes(depth):
    depth[:, : depth.shape[1] // 2] = 0 if depth.dtype == np.uint16 else np.nan
    frame = FrontEnd(camera=CAMERA).process(texture(), depth=depth)
    x = frame.keypoints["x"]
    assert np.isnan(frame.points[x < 159]).all() and np.allclose(frame.points[x > 161, 2], 2.5)
    assert np.allclose(frame.points[x > 161, 0], (x[x > 161] - 160) / 300 * 2.5, atol=1e-5)


def beside(camera, *motion):
    return dataclasses.replace(camera, pose=from_motion(np.array([*motion, *[0] * (6 - len(motion))], float)))


@pytest.mark.parametrize("disparity", [0.0, 0.3, 0.75, 1.25, 40.6])
def test_far_points_keep_their_right_pixel_and_are_unbiased(disparity):
    front_end = FrontEnd(400, camera=CAMERA, right_camera=beside(CAMERA, 0.1))
    frame = front_end.process(filmed(noise=2), right=filmed(-disparity, gain=0.8, noise=2, seed=1))
    seen = (frame.keypoints["x"] - frame.right_pixels[:, 0])[frame.keypoints["x"] > disparity + 20]
    assert np.isfinite(seen).mean() > 0.85 and abs(np.nanmean(seen) - disparity) < 0.02 and np.nanstd(seen) < 0.08
    assert np.isfinite(frame.points[:, 2]).mean() < 0.02 or disparity


@pytest.mark.parametrize(
    ("motion", "view"), [((0, 0.1), {"dy": -10}), ((0.1, 0, 0, 0, 0, np.pi), {"dx": 10, "turn": 180})]
)
def test_a_rig_may_be_vertical_or_have_a_camera_upside_down(motion, view):
    camera = Camera(300, 300, 159.5, 119.5)
    frame = FrontEnd(300, camera=camera, right_camera=beside(camera, *motion)).process(filmed(), right=filmed(**view))
    assert (np.abs(frame.points[:, 2] - 3) < 0.05).mean() > 0.8


def test_a_repeated_texture_gives_no_wrong_depths_and_an_unrelated_image_none():
    tiles, front_end = np.tile(texture()[:, :40], (1, 9)), FrontEnd(camera=CAMERA, right_camera=beside(CAMERA, 0.1))
    frame = front_end.process(tiles[:, :320], right=tiles[:, 12:332])
    known = np.isfinite(frame.points[:, 2])
    assert (np.abs(frame.points[known, 2] - 2.5) > 0.1).sum() < 0.02 * len(known)
    front_end.reset()
    assert np.isfinite(front_end.process(texture(), right=texture(seed=1)).points[:, 2]).mean() < 0.02


def test_stereo_frames_are_the_same_on_any_number_of_threads():
    smooth = list(Flight(frames=24, distorted=True).image_sets())
    # After a jump, rows change their tracks and move while their search is under way.
    image_sets, runs = smooth[:5] + smooth[12:15] + smooth[22:] + smooth[:2], []
    for threads in (1, 2, 5):
        set_threads(threads)
        front_end = FrontEnd(camera=image_sets[0].cameras[0], right_camera=image_sets[0].cameras[1])
        frames = [front_end.process(one.image, right=one.right) for one in image_sets]
        runs.append([a.tobytes() for f in frames for a in (f.keypoints, f.descriptors, f.ids, f.matches, f.points)])
    assert runs[0] == runs[1] == runs[2]
