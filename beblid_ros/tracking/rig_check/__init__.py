"""Checks a rig's calibration and metadata against its images. It corrects what is plain, and names the rest."""

from beblid_ros.tracking.rig_check.check import RigCheck, warm_up_rig_check
from beblid_ros.tracking.rig_check.findings import Finding, Severity

__all__ = ["Finding", "RigCheck", "Severity", "warm_up_rig_check"]
