"""Runs every kernel of place recognition once, so that none compiles on a live frame."""

from __future__ import annotations

from beblid_ros.odometry.warmup import made_up_features
from beblid_ros.places.places import Places


def warm_up_places() -> None:
    places = Places(min_age_s=0)
    for number in range(2):
        places.add(made_up_features(number, shift=0.1 * number))
    # Without a calibration, and in a full map.
    places, features = Places(min_age_s=0, max_places=1), made_up_features(0)._replace(focal=0.0)
    for descriptors in (features.descriptors, features.descriptors, ~features.descriptors):
        places.add(features._replace(descriptors=descriptors))
