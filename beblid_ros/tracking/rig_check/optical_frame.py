"""A `frame_id` whose axes are a body's, as simulators often give, where ROS wants z forward and y down."""

from __future__ import annotations

from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Check, Finding, Severity
from beblid_ros.tracking.image_set import ImageSet, TfFrames, named_as_body


def output_frame(frames: TfFrames, optical_frame: str) -> str:
    """Return the frame that results are in. Where TF has no optical frame, the feature node publishes this one."""
    if optical_frame or frames.axes != "body":
        return optical_frame or frames.image
    return frames.optical or f"{frames.image}_optical"


class OpticalFrameCheck(Check):
    def __init__(self, settings: CameraSettings) -> None:
        self._given, self._frames = settings.optical_frame, TfFrames()

    def inspect(self, images: ImageSet) -> None:
        frames = images.frames
        if self._given or frames == self._frames:
            return
        self._frames, self.finding = frames, None
        seen, advice = f"the images' frame_id '{frames.image}'", "Set optical_frame to the camera's optical frame"
        if frames.axes == "body":
            text = f"{seen} is not an optical frame, so results are in '{output_frame(frames, '')}'. {advice}"
            self.finding = Finding("optical_frame", Severity.CORRECTED, text)
        elif not frames.axes and named_as_body(frames.image):
            text = f"{seen} is not named as an optical frame, with z forward and y down, which results are in. {advice}"
            self.finding = Finding("optical_frame", Severity.FAULT, text)
