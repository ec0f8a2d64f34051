"""The report's section on the IMU: its biases, and what was learnt of its place and its clock."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.evaluation.replay.charts import Line, line_chart, table
from beblid_ros.evaluation.replay.course import Course
from beblid_ros.evaluation.replay.motion_report import NARROW
from beblid_ros.geometry.imu import Imu, pose_of_imu
from beblid_ros.geometry.poses import from_motion, inverse, lengths, to_motion


def _triple(values: np.ndarray) -> str:
    return ", ".join(f"{value:.1f}" for value in values.round(1) + 0)


def _comparison(stated: Imu, offset: float, mounting: np.ndarray) -> str:
    given = pose_of_imu(stated)
    before = (
        [_triple(part) for part in np.split(to_motion(given) * np.repeat([1e3, 180 / math.pi], 3), 2)]
        if given is not None
        else ["unknown"] * 2
    )
    changes = ["", ""]
    if given is not None:
        metres, radians = lengths(inverse(given) @ from_motion(mounting))
        changes = [f"{metres * 1e3:.1f}", f"{math.degrees(radians):.2f}"]
    times = [f"{seconds * 1e3:.2f}" for seconds in (stated.time_offset, offset, offset - stated.time_offset)]
    return table(
        [
            ["The IMU against the left camera", "Given", "Learnt", "Change"],
            ["Clock's offset, ms", *times],
            ["Position, mm", before[0], _triple(mounting[:3] * 1e3), changes[0]],
            ["Rotation vector, degrees", before[1], _triple(np.degrees(mounting[3:])), changes[1]],
        ]
    )


def imu_section(course: Course, stated: Imu) -> str:
    rows = course.rows[np.isfinite(course.rows["mounting"]).all(1)]
    if not len(rows):
        return ""
    seconds, given = course.seconds(rows["frame"]), pose_of_imu(stated)
    reference, since = (given, "given") if given is not None else (from_motion(rows["mounting"][-1]), "last")
    turns = np.array([to_motion(from_motion(mounting) @ inverse(reference))[3:] for mounting in rows["mounting"]])

    def chart(title: str, values: np.ndarray, names: tuple[str, ...] = ("x", "y", "z")) -> str:
        lines = [Line(name, seconds, column) for name, column in zip(names, values.T)]
        return line_chart(title, "seconds", lines, shaded=course.lost_seconds(), from_zero=False, size=NARROW)

    charts = (
        chart("Gyroscope's bias, in rad/s", rows["biases"][:, :3]),
        chart("Accelerometer's bias, in m/s²", rows["biases"][:, 3:]),
        chart("Clock's offset, in ms", 1e3 * rows["time_offset"][:, None], ("IMU minus camera",)),
        chart(f"Rotation from the {since} one, in degrees", np.degrees(turns)),
        chart(f"Position from the {since} one, in mm", 1e3 * (rows["mounting"][:, :3] - reference[:3, 3])),
    )
    return (
        "<h2>IMU</h2><p>The biases are on the IMU's axes, and its place is on the camera's. A line that has not "
        f'settled needs more motion.</p><div class="tiles three">{"".join(charts)}</div>'
        + _comparison(stated, float(rows["time_offset"][-1]), rows["mounting"][-1])
    )
