"""report.html: one page, with nothing to fetch."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from beblid_ros.evaluation.replay.charts import Bar, Line, Links, bar_chart, line_chart, map_chart, table
from beblid_ros.evaluation.replay.imu_report import imu_section
from beblid_ros.evaluation.replay.loops import LoopLog
from beblid_ros.evaluation.replay.motion_report import View, error_section, height_section, trajectory_section
from beblid_ros.evaluation.replay.runlog import RunLog
from beblid_ros.evaluation.replay.verdict import comparisons, remarks
from beblid_ros.geometry.imu import Imu

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1120px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin-top: 1.8em }
.scroll { overflow-x: auto } table { border-collapse: collapse; width: 100%; margin-top: 1em }
th, td { padding: .35em .7em; text-align: right; border-bottom: 1px solid #d8dee6 }
th:first-child, td:first-child { text-align: left }
.tiles { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); gap: 1.2em }
figure { margin: 0 } figcaption { font-weight: 600 } img, svg { width: 100% }
svg text { font-size: 11px; fill: #556 } .grid { stroke: #e3e8ee }
.tiles.three { grid-template-columns: repeat(auto-fill, minmax(min(340px, 100%), 1fr)) }
.line { fill: none; stroke-width: 1.6; stroke-linejoin: round; stroke-linecap: round }
.beside { display: flex; flex-wrap: wrap; gap: 1.2em } .beside figure { flex: 2 1 480px; max-width: 760px }
.beside ul { flex: 1 1 260px; list-style: none; padding: 0; margin: 0 } .beside li { margin-bottom: .7em }
.pin { display: inline-block; width: 1.5em; border-radius: 1em; text-align: center; color: #fff; font-weight: 600 }
svg text.pin { fill: #fff; font-size: 12px } p, li { overflow-wrap: anywhere }
.links { stroke-linecap: round }
.legend span { display: inline-block; margin-right: 1em; font-size: .85em }
.legend i { display: inline-block; width: 1em; height: .3em; margin: .2em .3em }
.verdict { padding: .3em 1em; border-left: 5px solid } .verdict p { margin: .5em 0 } .verdict b { font-size: 1.15em }
.worked { background: #e9f6f1; border-color: #009e73 } .flawed { background: #fdf5e2; border-color: #e69f00 }
.failed { background: #fdece3; border-color: #d55e00 }
.note { padding: .4em 1em; background: #f2f5f8; border-left: 5px solid #aab4c0 }
"""
# Heading, key in a summary, format.
_COLUMNS = (
    ("Frames", "frames", "d"),
    ("Features", "features_mean", ".0f"),
    ("Matches", "matches_mean", ".0f"),
    ("Inliers", "inliers_mean", ".0f"),
    ("Track length", "track_length_mean", ".2f"),
    ("Coverage", "coverage_mean", ".0%"),
    ("ms/frame", "total", ".2f"),
    ("Lost", "frames_lost", "d"),
    ("ATE m", "ate_m", ".4f"),
    ("RPE m", "rpe_m", ".4f"),
    ("RPE deg", "rpe_degrees", ".3f"),
)
HEADINGS = [heading for heading, _, _ in _COLUMNS]
_CHARTS = (
    ("features", "Features"),
    ("matches", "Matches to the previous frame"),
    ("inliers", "Inliers"),
    ("with_depth", "Features with a depth"),
    ("track_age", "Mean track age, in frames"),
    ("coverage", "Share of the image covered"),
    ("total_ms", "Time per frame, in ms"),
)


def summary_cells(summary: dict[str, Any]) -> list[str]:
    values = {**summary, **summary["median_ms"]}
    return ["-" if values[key] is None else format(values[key], style) for _, key, style in _COLUMNS]


