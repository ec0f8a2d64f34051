"""Runs every kernel of place recognition once, so that none compiles on a live frame."""

from __future__ import annotations

from beblid_ros.odometry.warmup import made_up_features
from beblid_ros.places.places import Places


def warm_up_places() -> None:
    places = Places(min_age_s=0)
    for number in range(2):
        places.add(made_up_features(number, shift=0.1 * number))
