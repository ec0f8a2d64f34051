"""How the odometry is doing, for the log and /diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.nodes.common.health import ERROR, OK, WARN, Status, finding_values
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Finding, Severity


class Progress:
    def __init__(self, log: Any, complain: Callable[[str], None]) -> None:
        self._log, self._complain = log, complain
        self._state, self._trouble, self._has_tracked = "waiting", "", False
        self._values = {"inliers": 0, "frames": 0, "frames_lost": 0}
        self.findings: list[Finding] = []

    def note(self, estimate: Estimate, features: FeatureFrame, findings: list[Finding], has_imu: bool) -> None:
        self._values = {
            "inliers": estimate.inliers,
            "frames": self._values["frames"] + 1,
            "frames_lost": self._values["frames_lost"] + (not estimate.tracking),
        }
        if estimate.tracking and self._trouble and self._has_tracked:
            self._log.info("tracking again", throttle_duration_sec=1.0)
        self._has_tracked |= estimate.tracking
        self._state = estimate.status.value if estimate.tracking else "lost" if self._has_tracked else "initialising"
        before, self.findings, self._trouble = self.findings, findings, ""
        for finding in (finding for finding in findings if finding not in before):
            self._log.warning(finding.message, throttle_duration_sec=1.0)
        # An IMU takes its time to start, and its findings say why.
        if not estimate.tracking and (self._has_tracked or not has_imu):
            with_depth = int(np.isfinite(features.columns[FEATURE.z]).sum())
            hint = ". It needs calibrated stereo or RGB-D, or an IMU" if len(features.ids) and not with_depth else ""
            depths = "" if has_imu else f", {with_depth} with depth{hint}"
            self._trouble = f"{self._state}: {len(features.ids)} features{depths}"
            self._complain(self._trouble)

    def status(self, problems: list[str]) -> Status:
        texts = [f.message for f in self.findings if f.severity != Severity.NOTE or f.cause == "scale"]
        is_unsure = texts or self._state in ("initialising", "inertial")
        level = ERROR if self._trouble or problems else WARN if is_unsure else OK
        message = "; ".join([self._trouble or self._state, *problems, *texts])
        return Status(level, message, self._values | finding_values(self.findings), self._state)
