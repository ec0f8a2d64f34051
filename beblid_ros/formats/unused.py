"""Notes on what looks like depth, an IMU or poses in an input, and was not used."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path

from beblid_ros.formats.pictures import SUFFIXES
from beblid_ros.formats.recording import Recording

# Words of a name, which punctuation or digits set apart.
_WORD = "(?<![a-z])({})(?![a-z])"
DEPTH_NAME = r"depth|" + _WORD.format("disp|disparity|disparities")
IMU_NAME = _WORD.format(r"imu|imus|gyro(scope)?|acc|accel(erometer)?|oxts|inertial")
POSE_NAME = r"truth|" + _WORD.format(r"poses?|traj|trajectory|gt|mocap|vicon|optitrack|leica|odom(etry)?")
_NO_DATA = (".py", ".sh", ".md", ".pdf", ".html", ".zip", ".gz", ".tgz", ".yaml", ".yml", ".rviz", ".ply")
_MOST_NAMES, _MOST_ENTRIES = 3, 100_000


def listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)


def _entries(path: Path) -> Iterator[Path]:
    """Yield one of each series of names in a folder, or what lies beside a file under its name."""
    folders = [folder for folder in (path, path / "mav0", path / "frames") if folder.is_dir()]
    entries = [entry for folder in folders for _, entry in zip(range(_MOST_ENTRIES), folder.iterdir())]
    if not folders:
        entries = [entry for entry in path.parent.iterdir() if entry != path and entry.name.startswith(path.stem)]
    seen = set()
    for entry in sorted(entries):
        series = re.sub(r"[0-9]{2,}|^[0-9]+", "#", entry.name)
        if series not in seen and not entry.name.startswith(".") and entry.suffix.lower() not in _NO_DATA:
            seen.add(series)
            yield entry


def unused_files(path: Path, recording: Recording) -> list[str]:
    """What a layout knows and leaves aside, it notes itself. These are the files that it does not know."""
    shown = {file.parent for _, file in recording.images[:1]} | {file for _, file in recording.images}
    entries = [entry for entry in _entries(path) if entry not in shown]
    said = " ".join(recording.notes)

    def named(pattern: str) -> list[Path]:
        own = len(path.stem) if path.is_file() else 0
        return [
            e for e in entries if re.search(pattern, e.name[own:].lower()) and not re.search("calib|trinsic", e.name)
        ]

    def names(found: list[Path]) -> str:
        return listed(entry.name + "/" * entry.is_dir() for entry in found)

    notes = []
    if (found := named(DEPTH_NAME)) and recording.depth_source != "depth" and "depth" not in said:
        advice = "Depth is read from 16-bit images or .npy files in depth/, named as the images in rgb/ or color/ are"
        notes += [f"what looks like depth was not used: {names(found)}. {advice}"] * (recording.settings.mode == "auto")
    if (found := named(IMU_NAME)) and not recording.find_imu:
        notes.append(f"what looks like an IMU was not used: {names(found)}. Lay it out as EuRoC's, or record a bag")
    if (found := [e for e in named(POSE_NAME) if e.suffix.lower() not in SUFFIXES]) and not recording.truth:
        given = found[0].parent if re.search(r"[0-9]{3}", found[0].stem) and found[0].suffix == ".txt" else found[0]
        notes.append(f"what looks like poses was not used: {names(found)}. Pass --truth {shlex.quote(str(given))}")
    return notes
