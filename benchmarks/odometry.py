"""The odometry: on real sequences, with an IMU, against other front ends, and in long rendered runs."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from beblid_ros import FrontEnd, Pipeline
from beblid_ros.evaluation.consistency import absolute_error, relative_error
from beblid_ros.evaluation.flight import Flight
from beblid_ros.evaluation.replay.trajectory_error import trajectory_error
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.clouds import feature_records
from beblid_ros.geometry.camera import pose_of_camera
from beblid_ros.geometry.imu import placed_imu
from beblid_ros.geometry.poses import inverse
from beblid_ros.settings.inputs import InputSettings
from benchmarks.tables import Table, print_tables

# The peers are GPL programs, so they were run apart. docs/figures.md says how.
# Each sequence's name, and ORB-SLAM3's ATE in mm.
SEQUENCES = {
    "euroc_mh01": ("EuRoC MH01, 12 s, stereo", 96),
    "kitti_06": ("KITTI 06, 60 m, stereo", 61),
    "tum_fr1_xyz": ("TUM fr1/xyz, 8 s, RGB-D", 10.3),
    "tum_fr1_xyz_whole": ("TUM fr1/xyz, 27 s, RGB-D", 10.8),
}
# OpenVINS's ATE in mm, tilt in degrees and first pose in seconds: with two cameras, and then with one.
WITH_IMU = {
    "euroc_mh01": ("EuRoC MH01, 12 s", (7.7, 0.56, 2.5), (6.0, 0.67, 2.5)),
    "v102": ("Flight V1_02", (47, 0.34, 3.8), (61, 0.37, 3.8)),
    "v102_fisheye": ("The same with fisheyes", (34, 0.34, 4.5), (50, 0.36, 4.5)),
    "v203": ("Flight V2_03", (70, 0.90, 4.5), (77, 0.90, 4.5)),
    "mh04": ("Flight MH04", (104, 1.49, 2.2), (109, 1.83, 2.2)),
    "kitti_06_imu": ("KITTI 06, 60 m", (147, 0.66, 2.5)),
}


def frames_of(image_sets, **settings):
    front_end = FrontEnd(**settings)
    for images in image_sets:
        front_end.set_cameras(*images.cameras)
        yield front_end.process(images.image, images.stamp_ns, right=images.right, depth=images.depth)


def played(recording, cameras: int = 2, imu=None) -> tuple[list, np.ndarray, np.ndarray]:
    """Return the estimates, the true poses, and each frame's CPU ms."""
    pipeline = Pipeline(*recording.cameras[:cameras], imu=imu, depth_scale=recording.depth_scale)
    estimates, truth, seconds = [], [], []
    for number, images in enumerate(recording.image_sets()):
        started = time.process_time()
        for sample in images.imu if imu else ():
            pipeline.add_imu(*sample)
        estimates.append(
            pipeline.process(images.image, images.stamp_ns, images.right if cameras > 1 else None, images.depth)
        )
        seconds.append(time.process_time() - started)
        truth.append(recording.truth_or_nan(images.stamp_ns, number))
    return estimates, np.array(truth), 1e3 * np.array(seconds)


def ate_mm(estimates: list, truth: np.ndarray) -> str:
    known, poses = np.isfinite(truth).all((1, 2)), np.array([estimate.pose for estimate in estimates])
    return f"{1e3 * trajectory_error(poses[known], truth[known]).ate_m:.1f}"


def sequences(data: Path) -> Table:
    yield "Sequence", "ATE, mm", "ORB-SLAM3's", "CPU ms a frame", "Mahalanobis: a frame", "A second", "From the start"
    for folder, (name, theirs) in SEQUENCES.items():
        runs = [played(open_recording(data / "sequences" / folder)) for _ in range(3)]
        # Each round does the same work, so a frame's median leaves out only what else the machine did.
        (estimates, truth, _), times = runs[0], np.median([run[2] for run in runs], 0)
        stamps = [estimate.stamp_ns for estimate in estimates]
        second = round(1e9 / np.median(np.diff(stamps)))
        errors = *(relative_error(estimates, stamps, truth, n) for n in (1, second)), absolute_error(estimates, truth)
        yield name, ate_mm(estimates, truth), theirs, f"{times.mean():.1f}", *(f"{error:.1f}" for error in errors)


