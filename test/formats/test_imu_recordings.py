from contextlib import closing

import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.evaluation.replay.runner import ReplaySettings
from beblid_ros.formats.bags.writer import BagWriter
from beblid_ros.formats.imu_log import ImuLog
from beblid_ros.formats.inputs import open_recording
from beblid_ros.geometry.camera import pose_of_camera
from beblid_ros.geometry.poses import inverse
from beblid_ros.tracking.image_set import ImageSet
from support import bags, flight, need

need("rosbags")
START, MS = 1_500_000_000 * 10**9, 10**6
PIXELS = np.zeros((320, 480), np.uint8)


def opened(path, imu="auto", **settings):
    return open_recording(path, ReplaySettings(imu=imu, **settings))


def samples(recording):
    return [sample for image_set in recording.image_sets() for sample in image_set.imu]


def bag_with(folder, topics, clock_ns=0):
    """Each topic's function makes the sample of a stamp."""
    with closing(BagWriter(folder / "bag", "mcap")) as bag:
        for stamp in range(START, START + 200 * MS, 5 * MS):
            for topic, make in topics.items():
                bag.write(topic, stamp, make(stamp + clock_ns))
            if not stamp % (50 * MS):
                bag.write("/cam/camera_info", stamp, bags.camera_infos(stamp, flight().cameras[:1], PIXELS.shape)[0])
                bag.write("/cam/image_raw", stamp, bags.image(stamp, PIXELS))
    return folder / "bag"


def reading(value, **more):
    return lambda stamp: bags.imu(stamp, (value, 0, 0), (0, 0, 9.8), **more)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_a_bag_gives_its_samples_and_the_imus_place(storage, tmp_path):
    flown = flight(with_imu=True)
    bag = bags.write_bag(flown, tmp_path / "bag", storage)
    recording = opened(bag)
    assert samples(recording) == samples(flown) and np.allclose(recording.imu.pose, flown.imu.pose)
    unused = opened(bag, imu="")
    assert not samples(unused) and any("Pass --imu" in note for note in unused.notes)


@pytest.mark.parametrize(
    ("topics", "taken"),
    [
        (["/cam/imu/data_raw", "/cam/imu/data", "/base/imu"], 1),
        (["/mavros/imu/data", "/mavros/imu/data_raw"], 1),
    ],
)
def test_the_likeliest_imu_is_taken_unless_one_is_named(topics, taken, tmp_path):
    bag = bag_with(tmp_path, {topic: reading(number) for number, topic in enumerate(topics)})
    assert samples(opened(bag))[0].gyro[0] == taken and samples(opened(bag, topics[0]))[0].gyro[0] == 0


def test_a_realsenses_two_topics_are_joined(tmp_path):
    topics = {
        "/cam/gyro/sample": lambda stamp: bags.imu(stamp, (1, 2, 3), (0, 0, 0)),
        "/cam/accel/sample": lambda stamp: bags.imu(stamp + 2 * MS, (0, 0, 0), ((stamp + 2 * MS - START) / MS, 0, 0)),
    }
    sample = samples(opened(bag_with(tmp_path, topics)))[4]
    assert sample.gyro == (1, 2, 3) and sample.accel[0] == pytest.approx(20)


def test_samples_on_another_clock_go_with_the_frames_that_they_came_with(tmp_path):
    recording = opened(bag_with(tmp_path, {"/imu": reading(0)}, clock_ns=10**10 - START))
    assert [len(image_set.imu) for image_set in recording.image_sets()] == [3, 10, 10, 10]


@pytest.mark.parametrize(
    ("topics", "imu", "reason"),
    [
        ({}, "auto", "no sensor_msgs/Imu topic"),
        ({"/a/imu": reading(0), "/b/imu": reading(0)}, "auto", "Choose one: --imu /a/imu or --imu /b/imu"),
        ({"/imu": reading(0)}, "/imv", "/imu"),
        ({"/imu": reading(0, absent=True)}, "auto", "has no accelerometer"),
        ({"/imu": reading(np.nan)}, "auto", "no usable IMU samples"),
    ],
)
def test_a_bag_without_one_usable_imu_says_why(topics, imu, reason, tmp_path):
    with pytest.raises(BeblidError, match=reason):
        opened(bag_with(tmp_path, topics), imu)


