"""Checks a rig's calibration and metadata against its images. It corrects what is plain, and names the rest."""

from beblid_ros.tracking.rig_check.check import RigCheck, warm_up_rig_check

__all__ = ["RigCheck", "warm_up_rig_check"]