def inertial(data: Path) -> Table:
    """The flights are folders in EuRoC's layout, in the one that FLIGHTS names."""
    yield "Sequence", "Cameras", "ATE, mm", "Tilt, degrees", "First pose, s"
    for folder, (name, *peer) in WITH_IMU.items():
        path = data / "sequences" / folder
        path = path if path.exists() else Path(os.environ.get("FLIGHTS", data / "flights"), folder)
        for cameras, theirs in zip((2, 1), peer):
            recording = open_recording(path, InputSettings(imu="auto"))
            # A recording has its IMU in the left optical frame, and Pipeline takes it in the cameras' common one.
            imu = placed_imu(recording.imu, pose_of_camera(recording.cameras[0]))
            estimates, truth, _ = played(recording, cameras, imu)
            first = next(number for number, estimate in enumerate(estimates) if estimate.tracking)
            cosines = [e.pose[2, :3] @ pose[2, :3] for e, pose in zip(estimates[first:], truth[first:])]
            tilt = np.sqrt(np.nanmean(np.degrees(np.arccos(np.clip(cosines, -1, 1))) ** 2))
            seconds = (estimates[first].stamp_ns - estimates[0].stamp_ns) / 1e9
            ours = ate_mm(estimates[first:], truth[first:]), f"{tilt:.2f}", f"{seconds:.1f}"
            yield name * (cameras == 2), cameras, *(f"{a}, {b}" for a, b in zip(ours, theirs))


def replayed(sequence: Path, *flags: str) -> dict:
    with tempfile.TemporaryDirectory() as out:
        command = sys.executable, "-m", "beblid_ros", "replay", sequence, "--out", out, "--threads", "1", *flags
        subprocess.run(command, check=True, stdout=sys.stderr)
        return json.loads(Path(out, "summary.json").read_text())


def front_ends(data: Path) -> Table:
    yield "Sequence", "Front end", "Inliers", "Median ms", "ATE, mm"
    for folder, (name, _) in list(SEQUENCES.items())[:3]:
        ours = replayed(data / "sequences" / folder, "--compare", "orb,opencv-beblid-512")
        for front_end, run in zip(("Ours", "`orb`", "`opencv-beblid-512`"), (ours, *ours["compared"])):
            cells = f"{run['inliers_mean']:.0f}", f"{run['median_ms']['total']:.1f}", f"{1e3 * run['ate_m']:.1f}"
            yield name * (run is ours), front_end, *cells


def position_errors(flight: Flight) -> np.ndarray:
    """Return each frame's distance from the truth, with no alignment but that of the first frame."""
    pipeline, start = Pipeline(*flight.cameras[: 1 + (flight.depth_source == "right")]), inverse(flight.pose(0))
    poses = [pipeline.process(s.image, s.stamp_ns, s.right, s.depth).pose for s in flight.image_sets()]
    return np.array([np.linalg.norm((pose - start @ flight.pose(n))[:3, 3]) for n, pose in enumerate(poses)])


def long_runs(_: Path) -> Table:
    yield "Run", "Result"
    errors = position_errors(Flight("room", 5 * 60 * 30, "depth", (320, 240), fps=30))
    minutes = ", ".join(f"{error:.1f}" for error in 1e3 * np.sqrt((errors.reshape(5, -1) ** 2).mean(1)))
    yield "Five minutes at 30 Hz in a room, 320x240 RGB-D", f"RMS error of each minute: {minutes} mm"
    errors = position_errors(Flight("traffic", 100, fps=10))
    yield "100 m in stereo, behind one lorry and beside another", f"{errors.max():.2f} m off at most"
    first, *_, last = node_memory(50_000)
    yield (
        "`odometry_node` over 50,000 frames of ever new places",
        f"{first:.0f} MB resident after 5000, and {last:.0f} at the end",
    )


def node_memory(count: int) -> list[float]:
    from nav_msgs.msg import Odometry as OdometryMessage
    from sensor_msgs.msg import PointCloud2

    from beblid_ros.nodes.common.dds import use_shipped_profile
    from beblid_ros.nodes.common.messages import cloud_message
    from support.ros import Probe

    use_shipped_profile()
    lap = [feature_records(frame) for frame in frames_of(Flight("room", 250, "depth", (320, 240), 30).image_sets())]
    lap, rng, sizes, answers = lap + lap[::-1], np.random.default_rng(0), [], [0]
    with Probe() as probe:
        node = probe.start("odometry_node")
        probe.node.create_subscription(
            OdometryMessage, "odom", lambda _: answers.append(answers.pop() + 1), 10, raw=True
        )
        publisher = probe.publisher("features", PointCloud2)
        for number in range(count):
            if number % (len(lap) // 2) == 0:
                # Other descriptors make it a place that the map has not seen, so that the map fills.
                disguise = rng.integers(0, 256, lap[0]["descriptor"].shape[1], np.uint8)
                for records in lap[: len(lap) // 2]:
                    records["descriptor"] ^= disguise
            publisher.publish(cloud_message(probe.header(10**12 + number * 33_333_333), lap[number % len(lap)]))
            probe.until(lambda number=number: answers[0] > number)
            if number % (count // 10) == count // 10 - 1:
                status = Path(f"/proc/{node.popen.pid}/status").read_text()
                sizes.append(int(status.split("VmRSS:")[1].split()[0]) / 1024)
    return sizes


if __name__ == "__main__":
    print_tables(sequences, inertial, front_ends, long_runs)
