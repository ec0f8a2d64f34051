"""A video file."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import cv2

from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.datasets.layout import calibrate, set_truth
from beblid_ros.formats.recording import Recording, chosen_depth_source
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.stream import ImageSet


def open_video(path: Path, settings: InputSettings) -> Recording | None:
    def capture() -> cv2.VideoCapture:
        # An absolute path, which FFmpeg cannot take for a network address.
        return cv2.VideoCapture(str(path.resolve()))

    probe = capture()
    fps, count, readable = probe.get(cv2.CAP_PROP_FPS), int(probe.get(cv2.CAP_PROP_FRAME_COUNT)), probe.grab()
    probe.release()
    if not readable:
        return None
    chosen_depth_source(settings, False, False)
    period_ns = 1e9 / (fps if 0.5 <= fps <= 10_000 and "fps" not in settings.given() else settings.fps)

    def image_sets() -> Iterator[ImageSet]:
        video, number = capture(), 0
        try:
            while (read := video.read())[0]:
                yield ImageSet(round(number * period_ns), cv2.cvtColor(read[1], cv2.COLOR_BGR2GRAY))
                number += 1
        finally:
            video.release()
        if number < count - 2:
            recording.notes.append(f"the video claims {count} frames, and only {number} could be decoded")

    recording = Recording(str(path), "video", image_sets, count if count > 0 else None)
    calibrate(recording, settings, Cameras)
    set_truth(recording, settings, None, None)
    return recording