def test_samples_follow_a_clock_that_jumps_back():
    stamps = [START + step * 50 * MS for step in (100, 101, 102, 0, 1)]
    log = ImuLog.of(stamps, np.zeros((5, 6)), "log", [])
    assert [[s.stamp_ns for s in one.imu] for one in log.among(ImageSet(s, PIXELS) for s in stamps)] == [
        [stamp] for stamp in stamps
    ]


def test_euroc(data):
    recording = opened(data / "sequences/euroc_mh01")
    assert np.allclose(inverse(np.reshape(recording.imu.pose, (4, 4))), pose_of_camera(recording.cameras[0]))
    assert recording.imu.gyro_noise == pytest.approx(1.6968e-4)
    assert np.linalg.norm(next(recording.image_sets()).imu[0].accel) == pytest.approx(9.8, abs=3)
    with pytest.raises(BeblidError, match="has no IMU"):
        opened(data / "sequences/kitti_06")


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(folder / name), PIXELS) if name.endswith("png") else (folder / name).write_text(text)
    return folder


def test_tum_vi_and_a_table_that_was_cut_short(tmp_path):
    chain = (
        "cam0:\n  T_cam_imu: [[0, -1, 0, 0.1], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]\n  camera_model: pinhole\n"
        "  intrinsics: [190, 190, 240, 160]\n  distortion_model: equidistant\n  distortion_coeffs: [0, 0, 0, 0]\n"
        "  resolution: [480, 320]\n"
    )
    table = f"#timestamp [ns],w,w,w,a,a,a\n{START},1,2,3,4,5,6\n{START + MS},nan,2,3,4,5,6\n{START + 2 * MS},1,2"
    files = {f"mav0/cam0/data/{START + n * 50 * MS}.png": "" for n in range(3)}
    files |= {"dso/camchain.yaml": chain, "mav0/imu0/data.csv": table}
    recording = opened(put(tmp_path, files))
    assert samples(recording) == [(START, (1, 2, 3), (4, 5, 6))] and recording.imu.pose[3] == pytest.approx(0.1)
    assert "middle of line 4" in " ".join(recording.notes) and "1 IMU samples are not finite" in " ".join(
        recording.notes
    )
    with pytest.raises(BeblidError, match="line 2 must hold a time"):
        opened(put(tmp_path, {"mav0/imu0/data.csv": table.replace("1,2,3", "x,2,3")}))


def test_kitti_raw_is_read_on_the_bodys_axes(tmp_path):
    unit, times = "1 0 0 0 1 0 0 0 1", "2011-09-26 13:02:25.000000000\n2011-09-26 13:02:25.100000000\n"
    files = {
        "calib_cam_to_cam.txt": f"S_rect_00: 480 320\nR_rect_00: {unit}\nP_rect_00: 400 0 240 0 0 400 160 0 0 0 1 0\n",
        "calib_imu_to_velo.txt": f"R: {unit}\nT: -0.8 0.3 -0.8\n",
        "calib_velo_to_cam.txt": "R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 0\n",
        **{f"drive/{sensor}/timestamps.txt": times for sensor in ("image_00", "oxts")},
        **{f"drive/image_00/data/{n:010}.png": "" for n in range(2)},
        **{f"drive/oxts/data/{n:010}.txt": " ".join(map(str, range(30))) for n in range(2)},
    }
    recording = opened(put(tmp_path, files) / "drive")
    assert [sample[1:] for sample in samples(recording)] == [((17, 18, 19), (11, 12, 13))] * 2
    assert np.allclose(np.reshape(recording.imu.pose, (4, 4))[:3], [[0, -1, 0, -0.3], [0, 0, -1, 0.8], [1, 0, 0, -0.8]])
