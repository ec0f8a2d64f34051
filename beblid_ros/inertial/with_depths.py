"""Stereo or depth with an IMU. Vision alone gives the motion while it can, so no IMU makes that worse.

The filter only listens to it. In return it gives the vertical, and the motion while the camera is blind.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import (
    adjoint,
    carried,
    continuing,
    from_motion,
    interpolated,
    inverse,
    levelling,
    on_parent_axes,
    orthonormal,
    rigid,
    to_motion,
)
from beblid_ros.inertial.filter import Evidence, InertialFilter, Prediction
from beblid_ros.inertial.fusion import Fusion
from beblid_ros.inertial.starter import Keyframe, Starter
from beblid_ros.kernels.inertial import tuning
from beblid_ros.odometry.estimate import Estimate, Interval, Reach, Status, Step
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.odometry.propagator import ConstantVelocity
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Schedule, Severity

# A camera that is held level has its y axis down. Without an IMU's word, that is wrong by about this many radians.
_ASSUMED_UP, _ASSUMED_TILT = np.array([0.0, -1.0, 0.0]), 0.5
# The rotations are compared again after up to this many keyframes.
_CHECK_KEYFRAMES = 32


class _Way(NamedTuple):
    """A pose that is the product of vision's steps, and the covariance of those since the last keyframe, if any."""

    pose: np.ndarray
    covariance: np.ndarray | None


class DepthFusion(Fusion[_Way]):
    """`up` is the vertical at the last keyframe, in the frame of the ways, and its variance. It is taken once."""

    def __init__(self, starter: Starter) -> None:
        super().__init__(starter)
        self.up: tuple[np.ndarray, float] | None = None
        self.started_at, self._position_sigma, self._schedule = 0.0, 0.0, Schedule(_CHECK_KEYFRAMES)

    def _note(self, time: float, way: _Way) -> None:
        self.starter.keyframes.append(Keyframe(time, way.pose, way.covariance is not None))
        if way.covariance is not None:
            self._position_sigma = math.sqrt(way.covariance[:3, :3].trace() / 6)

    def _try_start(self, time: float, seen: _Way) -> InertialFilter | None:
        self._note(time, seen)
        if not self.starter.check_turns() or not (start := self.starter.fit(self._position_sigma, (1.0, 0.01))):
            return None
        self._check_sign()
        if filter := self.starter.filter_at(start, 0, 4 * start.velocity_covariance + 0.03**2 * np.eye(3)):
            filter.clone()
            self.started_at, self._schedule = time, Schedule(_CHECK_KEYFRAMES)
            self._schedule.due()
            self.up, self.seen_at = (-start.gravity / np.linalg.norm(start.gravity), start.tilt**2), time
        return filter

    def _check_sign(self) -> None:
        if len(self.starter.keyframes) > 8 and (free := self.starter.fit(self._position_sigma, (0.0, 3.0), most=12)):
            self.starter.check_sign(free)

    def _correct(self, filter: InertialFilter, time: float, seen: _Way) -> bool:
        before, odds = self.starter.keyframes[-1].pose, 0.0
        self._note(time, seen)
        filter.clone()
        if seen.covariance is not None:
            earlier, camera = filter.cameras
            miss = to_motion(inverse(camera) @ earlier @ inverse(before) @ seen.pose)
            jacobian = np.zeros((6, 7))
            jacobian[:, :6] = -adjoint(inverse(camera))
            weighted = jacobian.T @ np.linalg.inv(seen.covariance)
            filter.update(Evidence(weighted @ jacobian, weighted @ miss))
            odds, self.seen_at = filter.review(), time
        filter.drop_oldest()
        if odds >= tuning.AT_ODDS:
            self._schedule.hurry()
        if self._schedule.due() and self.starter.check_turns():
            self._check_sign()
        if odds < tuning.AT_ODDS:
            self.up = seen.pose[:3, :3] @ filter.cameras[0, 2, :3], filter.tilt_variance
        return odds < tuning.AT_ODDS


