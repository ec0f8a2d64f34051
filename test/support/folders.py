"""Writes small data sets, and reads them back."""

import cv2
import numpy as np

from beblid_ros.evaluation.replay.runner import ReplaySettings
from beblid_ros.formats.inputs import open_recording


def put(folder, files):
    """Write texts, arrays, and for a number an image of that value: 16 bits if it needs them."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content)
        elif name.endswith(".npy"):
            np.save(folder / name, content)
        elif isinstance(content, np.ndarray):
            cv2.imwrite(str(folder / name), content)
        else:
            cv2.imwrite(str(folder / name), np.full((6, 8), content, np.uint8 if content < 256 else np.uint16))
    return folder


def opened(path, **settings):
    return open_recording(path, ReplaySettings(**settings))


def values(recording):
    return [
        [int(a[0, 0]) for a in (one.image, one.right, one.depth) if a is not None] for one in recording.image_sets()
    ]


def stamps(recording):
    return [one.stamp_ns for one in recording.image_sets()]
