"""The `features`, `matches` and `landmarks` messages: NumPy records on one side, a PointCloud2 on the other."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.keypoints import as_columns
from beblid_ros.tracking.feature_frame import lens_fields
from beblid_ros.tracking.frame import Frame

_FEATURE_FIELDS = [
    *((name, "<f4") for name in ("x", "y", "z", "u", "v", "xn", "yn", "size", "angle", "response")),
    ("octave", "<i4"),
    *((name, "<u4") for name in ("id", "age", "model")),
]
MATCH_RECORD = np.dtype(
    [
        *((name, "<u4") for name in ("query", "train")),
        *((name, "<f4") for name in ("distance", "u", "v", "train_u", "train_v")),
        ("id", "<u4"),
        ("inlier", "u1"),
        ("train_sec", "<i4"),
        ("train_nanosec", "<u4"),
    ],
    align=True,
)
LANDMARK_RECORD = np.dtype([*((name, "<f4") for name in "xyz"), ("id", "<u4")])
# sensor_msgs/PointField's datatypes, from 1.
_DATATYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")


def stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def split_stamp(stamp_ns: int) -> tuple[int, int]:
    """Return a message's seconds and nanoseconds."""
    seconds, nanoseconds = divmod(stamp_ns, 10**9)
    return max(min(seconds, 2**31 - 1), -(2**31)), nanoseconds


@lru_cache(maxsize=16)
def feature_record(descriptor_type: str, length: int, with_lens: bool = True) -> np.dtype:
    """Messages of releases 1.0 and 1.1 lack the lens. It comes last, so that their fields keep their offsets."""
    lens = [(name, "<f4") for name in ("focal", "radial", "tangential") if with_lens]
    return np.dtype([*_FEATURE_FIELDS, ("descriptor", descriptor_type, (length,)), *lens], align=True)


def feature_records(frame: Frame) -> np.ndarray:
    """Return a frame as the rows of a `features` message."""
    records = np.zeros(len(frame.keypoints), feature_record(frame.descriptors.dtype.str, frame.descriptors.shape[1]))
    floats, keypoints = records.view(np.float32).reshape(-1, records.itemsize // 4), as_columns(frame.keypoints)
    floats[:, 0:3], floats[:, 3:5], floats[:, 5:7] = frame.points, keypoints[:, :2], frame.normalized
    floats[:, 7:10], records["octave"] = keypoints[:, 2:5], frame.keypoints["octave"]
    records["id"], records["age"], records["model"] = frame.ids, frame.ages, frame.fingerprint
    records["descriptor"] = frame.descriptors
    records["focal"], records["radial"], records["tangential"] = lens_fields(frame)
    return records


def match_records(
    matches: np.ndarray, inliers: np.ndarray, features: np.ndarray, train_pixels: np.ndarray, train_stamp_ns: int
) -> np.ndarray:
    """Return the rows of a `matches` message, whose queries are rows of `features`."""
    records, rows = np.zeros(len(matches), MATCH_RECORD), matches["query"].astype(np.intp)
    for name in ("query", "train", "distance"):
        records[name] = matches[name]
    for name in ("u", "v", "id"):
        records[name] = features[name][rows]
    records["train_u"], records["train_v"], records["inlier"] = train_pixels[:, 0], train_pixels[:, 1], inliers
    records["train_sec"], records["train_nanosec"] = split_stamp(train_stamp_ns)
    return records


def frame_records(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of a frame's `features` and `matches`."""
    features = feature_records(frame)
    return features, match_records(frame.matches, frame.inliers, features, frame.train_pixels, frame.train_stamp_ns)


def landmark_records(features: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return the rows of a `landmarks` message: the features that have one of these depths, as points."""
    rows = np.flatnonzero(depths > 0)
    records, z = np.empty(len(rows), LANDMARK_RECORD), depths[rows]
    records["x"], records["y"], records["z"] = features["xn"][rows] * z, features["yn"][rows] * z, z
    records["id"] = features["id"][rows]
    return records


def landmark_depths(message: Any, tracks: np.ndarray) -> np.ndarray:
    """Return the depths that a `landmarks` message gives these tracks, or NaN."""
    records, depths = _read_cloud(message, "landmarks", LANDMARK_RECORD), np.full(len(tracks), np.nan, np.float32)
    _, rows, own = np.intersect1d(tracks, records["id"], return_indices=True)
    depths[rows] = records["z"][own]
    return depths


@lru_cache(maxsize=16)
def _point_fields(record: np.dtype, point_field: Any) -> list[Any]:
    return [
        point_field(
            name=name, offset=offset, datatype=_DATATYPES.index(kind.base.str[1:]) + 1, count=(*kind.shape, 1)[0]
        )
        for name, (kind, offset, *_) in (record.fields or {}).items()
    ]


def cloud_fields(records: np.ndarray, point_field: Any) -> dict[str, Any]:
    """Return a PointCloud2's fields, other than the header. `point_field` is the PointField class."""
    return {
        "height": 1,
        "width": len(records),
        "fields": _point_fields(records.dtype, point_field),
        "is_bigendian": False,
        "point_step": records.itemsize,
        "row_step": records.nbytes,
        "data": records.view(np.uint8),
        "is_dense": False,
    }


def _read_cloud(message: Any, kind: str, required: np.dtype) -> np.ndarray:
    """View a cloud by the layout that it declares, so that fields may be added later."""
    try:
        order, fields = ">" if message.is_bigendian else "<", list(message.fields)
        if not all(1 <= field.datatype <= len(_DATATYPES) and field.count for field in fields):
            raise ValueError("a field has no valid datatype or count")
        formats = [
            (order + _DATATYPES[f.datatype - 1], (f.count,) if f.count > 1 or f.name == "descriptor" else ())
            for f in fields
        ]
        layout = {"names": [f.name for f in fields], "formats": formats, "offsets": [f.offset for f in fields]}
        record = np.dtype({**layout, "itemsize": message.point_step})  # type: ignore[call-overload]
        for name in required.names or ():
            if name not in record.names:
                raise ValueError(f"it has no field '{name}'")
            allowed = ("u1", "f4") if name == "descriptor" else (required[name].str[1:],)
            if record[name].base.str[1:] not in allowed or record[name].ndim != required[name].ndim:
                raise ValueError(f"its field '{name}' has the type {record[name]}")
        records = np.frombuffer(message.data, record, message.width * message.height)
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"this is not a usable `{kind}` message: {error}") from error
    return records.astype(record.newbyteorder("<")) if message.is_bigendian else records


def read_features(message: Any) -> np.ndarray:
    """View a `features` message as records. `descriptor` is one field of shape (N, length)."""
    return _read_cloud(message, "features", feature_record("u1", 1, with_lens=False))


def read_matches(message: Any) -> np.ndarray:
    """View a `matches` message as records."""
    return _read_cloud(message, "matches", MATCH_RECORD)