def _loops(log: LoopLog | None, ours: RunLog, view: View | None) -> str:
    if log is None or not (log.loops or log.frames):
        return ""
    charts = ""
    if log.frames and view:
        lines = [
            view.line("corrected", log.paths.estimate),
            view.line("ground truth", ours.paths().truth if log.paths.error else log.paths.truth, is_reference=True),
        ]
        charts = map_chart("Corrected trajectory", view.axes, lines, Links("loops", log.links()[:, :, view.plane]))
    if log.loops:
        pairs = np.array([(loop.frame, loop.train_frame) for loop in log.loops], float)
        span, dots = np.array([0, pairs.max()]), Links("loops", np.stack([pairs, pairs], 1), width=4)
        charts += line_chart("The earlier frame that a frame shows", "frame", [Line("itself", span, span)], links=dots)
    return f'<h2>Loops</h2><div class="tiles">{charts}</div>'


def _charts(logs: Sequence[RunLog]) -> str:
    def over_run(label: str, log: RunLog, series: str) -> Line:
        return Line(label, np.arange(log.frames + log.skipped), log.series(series))

    lost = logs[0].course.lost_stretches() + (-0.5, 0.5)
    charts = [
        line_chart(
            title, "frame", [over_run(log.name, log, series) for log in logs], clip=series == "total_ms", shaded=lost
        )
        for series, title in _CHARTS
        if series != "with_depth" or np.nansum(logs[0].series(series))
    ]
    lengths = [(log.name, log.track_lengths()) for log in logs]
    survival = [
        Line(name, np.arange(len(counts)) + 1.0, counts / max(counts.max(initial=0), 1)) for name, counts in lengths
    ]
    charts.append(line_chart("Share of tracks that reach a length", "frames", survival))
    return "".join(charts)


def _stage_times(logs: Sequence[RunLog]) -> str:
    """All front ends share one scale."""
    tables = [
        [Bar(stage, *np.nanpercentile(log.series(f"{stage}_ms"), (50, 95))) for stage in log.stages()] for log in logs
    ]
    longest = max((bar.median for bars in tables for bar in bars), default=0.0)
    charts = "".join(bar_chart(log.name, bars, longest) for log, bars in zip(logs, tables) if bars)
    legend = "<p>Bars are medians in ms. One frame in twenty takes longer than the thin line.</p>"
    return f'<h2>Time per stage</h2>{legend}<div class="tiles">{charts}</div>' if charts else ""


def render_report(summary: dict[str, Any], logs: Sequence[RunLog], imu: Imu | None, loops: LoopLog | None) -> str:
    summaries = [summary, *summary["compared"]]
    opening, *reasons = map(escape, summary["verdict"])
    pictures = "".join(
        f'<figure><img alt="frame {number}" src="data:image/jpeg;base64,{base64.b64encode(picture).decode()}">'
        f"<figcaption>Frame {number}: {-inliers} inliers</figcaption></figure>"
        for inliers, number, picture in sorted(logs[0].worst, reverse=True)
    )
    facts = {"input": summary["kind"], **summary["topics"], **summary["settings"]}
    view = View.of(logs[0], imu is not None)
    sections = [
        f"<h1>{escape(summary['input'])}</h1>",
        f'<div class="verdict {summary["outcome"]}"><p><b>{opening}</b></p>',
        *(f"<p>{sentence}</p>" for sentence in [*reasons, *map(escape, comparisons(summaries))]),
        "</div>",
        trajectory_section(summary, logs, view) if view else "",
        *(f'<p class="note">{escape(note)}</p>' for note in remarks(summary)),
        table([["Front end", *HEADINGS], *([s["front_end"], *summary_cells(s)] for s in summaries)]),
        "<p>Counts are means per frame, and times are medians. ATE is the RMSE after rigid alignment, "
        "and RPE from frame to frame.</p>",
        error_section(logs[0], imu is not None) + height_section(logs[0], view) if view else "",
        imu_section(logs[0].course, imu) if imu else "",
        _loops(loops, logs[0], view),
        f'<h2>Tracking</h2><div class="tiles">{_charts(logs)}</div>',
        _stage_times(logs),
        f'<h2>Worst frames of {escape(logs[0].name)}</h2><div class="tiles">{pictures}</div>' if pictures else "",
        "<h2>Settings</h2><p>" + ", ".join(escape(f"{name}: {value}") for name, value in facts.items()) + "</p>",
    ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<link rel="icon" href="data:,"><title>{escape(summary["input"])}</title><style>{_STYLE}</style>'
        f"<body>{''.join(sections)}</body></html>\n"
    )
