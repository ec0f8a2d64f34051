"""A folder of images, which may hold both views of a pair, or colour and depth, under names that say so."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

from beblid_ros.formats.datasets.layout import calibrate, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import beside, listed_recording, timed_by_name
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.settings.inputs import InputSettings

_RIGHT, _DEPTH = r"right|(\b|_)r(\b|_|#)", r"depth|(\b|_)d(\b|_|#)"


def _series(files: list[Path]) -> dict[str, list[Path]]:
    """Group files by their names without the numbers. Names that form no long series are all one."""
    series = defaultdict(list)
    for file in files:
        series[re.sub(r"[0-9]+(\.[0-9]+)?", "#", file.stem.lower())].append(file)
    longest = max(map(len, series.values()))
    long = {name: members for name, members in series.items() if len(members) > max(longest // 2, 1)}
    return long if len(long) > 1 and sum(map(len, long.values())) > 0.9 * len(files) else {"": files}


def open_pictures(path: Path, settings: InputSettings) -> Recording | None:
    if not (files := list_pictures(path)):
        return None
    series = _series(files)
    right, depth = (next((name for name in series if re.search(kind, name)), None) for kind in (_RIGHT, _DEPTH))
    firsts = [name for name in series if name not in (right, depth)]
    if len(firsts) == 1:
        images = timed_by_name(series[firsts[0]], settings)
        seconds = (beside(images, series[name], settings) if name else () for name in (right, depth))
        recording = listed_recording(path, "images", settings, images, next(seconds), next(seconds))
    else:
        recording = listed_recording(path, "images", settings, timed_by_name(files, settings))
        recording.notes.append(
            f"the folder mixes {len(series)} kinds of name ({', '.join(list(series)[:4])}), and all were played in "
            "the order of their names. Give each camera a folder of its own"
        )
    calibrate(recording, settings, lambda: usual_cameras(path, settings))
    set_truth(recording, settings, None, None)
    return recording
