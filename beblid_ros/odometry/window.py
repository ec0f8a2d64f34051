"""The recent keyframes and the landmarks of their tracks, which give each frame's motion."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.adjustment import adjust
from beblid_ros.kernels.odometry.keyframes import advance, settled
from beblid_ros.kernels.odometry.layouts import LANDMARK_DTYPE, MEASUREMENT_DTYPE, NO_LINK
from beblid_ros.odometry.calibration import Evidence
from beblid_ros.odometry.landmarks import Landmarks
from beblid_ros.odometry.observations import Observations, SensorModel
from beblid_ros.odometry.pose_fit import PoseFit, fit_guided, fit_unguided

_AT_THE_ORIGIN = np.eye(4)[None]


class Window:
    """All is in the frame of the newest keyframe, whose observations have the first landmarks, in their order."""

    def __init__(self, seen: Observations, model: SensorModel) -> None:
        self._model, self._poses = model, np.eye(4)[None]
        records, self._measurements = np.zeros(0, LANDMARK_DTYPE), np.zeros((0, tuning.KEYFRAMES), MEASUREMENT_DTYPE)
        self.landmarks, self._trust, self._first_votes = Landmarks(records, seen.descriptors[:0]), 0.0, 0
        self._advance(seen, np.full(len(seen.records), NO_LINK), np.zeros(len(seen.records), bool), np.eye(4))

    def locate(self, seen: Observations, guesses: Sequence[np.ndarray]) -> PoseFit | None:
        """Fit a frame's pose. The first guess is the likeliest."""
        landmarks, sensor = self.landmarks, self._model.sensor(seen)
        links, tracked, trust = kernels.link_tracks(landmarks.records, seen.records)
        if trust <= tuning.SUDDEN_LOSS * self._trust:
            self._search(seen, links, guesses[0])
        fit = fit_guided(landmarks.records, seen.records, links, guesses, sensor)
        return fit if fit and self._is_sharp(seen, fit, tracked) else self._recover(seen, links, tracked)

    def _is_sharp(self, seen: Observations, fit: PoseFit, tracked: int) -> bool:
        """Say whether a fit is beyond chance. `tracked` of its links did not have to be searched for."""
        if 2 * tracked >= fit.votes:
            return True
        records = seen.records.compress(fit.inliers)
        x, y, z, _ = fit.pose @ self.landmarks.records["point"][fit.links[fit.inliers]].T
        pixels = np.hypot(x / z - records["x"], y / z - records["y"]) * records["xx"] * seen.focal
        return bool(np.count_nonzero(pixels < tuning.SHARP_PIXELS) > tuning.SHARP_SHARE * fit.linked)

    def rival(self, seen: Observations, fit: PoseFit, guess: np.ndarray) -> tuple[PoseFit, float] | None:
        """Return the pose that a large part of a fit's outliers agree on, and its share of the two parts' cells."""
        if fit.outliers < max(tuning.RIVAL_SHARE * fit.linked, tuning.MIN_INLIERS):
            return None
        others, records = np.where(fit.inliers, NO_LINK, fit.links), self.landmarks.records.copy()
        records["trust"] = 0
        if not (found := fit_guided(records, seen.records, others, (guess, fit.pose), self._model.sensor(seen))):
            return None
        theirs, ours = (int((np.bincount(seen.records["cell"][f.inliers]) > 1).sum()) for f in (found, fit))
        share = theirs / max(theirs + ours, 1)
        whole = found._replace(links=fit.links, linked=fit.linked, outliers=fit.linked - found.linked + found.outliers)
        return (whole, share) if share >= tuning.RIVAL_SHARE else None

    def review(self, seen: Observations, fit: PoseFit, seconds: float) -> None:
        """Learn from a frame's fit which landmarks move, and the noise."""
        self._trust = self._model.review(self.landmarks.records, seen, fit, seconds)
        self._first_votes = self._first_votes or fit.votes

    def side_with(self, fit: PoseFit) -> None:
        """Give a rival's landmarks their votes back."""
        self.landmarks.records["trust"][fit.links[fit.inliers]] = tuning.TRUST_PER_SECOND

    def _search(self, seen: Observations, links: np.ndarray, pose: np.ndarray) -> None:
        records = self.landmarks.records
        visible, found_at = kernels.project(records, pose, seen.bounds, seen.focal)
        locations = np.full((len(records), found_at.shape[1]), np.nan, np.float32)
        locations[visible] = found_at
        records["refound"][links[self.landmarks.link_nearby(seen, links, locations, tuning.WINDOW_PIXELS)]] = True

    def _recover(self, seen: Observations, links: np.ndarray, tracked: int) -> PoseFit | None:
        """Try without a guess and with every landmark's vote: by tracks, and then by descriptors alone."""
        landmarks, sensor = (
            Landmarks(self.landmarks.records.copy(), self.landmarks.descriptors),
            self._model.sensor(seen),
        )
        landmarks.records["trust"] = np.maximum(landmarks.records["trust"], 0)
        fit = fit_unguided(landmarks.records, seen.records, links, sensor)
        if not (fit and self._is_sharp(seen, fit, tracked)):
            landmarks.records["refound"] = True
            fit = fit_unguided(landmarks.records, seen.records, landmarks.link_anywhere(seen), sensor)
            if not (fit and self._is_sharp(seen, fit, 0)):
                return None
        self.landmarks.records[:] = landmarks.records
        return fit

    def needs_keyframe(self, seen: Observations, fit: PoseFit) -> bool:
        parallax = math.hypot(*fit.pose[:3, 3].tolist()) * self._model.sensor(seen).usual_inverse_depth
        unlinked = fit.linked < min(len(fit.links) / 2, tuning.ENOUGH_LINKS)
        return bool(
            fit.votes < tuning.KEYFRAME_SHARE * self._first_votes or parallax > tuning.KEYFRAME_PARALLAX or unlinked
        )

    def add_keyframe(self, seen: Observations, fit: PoseFit) -> np.ndarray:
        """Add the frame and adjust. Return its new pose in its old one, with the keyframe before it held still."""
        previous = inverse(fit.pose)
        self._poses = np.concatenate([_AT_THE_ORIGIN, self._poses[: tuning.KEYFRAMES - 1] @ previous])
        self._advance(seen, fit.links, fit.inliers, fit.pose)
        return fit.pose @ self._poses[1]

    def _advance(self, seen: Observations, links: np.ndarray, inliers: np.ndarray, pose: np.ndarray) -> None:
        model, old = self._model, self.landmarks
        model.note_depths(seen)
        sensor = model.sensor(seen)
        records, self._measurements, unseen = advance(
            old.records, self._measurements, seen.records, links, inliers, pose, sensor
        )
        self.landmarks = Landmarks(records, np.concatenate([seen.descriptors, old.descriptors.take(unseen, 0)]))
        self._first_votes, terms = 0, self._measurements.view(np.float32)
        of_offset, of_readout = adjust(
            records, terms, self._poses, sensor, model.offset.information, tuning.MOST_ADJUSTED
        )
        model.offset.learn(Evidence(*of_offset))
        model.shutter.learn(Evidence(*of_readout))

    def settled(self, links: np.ndarray) -> np.ndarray:
        """Keep the links to landmarks that may join the lasting map."""
        return settled(self.landmarks.records, self._measurements, min(tuning.SETTLING, len(self._poses) - 1), links)
