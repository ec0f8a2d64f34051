"""A run's output folder."""

from __future__ import annotations

import json
import math
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from beblid_ros.errors import FileError
from beblid_ros.evaluation.replay.frame_table import FrameTable
from beblid_ros.evaluation.replay.loops import LoopLog
from beblid_ros.evaluation.replay.report import render_report
from beblid_ros.evaluation.replay.runlog import SERIES, Result, RunLog
from beblid_ros.evaluation.replay.verdict import against_truth, verdict, without_trajectory
from beblid_ros.files import check_output, write_atomically
from beblid_ros.formats.recording import Recording
from beblid_ros.settings.places import LoopSettings
from beblid_ros.tracking.image_set import ImageSet

SUMMARY_VERSION, LEARNT_IMU = 1, "learnt-imu.yaml"
_OURS = re.compile(
    r"summary\.json|report\.html|(frames|runs|loops)\.csv|trajectory(-\d+|-corrected)?\.tum|graph\.g2o|features_bag"
    r"|run-\d{3,}|learnt-imu\.yaml"
)


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Make a folder ready. Only our own earlier results are ever removed, and only when asked."""
    earlier = sorted(path for path in folder.iterdir() if _OURS.fullmatch(path.name)) if folder.is_dir() else []
    if earlier and not overwrite:
        raise FileError(
            f"{folder} holds an earlier result ({earlier[0].name}). Choose another folder, or pass --overwrite"
        )
    check_output(folder / "summary.json", overwrite)
    for path in earlier:
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


class Results:
    """Use as a context: the summary and the report are written on the way out, however the run ends."""

    def __init__(
        self,
        folder: Path,
        recording: Recording,
        names: Sequence[str],
        settings: dict[str, Any],
        overwrite: bool,
        loops: LoopSettings | None = None,
    ) -> None:
        claim_folder(folder, overwrite)
        self._folder, self._recording, self._settings = folder, recording, settings
        self._table = FrameTable(folder / "frames.csv", SERIES)
        paths = [folder / (f"trajectory-{number}.tum" if number else "trajectory.tum") for number in range(len(names))]
        self.logs = [RunLog(name, recording, self._table, path) for name, path in zip(names, paths)]
        self.loops = LoopLog(recording, loops) if loops else None
        self.imu: dict[str, Any] | None = None
        self.summary: dict[str, Any] = {}

    def __enter__(self) -> Results:
        return self

    def look_for_loops(self, image_set: ImageSet, result: Result | None) -> None:
        """Call after the first log has the image set."""
        if self.loops and result and not result.starting:
            self.loops.add(self.logs[0].frames + self.logs[0].skipped - 1, image_set.stamp_ns, result)

    def _notes(self, ours: dict[str, Any]) -> list[str]:
        truth, notes = self._recording.truth, [finding["text"] for finding in ours["findings"]] + self._recording.notes
        if truth and ours["trajectory"] and ours["ate_m"] is None:
            notes.append("the ground truth covers fewer than 3 of the frames' stamps, so there is no trajectory error")
        if truth and not ours["trajectory"]:
            notes.append("there is a ground truth, which was not used, as there is no trajectory to compare with it")
        if truth and truth.stamps_ns is None and len(truth.poses) != (self._recording.frame_count or len(truth.poses)):
            notes.append(
                f"the ground truth has {len(truth.poses)} poses without times for {self._recording.frame_count} "
                "frames: they were paired from the first on"
            )
        paths = self.logs[0].paths()
        if paths.error and (lever_arm := paths.error.lever_arm) is not None:
            notes.append(
                f"the ground truth follows a point about {math.hypot(*lever_arm):.2f} m from the camera, such as "
                "base_link. That offset was estimated from the motion"
            )
        if truth and paths.wrong_order:
            order = "wxyz" if truth.assumed_order == "xyzw" else "xyzw"
            notes = [note for note in notes if "--truth-order" not in note]
            notes.append(
                f"the ground truth's quaternions fit the motion only in the order {order}, which was used. "
                "--truth-order sets it"
            )
        notes += self.loops.notes if self.loops else []
        return notes + list(filter(None, [against_truth(ours, self._recording.depth_source)]))

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._table.close()
        for finding in self._recording.findings:
            self.logs[0].note(finding, None)
        ours, *others = (log.summary() for log in self.logs)
        self.summary = {
            "version": SUMMARY_VERSION,
            "input": self._recording.name,
            "kind": self._recording.kind,
            "topics": self._recording.topics,
            "complete": failure is None,
            **ours,
            "loops": self.loops and self.loops.finish(self._folder),
            "imu": self.imu,
            "no_trajectory": without_trajectory(ours, self._recording) or None,
            "notes": self._notes(ours),
            "settings": self._settings,
            "compared": others,
        }
        self.summary["outcome"], self.summary["verdict"] = verdict(self.summary, self._recording.depth_source)
        write_atomically(self._folder / "summary.json", json.dumps(self.summary, indent=2) + "\n")
        write_atomically(
            self._folder / "report.html", render_report(self.summary, self.logs, self._recording.imu, self.loops)
        )
