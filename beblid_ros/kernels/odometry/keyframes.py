"""Carries the window's landmarks to a new keyframe."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel, step
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import transformed
from beblid_ros.kernels.odometry.layouts import GRID, LANDMARK_DTYPE, MEASUREMENT_DTYPE, NO_LINK, Sensor

# A landmark that the camera has all but passed, as a share of its depth, is dropped.
_LEAST_DEPTH = 0.05


class Structure(NamedTuple):
    """Landmarks, and for each a measurement from every keyframe, the newest first."""

    landmarks: ndarray
    measurements: ndarray

    @staticmethod
    def zeros(count: int, keyframes: int) -> Structure:
        return Structure(np.zeros(count, LANDMARK_DTYPE), np.zeros((count, keyframes), MEASUREMENT_DTYPE))


@step
def _carry(old: Any, old_measurements: ndarray, pose: ndarray, new: Any, measurements: ndarray) -> None:
    x, y, z = transformed(pose, old.point)
    new.point[0], new.point[1], new.point[2], new.point[3] = x / z, y / z, 1.0, old.point[3] / z
    a, b, c = transformed(pose, old.depth_axis)
    new.depth_axis[0], new.depth_axis[1], new.depth_axis[2], new.depth_axis[3] = (
        a / z,
        b / z,
        c / z,
        old.depth_axis[3] / z,
    )
    new.track, new.octave, new.trust = old.track, old.octave, old.trust
    new.ranged, new.refound = old.ranged, old.refound
    for key in range(1, len(measurements)):
        measurements[key] = old_measurements[key - 1]
        measurements[key].sigma *= tuning.AGEING
        new.keyframes += measurements[key].sigma > 0


@kernel
def _advance(
    old: Structure,
    observations: ndarray,
    links: ndarray,
    inliers: ndarray,
    pose: ndarray,
    sensor: Sensor,
    suspicion: ndarray,
    sources: ndarray,
    new: Structure,
) -> None:
    for row in range(len(links)):
        suspicion[observations[row].cell] += 0 if links[row] < 0 else -1 if inliers[row] else 1
    for index in range(len(sources)):
        landmark, source = new.landmarks[index], sources[index]
        if source >= 0:
            _carry(old.landmarks[source], old.measurements[source], pose, landmark, new.measurements[index])
        if index >= len(observations):
            continue
        now, measurement = observations[index], new.measurements[index, 0]
        measurement.x, measurement.y, measurement.inverse_depth, measurement.sigma = (
            now.x,
            now.y,
            now.inverse_depth,
            now.sigma,
        )
        measurement.skew_x, measurement.skew_y = now.skew_x, now.skew_y
        measurement.xx, measurement.xy, measurement.yy = now.xx, now.xy, now.yy
        landmark.track, landmark.octave, landmark.keyframes = now.track, now.octave, landmark.keyframes + 1
        if source < 0:
            measured = now.inverse_depth + sensor.offset if now.inverse_depth > 0 else sensor.usual_inverse_depth / 2
            x, y = now.x - sensor.readout * now.skew_x, now.y - sensor.readout * now.skew_y
            landmark.point[0], landmark.point[1], landmark.point[2], landmark.point[3] = x, y, 1.0, measured
            # Among things that move, a new one probably does too.
            unknown = tuning.SUSPECT if suspicion[now.cell] > 0 else 0.0
            landmark.trust = old.landmarks[links[index]].trust if links[index] >= 0 else unknown


def advance(
    old: Structure, observations: ndarray, links: ndarray, inliers: ndarray, pose: ndarray, sensor: Sensor, most: int
) -> tuple[Structure, ndarray]:
    """Return the structure of a new keyframe, which `pose` leads to.

    The first landmarks are the observations' own, in their order. Those that it does not see follow while an older
    keyframe does, up to `most` in all. Also returns where each of these was before.
    """
    records, sources = old.landmarks, np.full(len(links), NO_LINK)
    # A track that slipped or moved, or is not the one that placed the landmark, starts it anew.
    sources[inliers] = np.where(records["refound"][links[inliers]], NO_LINK, links[inliers])
    stays = (records["keyframes"] > (old.measurements["sigma"][:, -1] > 0)) & (records["trust"] > 0)
    stays &= records["point"] @ pose[2] > _LEAST_DEPTH
    stays[links[links >= 0]] = False
    unseen = np.flatnonzero(stays)[: max(most - len(links), 0)]
    new = Structure.zeros(len(links) + len(unseen), old.measurements.shape[1])
    _advance(
        old, observations, links, inliers, pose, sensor, np.zeros(GRID * GRID), np.concatenate([sources, unseen]), new
    )
    return new, unseen
