"""The odometry's figures: on real sequences, in a rendered room and in traffic, and its node's memory.

python -m benchmarks.odometry [sequences] [room] [traffic] [memory] [--data FOLDER]

FOLDER holds the sequences, each in a folder of its own. Only `sequences` needs a quiet machine.
"""

import argparse
import os
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cv2
import numpy as np

from beblid_ros import FrontEnd, Odometry, Pipeline, set_threads
from beblid_ros.evaluation.consistency import absolute_error, relative_error
from beblid_ros.evaluation.flight import Flight
from beblid_ros.evaluation.replay.trajectory_error import trajectory_error
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.clouds import feature_records
from beblid_ros.geometry.poses import inverse
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS, for_a_pose
from beblid_ros.tracking.warmup import warm_up
from support import DATA

SEQUENCES = ("euroc_mh01", "kitti_06", "tum_fr1_xyz", "tum_fr1_xyz_whole")
ROUNDS = 3


def frames_of(image_sets, **settings):
    front_end = FrontEnd(**settings)
    for images in image_sets:
        front_end.set_cameras(*images.cameras)
        yield front_end.process(images.image, images.stamp_ns, right=images.right, depth=images.depth)


def timed_run(image_sets, depth_scale):
    """Return the estimates, and each frame's CPU ms in the front end and in the odometry."""
    odometry, estimates, times = Odometry(), [], []
    started = time.process_time()
    for frame in frames_of(image_sets, depth_scale=depth_scale, **for_a_pose((), with_imu=False)):
        between = time.process_time()
        estimates.append(odometry.update(frame))
        times.append((between - started, (started := time.process_time()) - between))
    return estimates, 1e3 * np.array(times)


def sequences(data: Path) -> None:
    for name in SEQUENCES:
        recording = open_recording(data / name)
        image_sets = list(recording.image_sets())
        runs = [timed_run(image_sets, recording.depth_scale) for _ in range(ROUNDS)]
        # Each round does the same work, so a frame's median leaves out only what else the machine did.
        estimates, times = runs[0][0], np.median([times for _, times in runs], 0)
        stamps = [images.stamp_ns for images in image_sets]
        found = [recording.truth.at(stamp, number) for number, stamp in enumerate(stamps)]
        truth = np.array([np.full((4, 4), np.nan) if pose is None else pose for pose in found])
        known, poses = np.isfinite(truth).all((1, 2)), np.array([estimate.pose for estimate in estimates])
        total, second = times.sum(1), round(1e9 / np.median(np.diff(stamps)))
        over_frame, over_second = (relative_error(estimates, stamps, truth, frames) for frames in (1, second))
        median, slow = np.percentile(total, (50, 99))
        print(
            f"{name}: ATE {trajectory_error(poses[known], truth[known]).ate_m:.4f} m, "
            f"{sum(not estimate.tracking for estimate in estimates)} frames lost\n"
            f"  CPU {total.mean():.2f} ms a frame, {times.mean(0)[1]:.2f} of it odometry. "
            f"Median {median:.2f}, 99th percentile {slow / median:.2f} times that\n"
            f"  normalised error over a frame {over_frame:.1f}, over a second {over_second:.1f}, "
            f"from the start {absolute_error(estimates, truth):.1f}",
            flush=True,
        )


def position_errors(flight: Flight) -> np.ndarray:
    """Return each frame's distance from the truth, with no alignment but that of the first frame."""
    pipeline, start = Pipeline(*flight.cameras[: 1 + (flight.depth_source == "right")]), inverse(flight.pose(0))
    poses = [pipeline.process(s.image, s.stamp_ns, s.right, s.depth).pose for s in flight.image_sets()]
    return np.array([np.linalg.norm((pose - start @ flight.pose(n))[:3, 3]) for n, pose in enumerate(poses)])


def room(_: Path) -> None:
    errors = position_errors(Flight("room", 5 * 60 * 30, "depth", (320, 240), fps=30))
    minutes = 1e3 * np.sqrt((errors.reshape(5, -1) ** 2).mean(1))
    print("Five minutes in a room, RMS error of each in mm:", *(f"{error:.1f}" for error in minutes))
    print(f"  the last is {minutes[-1] / minutes[0]:.2f} times the first", flush=True)


def traffic(_: Path) -> None:
    print(f"100 m among lorries: {position_errors(Flight('traffic', 100, fps=10)).max():.3f} m off at most", flush=True)


def memory(_: Path, count: int = 50_000) -> None:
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
    print(
        f"odometry_node, resident MB after each {count // 10} frames:", *(f"{size:.0f}" for size in sizes), flush=True
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sequences, room, traffic, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part")
    parser.add_argument("--data", type=Path, default=DATA / "sequences")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    set_threads(1)
    cv2.setNumThreads(1)
    warm_up(DEFAULT_WEIGHTS)
    warm_up_odometry()
    for name in arguments.parts or parts:
        parts[name](arguments.data)
