"""beblid check"""

from __future__ import annotations

import argparse
import os
import platform

import cv2
import numba
import numpy as np

from beblid_ros.cli.compiling import compiling
from beblid_ros.cli.live import play_to_own_nodes
from beblid_ros.errors import BeblidError
from beblid_ros.evaluation.flight import dead_leaves
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.features.weights import SUFFIX
from beblid_ros.files import shipped
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import rigid
from beblid_ros.kernels.jit import CACHE_FOLDER, describe_target
from beblid_ros.nodes.common.middleware import check_installed, check_router
from beblid_ros.nodes.common.process import import_rclpy
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.warmup import warm_up

# A stereo camera slides along a wall, so every match, depth and pose is known.
_WIDTH, _HEIGHT, _FOCAL_PIXELS, _FRAMES = 400, 300, 300, 8
_BASELINE_M, _DISPARITY_PIXELS, _STEP_PIXELS = 0.1, 15, 6
_WALL_M = _FOCAL_PIXELS * _BASELINE_M / _DISPARITY_PIXELS
_TRAVEL_M = _STEP_PIXELS * _WALL_M / _FOCAL_PIXELS
_FEWEST_MATCHES, _MATCH_PIXELS, _RELATIVE_ERROR = 50, 2.0, 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--imports", action="store_true", help="only check that the libraries can be imported")


def _wall() -> Recording:
    wall = dead_leaves(np.random.default_rng(0), _WIDTH + _FRAMES * _STEP_PIXELS + _DISPARITY_PIXELS)[:_HEIGHT]
    intrinsics = _FOCAL_PIXELS, _FOCAL_PIXELS, _WIDTH / 2, _HEIGHT / 2
    cameras = Camera(*intrinsics), Camera(*intrinsics, pose=rigid(np.eye(3), np.array([_BASELINE_M, 0, 0])))
    image_sets = []
    for number in range(_FRAMES):
        left, right = (wall[:, number * _STEP_PIXELS + shift :][:, :_WIDTH].copy() for shift in (0, _DISPARITY_PIXELS))
        image_sets.append(ImageSet((number + 1) * 10**8, left, right, cameras=cameras))
    return Recording("a wall", "flight", lambda: iter(image_sets), _FRAMES, "right", cameras)


def judge(before: Result | None, result: Result | None) -> str:
    """Describe the nodes' answers to two frames in a row, or raise if they are wrong."""
    if before is None or before.pose is None or result is None or result.pose is None:
        raise BeblidError("the nodes started, but did not answer. Check that a firewall lets DDS use the loopback")
    matches, depths = result.matches, result.features["z"][np.isfinite(result.features["z"])]
    errors = np.hypot(matches["train_u"] - matches["u"] - _STEP_PIXELS, matches["train_v"] - matches["v"])
    right, depth = int((errors < _MATCH_PIXELS).sum()), float(np.median(depths)) if len(depths) else 0.0
    travel = float(result.pose[0, 3] - before.pose[0, 3])
    found = (
        f"{right} of {len(matches)} matches are right, a wall at {_WALL_M:.2f} m is seen at {depth:.2f} m, "
        f"and a move of {_TRAVEL_M:.3f} m as {travel:.3f} m"
    )
    enough = right >= max(_FEWEST_MATCHES, 0.8 * len(matches))
    if not enough or not np.allclose([depth, travel], [_WALL_M, _TRAVEL_M], rtol=_RELATIVE_ERROR):
        raise BeblidError(f"the nodes' answers are wrong: {found}. Remove the kernel cache, and try again")
    return found


def run(options: argparse.Namespace) -> None:
    import_rclpy()
    print(
        f"Python {platform.python_version()}, NumPy {np.__version__}, OpenCV {cv2.__version__}, "
        f"Numba {numba.__version__}, ROS {os.environ.get('ROS_DISTRO', 'wheels')}, on {describe_target()}."
    )
    if options.imports:
        return
    check_installed()
    check_router()
    if CACHE_FOLDER is None:
        raise BeblidError("no folder can keep the compiled kernels. Set NUMBA_CACHE_DIR to one that only you can write")
    print(f"Compiling the kernels into {CACHE_FOLDER}, which takes minutes on a small board.", flush=True)
    with compiling():
        recording = _wall()
    for weights in sorted(shipped("weights").glob(f"*{SUFFIX}")):
        warm_up(weights.stem)
    results: list[Result | None] = []
    play_to_own_nodes(recording, 0, lambda _, result: results.append(result))
    # The first frames may be lost while the nodes still discover each other.
    print(f"The nodes work: {judge(*results[-2:])}.")
