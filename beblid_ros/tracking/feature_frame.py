"""A frame's features as the estimators take them. A `Frame` and a `features` message both become this, here alone."""

from __future__ import annotations

from numbers import Integral
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.keypoints import as_columns, positions
from beblid_ros.geometry.camera import central_focal_length, magnification
from beblid_ros.kernels.layouts import FEATURE, KEYPOINT
from beblid_ros.tracking.frame import Frame

_REQUIRED = ("u", "v", "xn", "yn", "z", "size", "model", "descriptor")
_MOST_FOCAL = 1e6


class FeatureFrame(NamedTuple):
    """`columns` has a float32 row for each name in `FEATURE`. `model` is the weights' fingerprint.

    `focal` is the focal length on the axis, in pixels, or 0 without a calibration.
    """

    stamp_ns: int
    columns: np.ndarray
    ids: np.ndarray
    descriptors: np.ndarray
    model: int
    focal: float

    def first(self, count: int) -> FeatureFrame:
        columns = np.ascontiguousarray(self.columns[:, :count])
        return self._replace(columns=columns, ids=self.ids[:count], descriptors=self.descriptors[:count])

    def with_depths(self, depths: np.ndarray | None) -> FeatureFrame:
        if depths is None:
            return self
        columns = self.columns.copy()
        columns[FEATURE.z] = depths
        return self._replace(columns=columns)

    @staticmethod
    def of(
        given: FeatureFrame | Frame | np.ndarray, stamp_ns: int | None = None, needs: tuple[str, ...] = ()
    ) -> FeatureFrame:
        """Records need a stamp. Beside the fields that every estimator reads, they must have those in `needs`."""
        if isinstance(given, FeatureFrame):
            return given
        if isinstance(given, Frame):
            return _of_frame(given, checked_stamp(given.stamp_ns if stamp_ns is None else stamp_ns))
        names = getattr(getattr(given, "dtype", None), "names", None)
        if not names or given.ndim != 1:
            raise InputError(f"this takes a Frame or the records of read_features, not {type(given).__name__}")
        if missing := [name for name in (*_REQUIRED, *needs) if name not in names]:
            raise InputError(f"this needs feature records, and these lack {', '.join(missing)}")
        return _of_records(given, names, checked_stamp(stamp_ns))


def checked_stamp(stamp_ns: object) -> int:
    if not isinstance(stamp_ns, (int, Integral)) or not -(2**63) <= int(stamp_ns) < 2**63:
        raise InputError(f"stamp_ns must be a whole number of nanoseconds, not {stamp_ns!r}")
    return int(stamp_ns)


def lens_fields(frame: Frame) -> tuple[float, np.ndarray, np.ndarray]:
    """Return what travels of the camera: `focal`, and each row's `radial` and `tangential`."""
    if frame.camera is None:
        return 0.0, np.ones(len(frame.ids)), np.ones(len(frame.ids))
    return central_focal_length(frame.camera), *magnification(frame.camera, frame.normalized)


def _of_frame(frame: Frame, stamp_ns: int) -> FeatureFrame:
    # All is as wide as in a message, so that both give the same poses.
    columns, keypoints = np.empty((len(FEATURE), len(frame.ids)), np.float32), np.ascontiguousarray(frame.keypoints)
    focal, columns[FEATURE.radial], columns[FEATURE.tangential] = lens_fields(frame)
    columns[: FEATURE.xn], columns[FEATURE.xn : FEATURE.z] = positions(keypoints).T, frame.normalized.T
    columns[FEATURE.z] = frame.points[:, 2]
    columns[FEATURE.size : FEATURE.radial] = as_columns(keypoints)[:, KEYPOINT.size : KEYPOINT.octave].T
    ids = frame.ids.astype(np.uint32).astype(np.int64)
    return FeatureFrame(stamp_ns, columns, ids, frame.descriptors, frame.fingerprint, float(np.float32(focal)))


def _of_records(records: np.ndarray, names: tuple[str, ...], stamp_ns: int) -> FeatureFrame:
    models, columns = records["model"], np.ones((len(FEATURE), len(records)), np.float32)
    if len(records) and (models != models[0]).any():
        raise InputError("these feature records mix the descriptors of several models")
    with np.errstate(all="ignore"):
        for row, name in enumerate(FEATURE._fields):
            if name in names:
                columns[row] = records[name]
    ids = records["id"].astype(np.int64) if "id" in names else np.arange(len(records))
    focal = float(records["focal"][0]) if "focal" in names and len(records) else 0.0
    focal = focal if 0 < focal < _MOST_FOCAL else _focal_by_rays(columns)
    return FeatureFrame(stamp_ns, columns, ids, records["descriptor"], int(models[0]) if len(records) else 0, focal)


def _focal_by_rays(columns: np.ndarray) -> float:
    """For records that do not state it, as those of releases 1.0 and 1.1: pixels against rays, near the axis."""
    with np.errstate(all="ignore"):
        u, v, x, y = usable = columns[:4].compress(np.isfinite(columns[:4]).all(0), 1)
        central = np.argsort(x * x + y * y, kind="stable")[: max(len(x) // 8, 16)]
        if not (half := len(central) // 2):
            return 0.0
        u, v, x, y = usable[:, central[:half]] - usable[:, central[-half:]]
        focal = float(np.sqrt(np.sort((u * u + v * v) / (x * x + y * y))[half // 2]))
    return focal if 0 < focal < _MOST_FOCAL else 0.0
