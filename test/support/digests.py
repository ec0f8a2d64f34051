"""Checksums of results that must be the same on every CPU, in every release."""

import json
import zlib

import numpy as np

from beblid_ros import Describer, FrontEnd, Matcher
from support import SHIPPED, panned, texture


def _checksum(*arrays):
    return f"{zlib.crc32(b''.join(np.ascontiguousarray(array).tobytes() for array in arrays)):08x}"


def model_digests():
    keypoints = np.random.RandomState(0).randint((-5, -5, 20, -1), (325, 245, 150, 360), (300, 4)) + np.float32(0.25)
    describers = {name: Describer(name) for name in SHIPPED}
    return {
        name: [f"{d.fingerprint:08x}", _checksum(d.compute(texture(), keypoints))] for name, d in describers.items()
    }


def front_end_digest():
    front_end = FrontEnd(300)
    frames = [front_end.process(panned(3 * n, n)) for n in range(4)]
    full = Matcher().match(frames[0].descriptors, frames[3].descriptors)
    return _checksum(full, *(a for f in frames for a in (f.keypoints, f.descriptors, f.matches, f.ids, f.ages)))


def digests():
    return {"models": model_digests(), "front_end": front_end_digest()}


if __name__ == "__main__":
    print(json.dumps(digests(), indent=2))
