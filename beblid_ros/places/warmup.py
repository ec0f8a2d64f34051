"""Runs every kernel of place recognition once, so that none compiles on a live frame."""

from __future__ import annotations

import numpy as np

from beblid_ros.places.places import Places


def warm_up_places() -> None:
    rng, places = np.random.default_rng(0), Places(min_age_s=0)
    names = ("u", "v", "xn", "yn", "z", "size", "angle", "response", "model")
    features = np.zeros(300, [*((name, "f4") for name in names), ("descriptor", "u1", 32)])
    features["xn"], features["yn"], features["z"] = rng.uniform((-0.5, -0.5, 2), (0.5, 0.5, 5), (300, 3)).T
    features["size"], features["descriptor"] = 31, rng.integers(0, 256, (300, 32))
    for stamp_ns in range(2):
        features["xn"] += 0.1 / features["z"]
        features["u"], features["v"] = 400 * features["xn"] + 300, 400 * features["yn"] + 300
        places.add(features, stamp_ns)
