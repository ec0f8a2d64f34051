"""Matches between two sets of feature records that need not come from one camera."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.matcher import Matcher
from beblid_ros.features.weights import name_of_fingerprint
from beblid_ros.formats.messages.clouds import match_records
from beblid_ros.geometry.verification import verify
from beblid_ros.tracking.feature_frame import FeatureFrame

_weights_name = lru_cache(maxsize=16)(name_of_fingerprint)


def _pixels(records: np.ndarray) -> np.ndarray:
    return np.c_[records["u"], records["v"]]


def _undistorted(records: np.ndarray) -> np.ndarray:
    focal = FeatureFrame.of(records, 0).focal
    return np.c_[records["xn"], records["yn"]].astype(np.float64) * focal if focal else _pixels(records)


def match_clouds(
    query: np.ndarray,
    train: np.ndarray,
    train_stamp_ns: int,
    matcher: Matcher,
    inlier_pixels: float,
    flat: bool = False,
) -> np.ndarray:
    """Return `matches` records, verified by a homography if the scene is `flat`, else by epipolar geometry."""
    if len(query) and len(train) and query["model"][0] != train["model"][0]:
        ours, theirs = (_weights_name(int(records["model"][0])) for records in (query, train))
        raise InputError(f"the query was described with {ours} and the train with {theirs}")
    matches = matcher.match(query["descriptor"], train["descriptor"])
    inliers = verify(_undistorted(query)[matches["query"]], _undistorted(train)[matches["train"]], inlier_pixels, flat)
    return match_records(matches, inliers, query, _pixels(train)[matches["train"]], train_stamp_ns)
