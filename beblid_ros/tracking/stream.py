"""Hands image sets to a front end, through the rig check, the same way live and offline."""

from __future__ import annotations

import dataclasses
import time

from beblid_ros.errors import InputError
from beblid_ros.features.gray import check_image
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Finding
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check import RigCheck

__all__ = ["CameraStream", "ImageSet"]


class CameraStream:
    """`corrected` is the last image set as the front end got it, and `findings` say how and why it differs."""

    def __init__(self, front_end: FrontEnd, rig: RigCheck | None = None) -> None:
        self.front_end, self.rig = front_end, rig or RigCheck(CameraSettings(), FrontEndSettings.depth_scale)
        self.corrected, self.rig_ms = ImageSet(0, None), 0.0
        self._layout: tuple[object, ...] = ()
        self._front_end_findings: tuple[Finding, ...] = ()

    @property
    def findings(self) -> list[Finding]:
        # A dead second camera fails the rig's checks too, and their advice would mislead.
        is_dead = any(finding.cause.startswith("second_") for finding in self._front_end_findings)
        of_rig = [f for f in self.rig.findings if not (is_dead and f.cause in ("no_overlap", "calibration"))]
        return [*of_rig, *self._front_end_findings]

    def process(self, image_set: ImageSet) -> Frame:
        rig = self.rig
        started = time.perf_counter()
        corrected = self.corrected = self._correct(image_set)
        self.rig_ms = (time.perf_counter() - started) * 1e3
        if (layout := (image_set.encoding, rig.image_changes)) != self._layout:
            self._layout = layout
            self.front_end.reset()
        self.front_end.set_cameras(*(corrected.cameras or (None,)))
        self.front_end._right_delay = rig.right_delay
        frame = self.front_end.process(
            corrected.pixels, corrected.stamp_ns, right=corrected.right, depth=corrected.depth
        )
        rig.watch(frame)
        self._front_end_findings = frame.findings
        return frame

    def _correct(self, images: ImageSet) -> ImageSet:
        """A second image that is none goes past the checks, and the front end names it."""
        try:
            for second in (images.right, images.depth):
                if second is not None:
                    check_image(second)
        except InputError:
            alone = self.rig.correct(dataclasses.replace(images, right=None, depth=None), inspect=False)
            return dataclasses.replace(alone, right=images.right, depth=images.depth)
        return self.rig.correct(images)
