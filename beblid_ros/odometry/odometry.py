"""Stereo and RGB-D odometry: a propagator predicts, an estimator measures, a smoother keeps the pose continuous."""

from __future__ import annotations

import numpy as np

from beblid_ros.kernels.odometry.camera_errors import YAW
from beblid_ros.odometry.estimate import Estimate, Interval, Status
from beblid_ros.odometry.estimator import VisualEstimator
from beblid_ros.odometry.observations import Observations
from beblid_ros.odometry.propagator import UNKNOWN_VELOCITY, ConstantVelocity
from beblid_ros.odometry.repeats import Repeats
from beblid_ros.odometry.smoother import Smoother
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Finding
from beblid_ros.tracking.frame import Frame


class Odometry:
    """Follows one stereo or RGB-D camera. Corrections from the map reach the pose gradually, also after a loss."""

    def __init__(self) -> None:
        self._propagator, self._estimator, self._smoother = ConstantVelocity(), VisualEstimator(), Smoother()
        self._stamp_ns: int | None = None
        self._starts, self._repeats = 0, Repeats()

    def update(self, frame: FeatureFrame | Frame | np.ndarray, stamp_ns: int | None = None) -> Estimate:
        """Take the next `Frame`, or the records of a `features` message with its stamp. Bad input changes nothing."""
        return self._measure(self._repeats.live(FeatureFrame.of(frame, stamp_ns, needs=("id",))))

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the camera now, and what is done about it."""
        return [*filter(None, [self._repeats.finding]), *self._estimator.findings]

    def _take_yaw(self) -> float:
        """Return the right camera's turn over the baseline, for a caller that mends it in all later frames."""
        return self._estimator.judge.amounts.pop(YAW, 0.0)

    def _measure(self, features: FeatureFrame) -> Estimate:
        try:
            return self._advance(features)
        except BaseException:
            # Ctrl-C may have left the window half adjusted.
            self._estimator.forget()
            raise

    def _advance(self, features: FeatureFrame) -> Estimate:
        is_first, interval = self._stamp_ns is None, self._advance_clock(features.stamp_ns)
        seen = self._estimator.observe(features, interval)
        if step := self._estimator.track(seen, self._propagator, interval):
            self._propagator.correct(step, interval)
            self._smoother.follow(step.back, self._estimator.pose, 0.0 if interval.is_jump else interval.elapsed)
            return self._report(interval, Status.TRACKING, inliers=step.inliers)
        if not is_first:
            self._coast(interval)
        if self._restart(seen):
            return self._report(interval, Status.TRACKING if is_first else Status.INITIALISING, restarted=True)
        return self._report(interval, self._status_without_a_measurement())

    def _advance_clock(self, stamp_ns: int) -> Interval:
        last, self._stamp_ns = self._stamp_ns, stamp_ns
        return Interval(stamp_ns, 0.0 if last is None else (stamp_ns - last) / 1e9)

    def _coast(self, interval: Interval) -> None:
        back = self._propagator.coast(interval)
        self._estimator.coast(back, keep_window=self._propagator.is_coasting and not interval.is_jump)
        if interval.seconds < 0:
            self._estimator.forget()
        self._smoother.coast(back)

    def _restart(self, seen: Observations) -> bool:
        if started := self._estimator.restart(seen, self._propagator.unseen_covariance, self._propagator.reach):
            self._propagator.restart()
            self._smoother.hold(self._estimator.pose)
            self._starts += 1
        return started

    def _status_without_a_measurement(self) -> Status:
        if not self._starts:
            return Status.INITIALISING
        return Status.COASTING if self._propagator.is_coasting else Status.LOST

    def _report(self, interval: Interval, status: Status, inliers: int = 0, restarted: bool = False) -> Estimate:
        """The covariance includes a loss that may yet be made up, and the correction that has yet to arrive."""
        motion, pose, lag = self._propagator, self._smoother.pose, self._smoother.lag
        measured = motion.velocity_covariance
        covariance = self._estimator.uncertainty.covariance(pose, lag)
        return Estimate(
            pose=pose.copy(),
            covariance=covariance + motion.unseen_covariance if motion.unseen_seconds else covariance,
            velocity=motion.velocity.copy(),
            velocity_covariance=(UNKNOWN_VELOCITY if measured is None else measured).copy(),
            tracking=status is Status.TRACKING,
            inliers=inliers,
            has_velocity=measured is not None,
            restarted=restarted,
            stamp_ns=interval.stamp_ns,
            status=status,
            resets=max(self._starts - 1, 0),
        )
