"""One camera's motion by its tracks alone, up to a scale. The IMU is checked against it, and started from it."""

from __future__ import annotations

import math

import cv2
import numpy as np

from beblid_ros.geometry.poses import interpolated, inverse, orthonormal, rigid
from beblid_ros.inertial.filter import moved
from beblid_ros.inertial.starter import Keyframe, Starter
from beblid_ros.inertial.tracks import TrackWindow
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.odometry.tuning import MIN_INLIERS
from beblid_ros.odometry.observations import Observations

# Nothing but the landmarks' priors holds the scale, to this share.
_HELD_SCALE = 0.01
# With so many keyframes a second start is tried, unless the residuals have at most this share of the usual variance.
_DOUBTED, _PLAIN_FIT = (2, 4, 8), 0.5


class StructureFromMotion:
    """`cameras` are the poses of the `window`'s keyframes. Their unit is about the first view's depth."""

    def __init__(self) -> None:
        self.window, self.cameras = TrackWindow(), np.empty((0, 4, 4))

    def follow(self, time: float, seen: Observations, starter: Starter) -> bool:
        """Add a keyframe, and give the starter the poses. Say whether it goes on from earlier ones."""
        if len(self.cameras) == tuning.KEYFRAMES:
            self.window.drop_oldest()
            self.cameras = self.cameras[1:]
        linked = self.window.add(time, seen.records, seen.focal)
        if linked < 2 * MIN_INLIERS or not self._extend(starter.learnt.readout):
            self.window, self.cameras = TrackWindow(self.window.pixel_sigma), np.eye(4)[None]
            self.window.add(time, seen.records, seen.focal)
        keyframes, joined = starter.keyframes, len(self.cameras) > 1
        keyframes.append(Keyframe(time, self.cameras[-1], joined))
        for back, camera in enumerate(self.cameras[::-1][: len(keyframes)], 1):
            keyframes[-back] = keyframes[-back]._replace(pose=camera)
        return joined

    def _extend(self, readout: float) -> bool:
        old, window = self.cameras, self.window
        guess = orthonormal(old[-1] @ inverse(old[-2:][0]) @ old[-1])
        ratio, cameras = self._adjusted(np.concatenate([old, guess[None]]), readout)
        # A short way can settle on a turn and a move sideways that look alike, with the depths reversed.
        if len(cameras) in _DOUBTED and not ratio < _PLAIN_FIT and (way := self._by_five_points()) is not None:
            shares = np.linspace(0, 1, len(cameras))
            other = self._adjusted(np.array([interpolated(old[0], old[0] @ way, share) for share in shares]), readout)
            ratio, cameras = (ratio, cameras) if ratio < other[0] else other
            window.triangulate(cameras, readout)
        self.cameras = orthonormal(old[0] @ inverse(cameras[0])) @ cameras
        window.remember(with_scale=True)
        window.learn_noise(ratio, tuning.SIGMA_RATES[0])
        window.note_parallax(cameras)
        if len(cameras) == tuning.KEYFRAMES and window.parallax > tuning.HOVER_PIXELS:
            self._keep_unit(old)
        return ratio < tuning.TRACK_GATE and bool(np.isfinite(cameras).all())

    def _keep_unit(self, old: np.ndarray) -> None:
        """The starter also has keyframes that have left the window, and those stay as they are."""
        before, now = (cameras[:, :3, 3] - old[0, :3, 3] for cameras in (old, self.cameras))
        factor = min(max(float((before * now[:-1]).sum() / ((now[:-1] ** 2).sum() + 1e-30)), 0.9), 1.1)
        self.cameras[:, :3, 3] = old[0, :3, 3] + factor * now
        self.window.rescale(factor)

    def _adjusted(self, cameras: np.ndarray, readout: float) -> tuple[float, np.ndarray]:
        """Return the residuals' variance over the usual, and the poses."""
        window = self.window
        ratio = window.triangulate(cameras, readout)
        for _ in range(2 * tuning.ITERATIONS):
            information, vector = window.evidence(cameras, readout, _HELD_SCALE)
            # In a still view, noise would be shared out between turning and moving. Then the way is held near none.
            pull = (window.usual * window.focal / window.pixel_sigma) ** 2 * (window.flow < tuning.REST_PIXELS)
            ways = np.zeros((len(cameras) - 1, 6))
            ways[:, :3] = cameras[-1, :3, 3] - cameras[:-1, :3, 3]
            damping = np.tile([pull] * 3 + [0] * 3, len(ways)) + window.usual**2
            vector = vector[:-1] + pull * ways.ravel()
            step = np.linalg.solve(information[:-1, :-1] + np.diag(damping), vector)
            cameras = moved(cameras, np.concatenate([step, np.zeros(6)]).reshape(-1, 6))
            if window.parallax < tuning.HOVER_PIXELS:
                window.note_parallax(cameras)
            before, ratio = ratio, window.triangulate(cameras, readout)
            if not math.isfinite(ratio) or (step @ vector < tuning.SETTLED and before < 4):
                break
        return ratio, cameras

    def _by_five_points(self) -> np.ndarray | None:
        """Return the newest keyframe in the oldest by their essential matrix, with the usual depth as the unit."""
        first, second = np.ascontiguousarray(self.window.rays()[[0, -1], ::3])
        try:
            essential, inliers = cv2.findEssentialMat(
                first, second, np.eye(3), cv2.RANSAC, 0.99, 1 / self.window.focal, 20
            )
            count, turn, way, inliers, points = cv2.recoverPose(
                essential[:3], first, second, np.eye(3), distanceThresh=1e6, mask=inliers
            )
        except (cv2.error, TypeError):  # Degenerate points.
            return None
        points = points[:, inliers.ravel() > 0]
        return inverse(rigid(turn, way.ravel() * np.median(points[3] / points[2]))) if count > 5 else None
