import itertools

import numpy as np
import pytest

from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.pictures import list_pictures, read_gray
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check import RigCheck, probe, stereo
from support import flight, panned
from support.rigs import changed, checked, frames


def assert_untouched(image_sets, depth_scale=0.001, restart_every=1 << 30):
    for number, image_set in enumerate(image_sets):
        if number % restart_every == 0:
            rig = RigCheck(CameraSettings(), depth_scale)
        assert rig.correct(image_set) is image_set and rig.findings == [], number


@pytest.mark.parametrize("name", ["euroc_mh01", "euroc_v101_keyframes", "kitti_06", "tum_fr1_xyz", "tum_fr1_xyz_whole"])
def test_a_shared_sequence_draws_no_word_wherever_it_starts(data, name):
    recording = open_recording(data / "sequences" / name)
    assert [note for note in recording.notes if "Pass --imu" not in note] == []
    assert_untouched(recording.image_sets(), recording.depth_scale, restart_every=17)


def test_photographs_of_repeating_walls_are_not_two_views(data):
    for path in list_pictures(data / "oxford", recursive=True)[::6]:
        assert_untouched([ImageSet(0, read_gray(path))])


@pytest.mark.parametrize("options", [{}, {"distorted": True}, {"depth_source": "depth"}])
def test_a_rendered_flight_draws_no_word(options):
    assert_untouched(flight(**options).image_sets())


def test_a_tiled_wall_is_not_two_views():
    assert_untouched([ImageSet(0, np.tile(panned(0), (2, 2)))])


def test_a_still_camera_with_something_moving_before_it_draws_no_word():
    def view(number):
        image = panned(0).copy()
        image[:, 10 * number : 10 * number + 150] = panned(180, 90)[:, :150]
        return ImageSet(number, image)

    assert_untouched(map(view, range(16)))


def test_a_healthy_pair_is_probed_once_in_hundreds_of_frames(monkeypatch):
    calls = []
    monkeypatch.setattr(stereo, "match_views", lambda *views: calls.append(1) or probe.match_views(*views))
    assert_untouched(itertools.islice(itertools.cycle(frames()), 250))
    assert len(calls) == 1


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 700), (700, 3), (40, 40)])
@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.int32, np.float32])
def test_tiny_and_odd_images_pass_through(shape, kind):
    image, cameras = np.ones(shape, kind), frames()[0].cameras
    for more in ({}, {"right": image}, {"depth": image}, {"depth": image, "depth_camera": cameras[1]}):
        last, _ = checked(changed([ImageSet(0, image, cameras=cameras)] * 3, **more), remove_dots="always")
        assert last.image.shape == shape
