import cv2
import numpy as np

from beblid_ros.formats.inputs import open_recording
from beblid_ros.settings.inputs import InputSettings
from support import panned


def images(path, **settings):
    recording = open_recording(path, InputSettings(**settings))
    return [image_set.image for image_set in recording.image_sets() if image_set.image is not None], recording


def test_a_folder_is_read_in_natural_order_and_a_video_in_full(tmp_path):
    video = cv2.VideoWriter(str(tmp_path / "film.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 25, (320, 240), False)
    for number in range(11):
        cv2.imwrite(str(tmp_path / f"frame{number}.PNG"), panned(number))
        video.write(panned(number).copy())
    video.release()
    assert np.array_equal(images(tmp_path)[0], [panned(number) for number in range(11)])
    assert [image_set.stamp_ns for image_set in open_recording(tmp_path / "film.avi").image_sets()] == [
        n * 40_000_000 for n in range(11)
    ]
