"""One camera and an IMU. A filter starts once the IMU can be fitted to what the camera finds alone."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.inertial.alignment import Start
from beblid_ros.inertial.filter import InertialFilter
from beblid_ros.inertial.fusion import Fusion
from beblid_ros.inertial.starter import Starter
from beblid_ros.inertial.structure import StructureFromMotion
from beblid_ros.inertial.tracks import TrackWindow
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.odometry.tuning import MIN_INLIERS
from beblid_ros.odometry.observations import Observations


class MonocularFusion(Fusion[Observations]):
    """`seen_at` is the time of the last keyframe that vision corrected, with its count of `inliers`."""

    def __init__(self, starter: Starter) -> None:
        super().__init__(starter)
        self.window, self._alone = TrackWindow(), StructureFromMotion()
        self.inliers, self.is_scale_guessed, self._began_at = 0, False, math.inf

    def is_due(self, time: float, seen: Observations) -> bool:
        seconds = time - self.offered_at
        if self.filter is None or self.waiting:
            return seconds >= tuning.START_SECONDS
        if seconds >= tuning.KEYFRAME_SECONDS:
            return True
        return len(seen.records) >= MIN_INLIERS and self.window.ended_share(seen.records["track"]) > tuning.ENDED_SHARE

    def stop(self, diverged: bool = False) -> None:
        super().stop(diverged)
        self.window, self._alone = TrackWindow(), StructureFromMotion()

    def _correct(self, filter: InertialFilter, time: float, seen: Observations) -> bool:
        window = self.window
        if len(seen.records) < MIN_INLIERS:
            return True
        filter.clone()
        linked = window.add(time, seen.records, seen.focal)
        if window.parallax < tuning.HOVER_PIXELS:
            window.note_parallax(filter.cameras)
        ratio = self._adjust(filter)
        odds = filter.review() if linked >= MIN_INLIERS else 0.0
        self.inliers = int(np.count_nonzero(window.fitting() & window.seen_in(len(window.times) - 1)))
        if self.inliers >= MIN_INLIERS and ratio < tuning.AT_ODDS:
            self.seen_at = time
        self._retire(filter, ratio)
        # The filter's poses follow the gyroscope, so only a new start can show that its axes are wrong.
        is_doubted = not self.starter.is_verified and self.starter.noise.gains[0] > tuning.DOUBTED_GAIN
        return max(ratio, odds) < tuning.AT_ODDS and not is_doubted

    def _adjust(self, filter: InertialFilter) -> float:
        window, calibration = self.window, filter.calibration
        ratio = window.triangulate(filter.cameras, calibration.readout)
        for _ in range(tuning.ITERATIONS * (len(window.times) > 1)):
            step = filter.attempt(window.evidence(filter.cameras, calibration.readout, min(window.scale_sigma, 1.0)))
            before, ratio = ratio, window.triangulate(filter.cameras, calibration.readout)
            if step < tuning.SETTLED and before < 4:
                break
        return ratio

    def _retire(self, filter: InertialFilter, ratio: float) -> None:
        """Absorb the tracks that leave the window."""
        window = self.window
        window.remember(with_scale=window.parallax > tuning.HOVER_PIXELS)
        window.learn_noise(ratio, tuning.SIGMA_RATES[1])
        window.note_parallax(filter.cameras)
        self.is_scale_guessed &= window.parallax < tuning.HOVER_PIXELS
        if len(rows := window.due()):
            filter.absorb(window.evidence(filter.cameras, filter.calibration.readout, window.scale_sigma, rows))
            window.remove(rows)
        if len(window.times) == tuning.KEYFRAMES:
            window.drop_oldest()
            filter.drop_oldest()

    def _try_start(self, time: float, seen: Observations) -> InertialFilter | None:
        starter, alone, self._began_at = self.starter, self._alone, min(self._began_at, time)
        if not alone.follow(time, seen, starter) or not starter.check_turns():
            return None
        window = alone.window
        # The window's unit is about the scene's depth, and a position is as sure as a pixel across that.
        depth, depth_sigma = tuning.SCENE_DEPTH
        prior = depth * window.usual, depth_sigma * window.usual
        start = starter.fit(window.pixel_sigma / window.focal * depth, prior)
        if start is None:
            return None
        starter.check_sign(start)
        if len(start.velocities) < (keys := len(alone.cameras)) or not (scale := self._scale(start, prior[0])):
            return None
        covariance = 2 * start.velocity_covariance + np.eye(3) * 0.02**2
        if not (filter := starter.filter_at(start, keys - 1, covariance)):
            return None
        self.window = window
        self.is_scale_guessed = scale == prior[0]
        window.rescale(scale)
        for moment in window.times:
            filter.advance(moment)
            filter.clone()
        if (ratio := self._adjust(filter)) > tuning.TRACK_GATE or not filter.predict(time).is_sure:
            self.stop(diverged=True)
            return None
        self.seen_at, self.inliers = time, int(np.count_nonzero(window.fitting()))
        self._retire(filter, ratio)
        return filter

    def _scale(self, start: Start, guess: float) -> float | None:
        """Return the metres in the camera's unit: if they are known, or matter little because it hardly moves."""
        window = self._alone.window
        if start.scale_sigma < tuning.START_SCALE * start.scale:
            is_sharp = start.scale_sigma < tuning.SHARP_SCALE * start.scale
            return start.scale if is_sharp or window.times[-1] - self._began_at >= tuning.SHARPENING_SECONDS else None
        speed = np.linalg.norm(start.velocities[-1]) + math.sqrt(start.velocity_covariance.trace())
        if speed > tuning.VELOCITY_LIMIT / 2 or window.parallax > tuning.HOVER_PIXELS:
            return None
        # The camera's noise draws the fit's scale to zero, and so a steady flight in a far scene passes for slow.
        if start.scale > 3 * start.scale_sigma:
            return start.scale
        # It takes most of a window to tell a slow way from a slow turn.
        seconds = window.times[-1] - window.times[0]
        pixels = window.parallax if 3 * len(window.times) >= 2 * tuning.KEYFRAMES else window.flow
        return guess if pixels < tuning.REST_PIXELS * seconds else None
