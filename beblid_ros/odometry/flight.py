"""The pose for a flight controller: measured or absent, and moving only as its twist says.

Its estimator takes every message for a measurement, whatever the variances, and every change of the pose for motion.
So this pose has a frame of its own, which takes up what the odometry has lost or made up.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import continuing, from_motion, inverse, lengths, on_parent_axes, to_motion
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.kernels.odometry.tuning import CALIBRATION_ERROR
from beblid_ros.odometry.estimate import Estimate, Status
from beblid_ros.odometry.pose_history import PoseHistory

# PX4 counts on no pose to better than 0.1 m and 0.1 rad. Corrections pass up to half of that, and beyond it at these
# metres and radians a second, and this share of the motion. Those are far below its 0.1 m/s.
_NOISE_FLOOR = 0.1
_SLACK, _RATE, _SHARE = _NOISE_FLOOR / 2, 0.02, 0.02
# A filter averages an offset's variance away as if it were noise, so a loss may leave no more than that floor.
_KNOWN_VARIANCE = 3 * _NOISE_FLOOR**2
# An IMU carries a frame's pose on for this long. That covers a slow board's latency and a dropped frame.
_CARRY_SECONDS = 0.25
# After a loss, the odometry must hold for this long. A correction has arrived once it has paused for this long.
_STEADY_SECONDS, _SETTLED_SECONDS = 0.2, 0.5


class Link(NamedTuple):
    """How a return from a loss reaches the controller.

    Without its own pose to go on from, it must first have had `blind_seconds` of silence, after which it resets itself.
    `may_be_flying` if that also holds for the first pose, because nothing says that this is the first node.
    """

    announces_resets: bool
    blind_seconds: float
    may_be_flying: bool = True


# PX4 stops fusing after 0.4 s, and ArduPilot resets its position after at most 10 s.
LINKS = {"none": Link(False, 0.5, may_be_flying=False), "px4": Link(True, math.inf), "mavros": Link(False, 10.5)}


def _variance(body: Estimate) -> float:
    return RelativePose(body.pose, body.covariance).variance


def _shortened(motion: np.ndarray, metres: float, radians: float) -> np.ndarray:
    parts = motion.reshape(2, 3)
    sizes = np.maximum(np.linalg.norm(parts, axis=1), 1e-300)
    return (parts * np.maximum(1 - (metres, radians) / sizes, 0)[:, None]).ravel()


def _frame_for(wanted: np.ndarray, body: Estimate) -> np.ndarray:
    """Return the change of frame that gives a body the wanted pose. A vertical that it knows is kept."""
    return continuing(wanted, body.pose) if body.level else wanted @ inverse(body.pose)


class FlightPose:
    """Takes and gives estimates of the base, as `Mounting` makes them. `resets` counts the changes of frame.

    `has_position` is false while the position is only the controller's own guess from a loss. Given that back, the
    controller would take it for a measurement and forget its doubt.
    """

    def __init__(self, link: Link, resets: int = 0) -> None:
        self._link, self.resets = link, resets
        self._controller, self._controller_variance = PoseHistory(), 0.0
        # The odometry since it was last interrupted, and whether it has started anew since the last pose was given.
        self._run, self._has_restarted = PoseHistory(), False
        self._last: Estimate | None = None
        self._silent_since_ns: int | None = None
        # Odom in the controller's frame. `_home` is the first such, and holds again once a loss has been made up.
        self._frame, self._home, self._home_variance = np.eye(4), np.eye(4), 0.0
        self._knows_home = True
        # Where the twists alone have led, as a motion from the pose, and when that last went beyond the slack.
        self._unexplained, self._corrected_ns = np.zeros(6), 0
        # The way since the pose was taken over from the controller.
        self._way: RelativePose | None = None
        self.is_sending, self.has_position = False, True

    @property
    def awaits_controller(self) -> bool:
        """Whether there is a pose, and only the controller's own is missing."""
        stamps = self._run.stamps
        return not self.is_sending and bool(stamps) and stamps[-1] - stamps[0] > _SETTLED_SECONDS * 1e9

    def note_controller(self, stamp_ns: int, pose: np.ndarray, variance: float = 0.0) -> None:
        """Take the controller's own estimate, with z up, and the sum of its position's variances if it states them."""
        self._controller.add(stamp_ns, pose)
        self._controller_variance = variance

    def take_frame(self, body: Estimate, is_trusted: bool = True, is_wanted: bool = True) -> Estimate | None:
        """Return the pose to send, if there is one and it is wanted."""
        stamp_ns, stamps = body.stamp_ns, self._run.stamps
        if self._silent_since_ns is None or stamp_ns < (stamps[-1] if stamps else self._silent_since_ns):
            self._interrupt()
            self._silent_since_ns, self._has_restarted = stamp_ns, True
        self._has_restarted |= body.restarted
        if body.restarted or not (is_trusted and body.status is Status.TRACKING and body.has_velocity):
            self._interrupt()
            return None
        if stamps and stamp_ns == stamps[-1]:
            return None
        self._run.add(stamp_ns, body.pose)
        if self.is_sending:
            self._follow(body)
        elif not self._resume(body):
            return None
        self.is_sending, self._has_restarted, self._last, self._silent_since_ns = True, False, body, stamp_ns
        if self._frame is self._home:
            self._home_variance = _variance(body)
        return self._in_frame(body) if is_wanted else None

    def take_prediction(self, body: Estimate) -> Estimate | None:
        """Take the last frame's estimate as an IMU has carried it on."""
        if self.is_sending and self._last and 0 < body.stamp_ns - self._last.stamp_ns <= _CARRY_SECONDS * 1e9:
            return self._in_frame(body)
        return None

    def _interrupt(self) -> None:
        self.is_sending = False
        self._run.clear()

    def _follow(self, body: Estimate) -> None:
        """Keep a large correction out of the pose, and announce it once it is whole, if the link can."""
        assert self._last is not None
        seconds = (body.stamp_ns - self._last.stamp_ns) / 1e9
        step = from_motion(body.velocity * seconds)
        miss = to_motion(inverse(body.pose) @ self._last.pose @ from_motion(self._unexplained) @ step)
        if self._way:
            self._way = self._way.then(RelativePose(step, body.velocity_covariance * seconds**2))
        if (excess := _shortened(miss, _SLACK, _SLACK)).any():
            self._frame = _frame_for(self._frame @ body.pose @ from_motion(excess), body)
            self._unexplained, self._corrected_ns = miss - excess, body.stamp_ns
            return
        self._unexplained = _shortened(miss, *(_RATE * seconds + _SHARE * length for length in lengths(step)))
        if self._link.announces_resets and body.stamp_ns - self._corrected_ns > _SETTLED_SECONDS * 1e9:
            metres, radians = lengths(self._from_home(body))
            is_off = max(metres, 2 * radians) > max(_NOISE_FLOOR, 3 * math.sqrt(self._doubt_of_home(body)))
            if is_off if self.has_position else self._doubt_of_home(body) < _KNOWN_VARIANCE:
                self._reset(self._home)

    def _doubt_of_home(self, body: Estimate) -> float:
        return max(_variance(body) - self._home_variance, 0.0) if self._knows_home else math.inf

    def _from_home(self, body: Estimate) -> np.ndarray:
        return inverse(self._home @ body.pose) @ self._frame @ body.pose

    def _resume(self, body: Estimate) -> bool:
        """Choose the frame in which to go on. Say whether that can be done yet."""
        last, link, stamps = self._last, self._link, self._run.stamps
        if last and not self._has_restarted and _variance(body) - _variance(last) < _NOISE_FLOOR**2:
            return True
        if last and stamps[-1] - stamps[0] < _STEADY_SECONDS * 1e9:
            return False
        shared_ns = next(filter(self._run.covers, reversed(self._controller.stamps)), None)
        if shared_ns is None:
            silence = (body.stamp_ns - (self._silent_since_ns or 0)) / 1e9
            if silence < link.blind_seconds and (last or link.may_be_flying):
                return False
            self._reset(self._frame)
        elif (
            last
            and link.announces_resets
            and self._doubt_of_home(body) < min(self._controller_variance, _KNOWN_VARIANCE)
        ):
            self._reset(self._home)
        else:
            then = dataclasses.replace(body, pose=self._run.at(shared_ns))
            self._reset(_frame_for(self._controller.at(shared_ns), then))
            self._way = RelativePose.exact()
            # The first pose of all defines the frame, however unsure the controller is.
            self.has_position = self.resets == 1 or self._controller_variance < _KNOWN_VARIANCE
        if last is None:
            self._home, self._knows_home = self._frame, self.has_position
        return True

    def _reset(self, frame: np.ndarray) -> None:
        self._frame, self._way, self._unexplained = frame, None, np.zeros(6)
        self.resets, self.has_position = self.resets + 1, True

    def _in_frame(self, body: Estimate) -> Estimate:
        """The covariance is against the first pose, or against the last reset if that is smaller."""
        pose = (_frame_for(self._frame @ body.pose, body) if body.level else self._frame) @ body.pose
        held_back = to_motion(self._from_home(body))
        covariance = on_parent_axes(self._frame, body.covariance) + on_parent_axes(pose, np.outer(held_back, held_back))
        if self._way:
            own = self._way.covariance + drift(*lengths(self._way.pose), CALIBRATION_ERROR) + _SLACK**2 * np.eye(6)
            covariance = min(covariance, on_parent_axes(pose, own), key=np.trace)
        return dataclasses.replace(body, pose=pose, covariance=covariance, resets=self.resets)