class _InertialPropagator(ConstantVelocity):
    """Passes vision's steps on to the filter. While there are none, it predicts by the filter if that is sure."""

    def __init__(self, fusion: DepthFusion) -> None:
        super().__init__()
        self._fusion, self.way, self.time = fusion, _Way(np.eye(4), None), 0.0
        self.prediction: Prediction | None = None

    @property
    def is_coasting(self) -> bool:
        return self.prediction is not None or super().is_coasting

    @property
    def unseen_covariance(self) -> np.ndarray:
        return self.prediction.unseen if self.prediction and self.unseen_seconds else super().unseen_covariance

    @property
    def reach(self) -> Reach:
        return self.prediction.reach if self.prediction and self.unseen_seconds else super().reach

    def _by_filter(self, interval: Interval) -> np.ndarray | None:
        filter, self.prediction = self._fusion.filter, None
        if filter is None or interval.is_jump or not interval.seconds or not (now := filter.predict(self.time)).is_sure:
            return None
        self.prediction = now
        return inverse(now.pose) @ filter.predict(self.time - interval.seconds).pose

    def predict(self, interval: Interval) -> np.ndarray:
        back = self._by_filter(interval) if self.unseen_seconds else None
        return super().predict(interval) if back is None else back

    def choose(self, first: np.ndarray, second: np.ndarray, interval: Interval) -> int | None:
        before, back = self.prediction, self._by_filter(interval)
        now, self.prediction = self.prediction, before
        if back is None or now is None:
            return None
        misses = np.array([to_motion(step @ inverse(back)) for step in (first, second)]) / interval.seconds
        covariance = now.velocity_covariance + np.eye(6) * tuning.STEP_SPEED**2
        squares = (misses @ np.linalg.inv(covariance) * misses).sum(1)
        return int(squares.argmin()) if squares.max() > tuning.AT_ODDS + 4 * squares.min() else None

    def correct(self, step: Step, interval: Interval) -> None:
        bridged = self.prediction if self.unseen_seconds else None
        super().correct(step, interval)
        if bridged:
            self.velocity, self.velocity_covariance = bridged.velocity, bridged.velocity_covariance
        pose, covariance = self.way
        covariance = (
            None if covariance is None else carried(step.back, covariance) + tuning.STEP_SHARE * step.covariance
        )
        self.way, self.prediction = _Way(pose @ inverse(step.back), covariance), None
        seconds = tuning.KEYFRAME_SECONDS if self._fusion.filter else tuning.START_SECONDS
        if covariance is None or self.time - self._fusion.offered_at >= seconds:
            self._offer()

    def _offer(self) -> None:
        self._fusion.offer(self.time, self.way)
        self.way = _Way(orthonormal(self.way.pose), np.zeros((6, 6)))

    def coast(self, interval: Interval) -> np.ndarray:
        if (back := self._by_filter(interval)) is None:
            back = super().coast(interval)
        else:
            self.unseen_seconds += interval.elapsed
        self.way = self.way._replace(pose=self.way.pose @ inverse(back))
        return back

    def restart(self) -> None:
        super().restart()
        self.way = self.way._replace(covariance=None)
        self._offer()


