"""The report's sections on the motion: the trajectory, its error within its claimed bounds, and the height."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.evaluation.replay.charts import LOST, Line, Links, Pin, line_chart, map_chart
from beblid_ros.evaluation.replay.runlog import RunLog
from beblid_ros.evaluation.replay.trajectory_error import errors_from_start
from beblid_ros.formats.trajectories import in_other_order

NARROW, _WIDE = (370, 220), (1100, 220)
_SIGMAS, _MOST_STRETCHES = 3, 5
_PIN_COLOURS = {"fault": LOST, "corrected": "#a66a00", "note": "#5b6675", "start": "#00795a"}


class View(NamedTuple):
    """The axis that is taken for up, and its sign. It is only a guess, unless `is_vertical`."""

    axis: int
    sign: float
    is_vertical: bool

    @staticmethod
    def of(log: RunLog, is_level: bool) -> View | None:
        """Without an IMU, up is where the top of the images mostly points, unless the path spreads that way."""
        paths, poses = log.paths(), log.course.rows["pose"]
        if not np.isfinite(poses).all((1, 2)).any():
            return None
        up = np.array([0, 0, 1.0]) if is_level else -np.nanmean(poses[:, :3, 1], 0)
        up = paths.error.truth_from_estimate[:3, :3] @ up if paths.error else up
        axis, extents = int(np.abs(up).argmax()), np.nanmax(paths.estimate, 0) - np.nanmin(paths.estimate, 0)
        if not is_level and extents[axis] > max(3 * extents.min(), extents.max() / 2):
            # A camera that looks down moves along its images.
            return View(int(extents.argmin()), 1.0, False)
        return View(axis, 1.0 if up[axis] >= 0 else -1.0, is_level)

    @property
    def plane(self) -> list[int]:
        """The axes across and up the page, as they are seen from above."""
        return [(self.axis + 1) % 3, (self.axis + 2) % 3][:: int(self.sign)]

    @property
    def axes(self) -> str:
        return "{} across and {} up the page, in metres".format(*("xyz"[axis] for axis in self.plane))

    def line(self, name: str, path: np.ndarray, is_reference: bool = False) -> Line:
        return Line(name, path[:, self.plane[0]], path[:, self.plane[1]], is_reference)


def _frames(log: RunLog, first: int, last: int) -> str:
    start, end = log.course.seconds(np.array([first, last]))
    return (
        f"Frame {first} ({start:.1f} s)" if first == last else f"Frames {first} to {last} ({start:.1f} to {end:.1f} s)"
    )


def _truth(log: RunLog) -> np.ndarray:
    """Return the true positions, with their gaps, if the estimate is aligned to them."""
    return log.course.rows["truth"][:, :3, 3] if log.paths().error else np.empty((0, 3))


def trajectory_section(summary: dict[str, Any], logs: Sequence[RunLog], view: View) -> str:
    ours, rows = logs[0], logs[0].course.rows
    path, frames = ours.paths().estimate[:, view.plane], rows["frame"]
    events = [("S", "start", int(frames[0]), f"{_frames(ours, frames[0], frames[0])}: the first pose.")]
    found = sorted((f for f in summary["findings"] if f["frame"] is not None), key=lambda finding: finding["frame"])
    for number, finding in enumerate(found, 1):
        last = finding["frame"] if finding["last_frame"] is None else finding["last_frame"]
        text = f"{_frames(ours, finding['frame'], last)}: {finding['text'].partition('. ')[0]}."
        events.append((str(number), finding["severity"], finding["frame"], text))
    pins = [
        Pin(label, path[min(int(frames.searchsorted(frame)), len(path) - 1)], _PIN_COLOURS[kind])
        for label, kind, frame, _ in events
    ]
    items = [
        f'<li><span class="pin" style="background:{pin.colour}">{pin.label}</span> {escape(event[3])}</li>'
        for pin, event in zip(pins, events)
    ]
    stretches = sorted(ours.course.lost_stretches().tolist(), key=lambda stretch: stretch[0] - stretch[1])
    items += [f"<li>{_frames(ours, *stretch)}: lost.</li>" for stretch in sorted(stretches[:_MOST_STRETCHES])]
    items += [f"<li>{len(stretches) - _MOST_STRETCHES} shorter stretches were lost too.</li>"] * (
        len(stretches) > _MOST_STRETCHES
    )
    lost = np.flatnonzero(~rows["tracking"] & np.isfinite(path).all(1))
    lines = [
        *(view.line(log.name, log.paths().estimate) for log in logs),
        view.line("ground truth", _truth(ours), True),
    ]
    steps = Links("lost", np.stack([path[np.maximum(lost - 1, 0)], path[lost]], 1), 6, LOST)
    chart = map_chart("Trajectory", view.axes, lines, steps, pins)
    return f'<h2>Where it went</h2><div class="beside">{chart}<ul>{"".join(items)}</ul></div>'


def error_section(log: RunLog, is_level: bool) -> str:
    rows, paths = log.course.rows, log.paths()
    bounds, errors = _SIGMAS * rows["sigmas"].astype(float), np.full((len(rows), 3), np.nan)
    if paths.error:
        truths = in_other_order(rows["truth"], paths.wrong_order) if paths.wrong_order else rows["truth"]
        errors = errors_from_start(rows["pose"], truths, paths.error, is_level)
    seconds, names = (
        log.course.seconds(rows["frame"]),
        ("x", "y", "z, up") if is_level else ("Right", "Down", "Forward"),
    )
    charts = "".join(
        line_chart(
            f"{name}, in metres",
            "seconds",
            [Line("error", seconds, errors[:, axis])],
            shaded=log.course.lost_seconds(),
            bound=Line(f"claimed, {_SIGMAS} sigma", seconds, bounds[:, axis]),
            size=NARROW,
        )
        for axis, name in enumerate(names)
    )
    axes = "the level world's" if is_level else "those of the first image"
    text = "There is no ground truth, so these are the bounds alone."
    if paths.error:
        text = "The truth is joined to the first pose, so an error in its own rotation there shows too."
        if (judged := np.isfinite(errors + bounds).all(1)).any():
            within = (np.abs(errors) <= bounds + 1e-9).all(1)[judged].mean()
            text = f"{within:.0%} of the positions are within the bounds that the odometry claims. {text}"
    text += f" The axes are {axes}."
    return f'<h2>Error and claimed bounds</h2><p>{text}</p><div class="tiles three">{charts}</div>' if charts else ""


def height_section(log: RunLog, view: View) -> str:
    seconds, truth = log.course.seconds(log.course.rows["frame"]), _truth(log)
    lines = [Line(log.name, seconds, view.sign * log.paths().estimate[:, view.axis])]
    lines += [Line("ground truth", seconds, view.sign * truth[:, view.axis], True)] if len(truth) else []
    title = (
        f"Along {'-' * (view.sign < 0)}{'xyz'[view.axis]} of {'the truth' if len(truth) else 'the odometry'}, in metres"
    )
    doubt = "" if view.is_vertical else "<p>Without an IMU the vertical is not known, so this axis is a guess.</p>"
    chart = line_chart(title, "seconds", lines, shaded=log.course.lost_seconds(), from_zero=False, size=_WIDE)
    return f'<h2>Height</h2>{doubt}<div class="scroll"><div style="min-width:700px">{chart}</div></div>'
