"""The last pose, kept outside the process, so that a node that is started again goes on from it."""

from __future__ import annotations

import contextlib
import fcntl
import os
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np

from beblid_ros.geometry.poses import on_parent_axes
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.kernels.odometry.tuning import LOST_SPEEDS
from beblid_ros.launching.restarts import LAUNCH_VARIABLE
from beblid_ros.nodes.common.dds import SHARED_MEMORY
from beblid_ros.odometry.estimate import Estimate

_RECORD = np.dtype(
    [
        *((name, "i8") for name in ("launch", "has_ended", "stamp_ns", "resets")),
        *(("pose", "f8", (4, 4)), ("covariance", "f8", (6, 6)), ("speed", "f8")),
    ]
)
# Another launch takes over from a node that died this recently. Older files are removed.
_TAKEOVER_SECONDS, _LITTER_SECONDS = 60.0, 24 * 3600.0


class PoseMemory:
    """A node goes on from its forerunner if the same launch started both, or if that one has just been killed.

    Raises OSError if the file cannot be had.
    """

    def __init__(self, node_name: str, folder: Path | None = None) -> None:
        folder = folder or (SHARED_MEMORY if SHARED_MEMORY.is_dir() else Path(tempfile.gettempdir()))
        prefix, key = f"beblid_pose_{os.getuid()}_", f"{os.environ.get('ROS_DOMAIN_ID') or 0} {node_name}"
        self._path = folder / f"{prefix}{zlib.crc32(key.encode()):08x}"
        for path in folder.glob(f"{prefix}*"):
            with contextlib.suppress(OSError):
                if time.time() - path.lstat().st_mtime > _LITTER_SECONDS:
                    path.unlink()
        self._file = open(os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600), "r+b", 0)  # noqa: SIM115
        if (status := os.fstat(self._file.fileno())).st_uid != os.getuid():
            raise PermissionError(f"{self._path} is another user's")
        fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        launch, data = zlib.crc32(os.environ.get(LAUNCH_VARIABLE, "").encode()), self._file.read()
        self._record = np.frombuffer(data, _RECORD)[0].copy() if len(data) == _RECORD.itemsize else None
        if (old := self._record) is not None:
            was_killed = not old["has_ended"] and time.time() - status.st_mtime < _TAKEOVER_SECONDS
            self._record = old if was_killed or (launch and launch == old["launch"]) else None
        self._launch, self.resets = launch, 0 if self._record is None else int(self._record["resets"])

    def start_for(self, stamp_ns: int, is_level: bool) -> RelativePose | None:
        """Return where the forerunner left the base, with what may have happened since. Call before `keep`."""
        if (old := self._record) is None or stamp_ns <= old["stamp_ns"]:
            return None
        seconds, (speed, turning) = (stamp_ns - int(old["stamp_ns"])) / 1e9, LOST_SPEEDS
        unseen = np.repeat([max(speed, float(old["speed"])) * seconds, min(turning * seconds, np.pi)], 3)
        covariance = old["covariance"] + np.diag(unseen**2)
        if is_level:
            covariance[3:5] = covariance[:, 3:5] = 0
        return RelativePose(old["pose"].copy(), on_parent_axes(old["pose"].T, covariance))

    def keep(self, body: Estimate, resets: int) -> None:
        speed = np.linalg.norm(body.velocity[:3])
        values = self._launch, False, body.stamp_ns, resets, body.pose, body.covariance, speed
        self._record = np.array([values], _RECORD)[0]
        self._write()

    def _write(self) -> None:
        with contextlib.suppress(OSError):  # A full memory must not cost a pose.
            os.pwrite(self._file.fileno(), self._record.tobytes() if self._record is not None else b"", 0)

    def close(self) -> None:
        """A launch also starts a node again that has ended in good order."""
        if self._launch and self._record is not None:
            self._record["has_ended"] = True
            self._write()
        else:
            self._path.unlink(missing_ok=True)
        self._file.close()
