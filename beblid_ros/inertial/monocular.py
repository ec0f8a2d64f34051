"""The pose of one camera with an IMU: the filter's, kept continuous, and held while there is none."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.geometry.poses import carried, continuing, inverse, on_parent_axes
from beblid_ros.inertial.filter import InertialFilter, Prediction
from beblid_ros.inertial.monocular_fusion import MonocularFusion
from beblid_ros.inertial.monocular_map import MonocularMap, ranged
from beblid_ros.inertial.starter import Starter
from beblid_ros.kernels.inertial import tuning
from beblid_ros.odometry.estimate import ANYWHERE, Estimate, Status
from beblid_ros.odometry.observations import Observations, SensorModel
from beblid_ros.odometry.propagator import UNKNOWN_VELOCITY
from beblid_ros.odometry.smoother import Smoother
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Finding, Severity

# A keyframe that vision corrected is recent for this long. Without a pose, the cause is named after this long.
_RECENT_SECONDS, _PATIENT_SECONDS = 0.5, 3.0


class MonocularOdometry:
    def __init__(self, starter: Starter) -> None:
        self.fusion, self._model, self._smoother = (
            MonocularFusion(starter),
            SensorModel(tuning.OCTAVE_SIGMAS),
            Smoother(),
        )
        self._filter: InertialFilter | None = None
        self._map, self._was_blind = MonocularMap(), False
        # The filter's world in ours, and its covariance: by earlier filters, and by losses that the map may make up.
        self._world, self._world_covariance, self._unseen = np.eye(4), np.zeros((6, 6)), np.zeros((6, 6))
        # The way in our world that is too slow for the IMU, and so rests on a guess of the scene's depth.
        self._guessed_way = np.zeros(3)
        self._last: Prediction | None = None
        self.findings: list[Finding] = []
        self._time = self._lost_seconds = self._unsure_seconds = 0.0

    def advance(self, features: FeatureFrame, time: float) -> Estimate:
        fusion, seconds, self._time = self.fusion, time - self._time, time
        seen = self._model.observe(features, seconds)
        if len(seen.records) and self._was_blind:
            self._map.note_loss(self._smoother.pose, self._last.reach if self._last else ANYWHERE)
        self._was_blind = not len(seen.records) and time - fusion.seen_at > _RECENT_SECONDS
        if is_keyframe := fusion.is_due(time, seen):
            fusion.offer(time, seen)
        before = fusion.filter.predict(time) if fusion.filter and fusion.waiting else None
        fusion.catch_up(time)
        if not (fusion.filter and (now := fusion.filter.predict(time)).is_sure):
            return self._hold(features.stamp_ns, seen, max(seconds, 0.0))
        restarted = fusion.filter is not self._filter
        if restarted:
            self._join(now)
        else:
            assert self._last is not None
            self._map.drift += now.velocity_covariance[:3, :3].trace() * tuning.VELOCITY_SECONDS * seconds
            # A frame gets a keyframe's work or the map's, unless all frames are keyframes.
            if time - self._map.consulted_at >= tuning.MAP_SECONDS * (1 + is_keyframe) and len(seen.records):
                self._consult_map(fusion.filter, seen, features.model, now)
            self._smoother.follow(inverse((before or now).pose) @ self._last.pose, self._world @ now.pose, seconds)
            pixels = math.hypot(*now.velocity[:3].tolist()) * fusion.window.usual * seen.focal
            if fusion.is_scale_guessed and pixels < 2 * tuning.REST_PIXELS:
                self._guessed_way += self._world[:3, :3] @ (now.pose - self._last.pose)[:3, 3]
        self._filter, self._last, self._lost_seconds, self._unsure_seconds = fusion.filter, now, 0.0, 0.0
        is_seen = time - fusion.seen_at < _RECENT_SECONDS and len(seen.records) > 0
        return self._report(features.stamp_ns, Status.TRACKING if is_seen else Status.INERTIAL, now, restarted)

    def _consult_map(self, filter: InertialFilter, seen: Observations, model: int, now: Prediction) -> None:
        window, self._map.consulted_at = self.fusion.window, self._time
        depths = ranged(window, filter, now.pose, seen.records["track"])
        change, rejoined = self._map.consult(seen, model, depths, self._world @ now.pose, window)
        self._world = change @ self._world
        if rejoined:
            self._unseen = np.zeros((6, 6))

    def depths(self, tracks: np.ndarray) -> np.ndarray:
        """Return these tracks' depths in the last frame, or NaN."""
        filter = self.fusion.filter
        if not filter or filter is not self._filter or self._last is None or self._lost_seconds:
            return np.full(len(tracks), np.nan)
        return 1 / ranged(self.fusion.window, filter, self._last.pose, tracks)[:, 0]

    def _join(self, now: Prediction) -> None:
        """The first pose is the origin, which takes on its error. A later filter goes on from the held pose."""
        if self._last is None:
            self._world[:3, 3] = -now.pose[:3, 3]
            self._world_covariance[:3, :3] = on_parent_axes(now.pose, now.covariance)[:3, :3]
        else:
            self._world_covariance = carried(self._smoother.pose, self._covariance_as_seen())
            self._unseen = self._unseen + carried(self._smoother.pose, UNKNOWN_VELOCITY * self._lost_seconds**2)
            self._world, self._guessed_way = continuing(self._smoother.pose, now.pose), np.zeros(3)
        self._smoother.pose = self._world @ now.pose
        self._smoother.hold(self._smoother.pose)
        self._map.note_loss(self._smoother.pose, ANYWHERE)
        self.fusion.starter.samples.withdraw("scale")

    def _hold(self, stamp_ns: int, seen: Observations, seconds: float) -> Estimate:
        starter = self.fusion.starter
        self._lost_seconds += seconds
        self._unsure_seconds = self._unsure_seconds + seconds if self.fusion.filter else 0.0
        if self._unsure_seconds > _RECENT_SECONDS:
            self.fusion.stop()
        if self._lost_seconds > _PATIENT_SECONDS and len(seen.records) and not starter.samples.has_fault:
            text = (
                "one camera's scale is not known, so there is no pose. Only acceleration shows it: move less steadily"
            )
            if not starter.stated.is_mounted:
                text = "the IMU's axes are not known yet, so there is no pose. Turn the camera about two axes"
            starter.samples.note("scale", Severity.NOTE, text, 1)
        return self._report(stamp_ns, Status.LOST if self._last else Status.INITIALISING, None, False)

    def _covariance_as_seen(self) -> np.ndarray:
        pose = self._smoother.pose
        covariance = carried(inverse(pose), self._world_covariance) + (self._last.covariance if self._last else 0.0)
        guessed = self._guessed_way @ pose[:3, :3] * (tuning.SCENE_DEPTH[1] / tuning.SCENE_DEPTH[0])
        covariance[:3, :3] += guessed[:, None] * guessed
        return covariance

    def _covariance(self) -> np.ndarray:
        lag, unseen = self._smoother.lag, UNKNOWN_VELOCITY * self._lost_seconds**2
        if self._unseen[0, 0]:
            unseen += carried(inverse(self._smoother.pose), self._unseen)
        return self._covariance_as_seen() + unseen + lag[:, None] * lag

    def _report(self, stamp_ns: int, status: Status, now: Prediction | None, restarted: bool) -> Estimate:
        return Estimate(
            pose=self._smoother.pose.copy(),
            covariance=self._covariance(),
            velocity=now.velocity.copy() if now else np.zeros(6),
            velocity_covariance=(now.velocity_covariance if now else UNKNOWN_VELOCITY).copy(),
            tracking=now is not None,
            inliers=self.fusion.inliers if status is Status.TRACKING else 0,
            has_velocity=now is not None,
            restarted=restarted,
            stamp_ns=stamp_ns,
            status=status,
            resets=0,
            level=self._last is not None,
        )
