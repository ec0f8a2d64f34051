import cv2
import numpy as np
import pytest

from beblid_ros import Camera, FrontEnd, Odometry
from beblid_ros.geometry.poses import inverse
from support import flight, need, texture
from support.point_scene import PointScene


@pytest.mark.parametrize("pixels_a_frame", [3, 12])
def test_a_person_who_crosses_half_the_view_does_not_move_a_still_camera(pixels_a_frame):
    # The coat has more contrast than the room, and so most of the features.
    room, coat, rng = texture() // 2 + 60, texture(160, 240, seed=3), np.random.default_rng(0)
    room_depth = cv2.resize(np.array([[3, 2.5], [1.5, 2]], np.float32), (320, 240))
    front_end, odometry = FrontEnd(400, camera=Camera(260, 260, 160, 120)), Odometry()
    for number, left in enumerate([-160] * 5 + list(range(-160, 330, pixels_a_frame))):
        image, depth, (a, b) = room.copy(), room_depth.copy(), np.clip([left, left + 160], 0, 320)
        image[:, a:b], depth[:, a:b] = coat[:, a - left : b - left][:, : b - a], 0.7
        image = (image + rng.integers(0, 5, image.shape)).astype(np.uint8)
        estimate = odometry.update(front_end.process(image, (number + 1) * 33_333_333, depth=depth))
        assert estimate.tracking and np.linalg.norm(estimate.pose[:3, 3]) < 0.01


def test_a_crowd_that_stood_still_for_a_moment_does_not_outvote_the_room():
    scene, odometry = PointScene(turnover=0.01), Odometry()
    crowd = np.arange(len(scene.points)) % 5 < 3
    for number in range(90):
        scene.points[crowd, 0] += 0.02 * (number >= 66)
        features = scene.features(np.eye(4))
        arrived = (number >= 60) | ~crowd[features["id"] % len(crowd)]
        estimate = odometry.update(features[arrived], number * 33_333_333)
        assert estimate.tracking and np.linalg.norm(estimate.pose[:3, 3]) < 0.005


def test_a_car_among_lorries_follows_the_street():
    # With the made-up textures, most features are on the lorries from the first frame, and the pose follows those.
    need("skimage")
    recording = flight("traffic", 40, fps=10)
    left, right = recording.cameras
    front_end, odometry = FrontEnd(camera=left, right_camera=right), Odometry()
    for images, truth in zip(recording.image_sets(), recording.truth.poses):
        found = odometry.update(front_end.process(images.image, images.stamp_ns, right=images.right))
        miss = found.pose - inverse(recording.truth.poses[0]) @ truth
        assert found.tracking and np.linalg.norm(miss[:3, 3]) < 0.25
        # From frame 15 on most long tracks are on the lorries, which is no fault of the camera.
        assert not odometry.findings