class DepthInertialOdometry(Odometry):
    """The visual odometry, turned into a level world. It goes on from a `held` pose, if there is one."""

    def __init__(self, starter: Starter, held: np.ndarray | None) -> None:
        super().__init__()
        self.fusion, self._held = DepthFusion(starter), held
        self._propagator = self._inertial = _InertialPropagator(self.fusion)
        self._world = rigid(levelling(_ASSUMED_UP, np.eye(3)), np.zeros(3))
        self._is_level = self._has_reported = False
        self._tilt_variance, self._levelled_at, self._seen_since = _ASSUMED_TILT**2, 0.0, math.inf
        # Where the camera has lately been. The world turns about this point as its vertical is corrected.
        self._pivot = np.zeros(3)
        # The level world from before a loss, the rejoins that have led back to it, and the way there that is left.
        self._mapped_world: np.ndarray | None = None
        self._rejoins, self._astray = 0, np.zeros(3)

    def advance(self, features: FeatureFrame, time: float) -> Estimate:
        inertial, lag = self._inertial, self._smoother.lag
        seconds, inertial.time = time - inertial.time, time
        if self._rejoins == self._estimator.rejoins and not self._estimator.may_rejoin:
            self._mapped_world = self._world if self._is_level and self._has_reported else None
        visual = self._measure(features)
        self.fusion.catch_up(time)
        bridged = inertial.prediction if visual.status is not Status.TRACKING else None
        if visual.restarted and not bridged and self._starts > 1:
            # Vision has lost some rotation, so the vertical must be found again.
            self._is_level, self._tilt_variance = False, _ASSUMED_TILT**2
        if self._smoother.lag.any() and lag.any():
            # A large correction from the map is arriving, and must leave the vertical alone.
            self._turn_up(self._world[2, :3] @ _turn_of(visual.pose, lag - self._smoother.lag), visual.pose[:3, 3])
        self._pivot += min(max(seconds, 0) / tuning.PIVOT_SECONDS, 1) * (visual.pose[:3, 3] - self._pivot)
        jumped = self._level(visual, time)
        if self._rejoins != self._estimator.rejoins:
            self._return_to_map(visual.pose, lag)
        self._seen_since = min(self._seen_since, time) if visual.tracking else self._seen_since
        return self._in_world(visual, bridged, jumped, self._may_report(time))

    def _return_to_map(self, visual: np.ndarray, lag_before: np.ndarray) -> None:
        """The world was turned to keep a lost pose level, about other points than those that turn it back.

        What that has shifted goes in step with the correction from the map.
        """
        before, lag = (float(np.linalg.norm(motion)) for motion in (lag_before, self._smoother.lag))
        pose, share = self._world @ visual, 1 - lag / max(before, lag, 1e-300)
        goal = pose if self._mapped_world is None else continuing(self._mapped_world @ visual, pose) @ pose
        self._world = continuing(interpolated(pose, goal, share), pose) @ self._world
        self._astray = (1 - share) * (goal - pose)[:3, 3]
        if self._is_level and not lag:
            self._rejoins = self._estimator.rejoins

    def _level(self, visual: Estimate, time: float) -> bool:
        """Follow the filter's vertical. Say whether the world has jumped to do so."""
        if self.fusion.up is None:
            if self.fusion.filter is None and visual.has_velocity:
                self._tilt_variance += visual.velocity_covariance[3:, 3:].trace() / 3 * tuning.START_SECONDS**2
            return False
        (up, variance), self.fusion.up = self.fusion.up, None
        up, known = visual.pose[:3, :3] @ self._inertial.way.pose[:3, :3].T @ up, self._world[2, :3]
        seconds, self._levelled_at = time - self._levelled_at, time
        miss = float(np.linalg.norm(up - known))
        if not self._is_level or miss > 4 * tuning.START_TILT:
            self._is_level, self._tilt_variance = True, variance
            if self._has_reported:
                self._turn_up(up, visual.pose[:3, 3])
            else:
                self._world = rigid(levelling(up, np.eye(3)), np.zeros(3))
            return self._has_reported and miss > tuning.START_TILT
        # The surer the filter has become since, the more of its word is taken.
        gain = max(min(seconds, 1.0) / tuning.LEVEL_SECONDS, 1 - variance / self._tilt_variance)
        if variance < 4 * self._tilt_variance:
            self._turn_up(known + gain * (up - known), self._pivot)
        self._tilt_variance += gain * (variance - self._tilt_variance)
        return False

    def _turn_up(self, up: np.ndarray, about: np.ndarray) -> None:
        """Turn the world by the least that makes a direction of the visual frame point up."""
        x, y, z = (self._world[:3, :3] @ up).tolist()
        scale = math.atan2(sine := math.hypot(x, y), z) / (sine or 1.0)
        turn, centre = from_motion(np.array([0, 0, 0, y * scale, -x * scale, 0])), self._world[:3] @ [*about, 1]
        turn[:3, 3] = centre - turn[:3, :3] @ centre
        self._world = orthonormal(turn @ self._world)

    def _may_report(self, time: float) -> bool:
        samples = self.fusion.starter.samples
        if self._is_level:
            samples.withdraw("imu_unlevel")
            return True
        is_usable = not samples.has_fault
        if self._has_reported or time - self._seen_since >= tuning.UNLEVEL_SECONDS[is_usable]:
            why = "turn the robot about two axes" if is_usable else "it sends no usable samples"
            samples.note(
                "imu_unlevel", Severity.FAULT, f"the IMU has not given the vertical, so the pose is not level: {why}"
            )
            return True
        return False

    def _in_world(self, visual: Estimate, bridged: Prediction | None, jumped: bool, reports: bool) -> Estimate:
        status = Status.INERTIAL if bridged else visual.status if reports else Status.INITIALISING
        is_first = status is Status.TRACKING and not self._has_reported
        if is_first and self._held is not None:
            self._world = continuing(self._held, self._world @ visual.pose) @ self._world
        self._has_reported = self._has_reported or is_first
        pose = self._world @ visual.pose
        # The IMU bounds the tilt, whatever vision's drift. Its error turns the way from the origin too.
        covariance, tilt = on_parent_axes(pose, visual.covariance), np.zeros((6, 6))
        covariance[3:5] = covariance[:, 3:5] = 0
        covariance[:3, :3] += self._astray[:, None] * self._astray
        tilt[3, 3] = tilt[4, 4] = self._tilt_variance
        estimate = dataclasses.replace(
            visual,
            pose=pose,
            covariance=on_parent_axes(pose.T, covariance) + carried(inverse(pose), tilt),
            status=status,
            tracking=status in (Status.TRACKING, Status.INERTIAL),
            restarted=is_first or jumped or (visual.restarted and self._has_reported and not bridged),
            level=self._is_level,
        )
        if bridged is None:
            return estimate
        self._inertial.velocity = bridged.velocity
        velocity, covariance = bridged.velocity.copy(), bridged.velocity_covariance
        return dataclasses.replace(estimate, velocity=velocity, velocity_covariance=covariance, has_velocity=True)


def _turn_of(pose: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Return the rotation of a motion on a pose's own axes, on those of its parent."""
    return pose[:3, :3] @ from_motion(motion)[:3, :3] @ pose[:3, :3].T
