"""Carries the window's landmarks to a new keyframe."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, kernel, step
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import transformed
from beblid_ros.kernels.odometry.layouts import GRID, LANDMARK_DTYPE, MEASUREMENT_DTYPE, NO_LINK, Sensor

# A landmark that the camera has all but passed, as a share of its depth, is dropped.
_LEAST_DEPTH = 0.05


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


@allocating
def _sources(landmarks: ndarray, measurements: ndarray, links: ndarray, inliers: ndarray, pose: ndarray) -> ndarray:
    """Return the old landmark that each new one continues, or `NO_LINK`."""
    sources, is_linked = empty(len(links) + len(landmarks), np.int64), zeros(len(landmarks), np.bool_)
    for row in range(len(links)):
        # A track that slipped or moved, or is not the one that placed the landmark, starts it anew.
        sources[row] = links[row] if inliers[row] and not landmarks[links[row]].refound else NO_LINK
        if links[row] >= 0:
            is_linked[links[row]] = True
    count = len(links)
    for index in range(len(landmarks)):
        landmark, leaving = landmarks[index], measurements[index, measurements.shape[1] - 1].sigma > 0
        stays = (landmark.keyframes > leaving) & (landmark.trust > 0) & (not is_linked[index])
        sources[count] = index
        count += stays & (transformed(pose, landmark.point)[2] > _LEAST_DEPTH) & (count < tuning.MOST_LANDMARKS)
    return sources[:count]


@kernel
def advance(
    old: ndarray,
    old_measurements: ndarray,
    observations: ndarray,
    links: ndarray,
    inliers: ndarray,
    pose: ndarray,
    sensor: Sensor,
) -> tuple[ndarray, ndarray, ndarray]:
    """Return the landmarks of a new keyframe, which `pose` leads to, and their measurements, the newest first.

    The first landmarks are the observations' own, in their order. Those that it does not see follow while an older
    keyframe does. Also returns where each of these was before.
    """
    sources, suspicion = _sources(old, old_measurements, links, inliers, pose), zeros(GRID * GRID, np.int64)
    landmarks = zeros(len(sources), LANDMARK_DTYPE)
    measurements = zeros((len(sources), old_measurements.shape[1]), MEASUREMENT_DTYPE)
    for row in range(len(links)):
        suspicion[observations[row].cell] += 0 if links[row] < 0 else -1 if inliers[row] else 1
    for index in range(len(sources)):
        landmark, source = landmarks[index], sources[index]
        if source >= 0:
            _carry(old[source], old_measurements[source], pose, landmark, measurements[index])
        if index >= len(observations):
            continue
        now, measurement = observations[index], measurements[index, 0]
        measurement.x, measurement.y, measurement.inverse_depth = now.x, now.y, now.inverse_depth
        measurement.sigma, measurement.skew_x, measurement.skew_y = now.sigma, now.skew_x, now.skew_y
        measurement.xx, measurement.xy, measurement.yy = now.xx, now.xy, now.yy
        landmark.track, landmark.octave, landmark.keyframes = now.track, now.octave, landmark.keyframes + 1
        if source < 0:
            measured = now.inverse_depth + sensor.offset if now.inverse_depth > 0 else sensor.usual_inverse_depth / 2
            x, y = now.x - sensor.readout * now.skew_x, now.y - sensor.readout * now.skew_y
            landmark.point[0], landmark.point[1], landmark.point[2], landmark.point[3] = x, y, 1.0, measured
            # Among things that move, a new one probably does too.
            unknown = tuning.SUSPECT if suspicion[now.cell] > 0 else 0.0
            landmark.trust = old[links[index]].trust if links[index] >= 0 else unknown
    return landmarks, measurements, sources[len(links) :]


@kernel
def settled(landmarks: ndarray, measurements: ndarray, key: int, links: ndarray) -> ndarray:
    """Keep the links to landmarks that have stood still since a keyframe, and have a sure depth."""
    kept = empty(len(links), np.int64)
    for row in range(len(links)):
        kept[row] = NO_LINK
        if links[row] >= 0 and measurements[links[row], key].sigma > 0:
            landmark = landmarks[links[row]]
            is_sure = landmark.ranged & (landmark.point[3] > 5 * landmark.depth_axis[3]) & (not landmark.refound)
            kept[row] = links[row] if is_sure & (landmark.trust >= 0) else NO_LINK
    return kept
