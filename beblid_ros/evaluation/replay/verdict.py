"""A run in a few plain sentences: whether it worked, what went wrong from which frame, and what to change."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from beblid_ros.formats.recording import Recording
from beblid_ros.tracking.findings import Certainty, Severity

# A trajectory that is off by this factor in size, or by this share of its length, is not just inexact.
_WRONG_SCALE, _WRONG_PATH = 1.25, 0.1
# Off by this factor or share, and by this many metres, it is worse than a sound rig gives.
_POOR_SCALE, _POOR_PATH, _POOR_METRES = 1.05, 0.02, 0.03
# Over a shorter way, in metres, a comparison with the truth shows noise.
_SHORTEST_PATH = 0.1
_FEW_FEATURES, _FEW_DEPTHS = 50, 30


class Verdict(NamedTuple):
    """`outcome` is `worked`, `flawed` or `failed`."""

    outcome: str
    sentences: list[str]


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def against_truth(summary: dict[str, Any], depth_source: str) -> str:
    """Say what is grossly wrong with a trajectory that was tracked, or nothing."""
    scale, lost = summary["scale"], summary["frames_lost"] or 0
    if scale is None or summary["length_m"] < _SHORTEST_PATH or lost > 0.1 * summary["frames"]:
        return ""
    if not 1 / _WRONG_SCALE < scale < _WRONG_SCALE:
        setting = "depth_scale, or float_depth_scale," if depth_source == "depth" else "baseline"
        advice = f"If a length is in the wrong unit, divide {setting} by that. If not, check calibration and sync_ms"
        advice = advice if depth_source or not summary.get("frames_starting") else "Check the accelerometer's scale"
        advice = advice if scale > 1e-4 else "It stands still: do the images change?"
        seen = f"the trajectory is {scale:.3g} times the size of the ground truth"
        explained = any(finding["severity"] == Severity.FAULT for finding in summary["findings"])
        return seen if explained else f"{seen}. {advice}"
    if summary["ate_m"] > _WRONG_PATH * summary["length_m"]:
        return "the trajectory does not follow the ground truth. Check the calibration, and the truth's clock and frame"
    return ""


def _inexact(summary: dict[str, Any]) -> str:
    """Say in what a trajectory is further from the truth than it should be, or nothing."""
    if summary["ate_m"] is None or summary["ate_m"] < _POOR_METRES:
        return ""
    if not 1 / _POOR_SCALE < summary["scale"] < _POOR_SCALE:
        return f"it is {summary['scale']:.3g} times the size of the ground truth. Check the calibration"
    is_off = summary["ate_m"] > _POOR_PATH * summary["length_m"]
    return "the ground truth disagrees. Check the calibration, and the truth's clock and frame" * is_off


def _trouble(summary: dict[str, Any]) -> tuple[int, str]:
    """Return how many frames gave no result, and a clause about them."""
    total, parts = summary["frames"] + summary["frames_skipped"], []
    lost = summary["frames_unmatched"] if summary["frames_lost"] is None else summary["frames_lost"]
    if lost:
        what = "had almost no matches" if summary["frames_lost"] is None else "were lost by the odometry"
        parts.append(f"{lost} of {total} frames {what}, the first at frame {summary['first_lost']}")
    if skipped := summary["frames_skipped"]:
        parts.append(f"{skipped} of {total} frames were skipped, the first at frame {summary['first_skipped']}")
    return lost + skipped, ", and ".join(parts)


def _likely_cause(summary: dict[str, Any]) -> str:
    """For trouble that the rig check does not explain."""
    if summary["problems"]:
        problem = max(summary["problems"], key=summary["problems"].get)
        return f"the most frequent problem, on {summary['problems'][problem]} frames, is: {problem}"
    if (summary["features_mean"] or 0) < _FEW_FEATURES:
        return "there are few features. Check the lens, the exposure and mask, and try equalize"
    if summary["frames_lost"] is not None and (summary["with_depth_mean"] or 0) < _FEW_DEPTHS:
        return "few features have a depth. Check the right or depth images, and their range"
    return "look at the worst frames for blur, a blank view or a jump. More frames a second, or max_features, may help"


def _about_loops(loops: dict[str, Any], frames: int) -> list[str]:
    sentences = [
        f"{loops['frames_with_loops']} of the {loops['searches']} frames that were searched close a loop, "
        f"among {loops['places']} places"
    ]
    if loops["trajectory"]:
        error = "" if loops["ate_m"] is None else f", and is within {loops['ate_m']:.3g} m (RMS) of the truth"
        sentences.append(f"the corrected trajectory joins {loops['frames_joined']} of {frames} frames{error}")
    return sentences


def without_trajectory(summary: dict[str, Any], recording: Recording) -> str:
    """Say why a run that had frames has no trajectory, or nothing."""
    if summary["trajectory"] or not summary["frames"] or summary["frames_starting"]:
        return ""
    causes = []
    if not recording.cameras:
        causes.append("there is no calibration (--calibration FILE)")
    if not recording.has_odometry:
        seen = "mode is mono" if recording.settings.mode == "mono" else "no right images or depth were found"
        remedy = "Pass --imu" if recording.find_imu else "It needs a second camera, depth or an IMU"
        causes.append(f"{seen}, and one camera alone gives no scale. {remedy}")
    return f"there is no trajectory, as {', and '.join(causes) or 'the odometry gave no pose'}"


def verdict(summary: dict[str, Any], depth_source: str) -> Verdict:
    findings = sorted(summary["findings"], key=lambda finding: finding["severity"] != Severity.FAULT)
    findings = [finding for finding in findings if finding["severity"] != Severity.NOTE]
    faults = [finding for finding in findings if finding["severity"] == Severity.FAULT]
    (bad, trouble), wrong = _trouble(summary), against_truth(summary, depth_source)
    total = summary["frames"] + summary["frames_skipped"]
    starting = summary.get("frames_starting", 0)
    if starting and not summary["trajectory"]:
        outcome, opening = "failed", "It did not work: the IMU and the camera never gave a pose"
        findings += [finding for finding in summary["findings"] if finding["cause"] == "scale"]
    elif 2 * bad >= total:
        outcome, opening = "failed", f"It did not work: {trouble or 'there were no frames'}"
    elif wrong:
        outcome, opening = "failed", f"It did not work: {wrong}"
    elif faults:
        outcome, opening = "flawed", f"It ran, but do not trust the result{': ' + trouble if trouble else ''}"
    elif trouble:
        outcome, opening = "flawed", f"It worked in part: {trouble}"
    elif inexact := _inexact(summary):
        outcome, opening = "flawed", f"It ran, but do not trust the result: {inexact}"
    else:
        tracked = f"all {total - starting} frames were tracked"
        tracked += f", after {starting} in which the IMU started" if starting else ""
        outcome, opening = "worked", f"It worked{', after a correction' if findings else ''}: {tracked}"
    sentences = [opening]
    if summary["ate_m"] is not None and outcome != "failed":
        sentences.append(
            f"the trajectory is within {summary['ate_m']:.3g} m (RMS) of the truth over {summary['length_m']:.3g} m"
        )
    if summary.get("no_trajectory"):
        sentences.append(summary["no_trajectory"])
    if summary.get("loops"):
        sentences += _about_loops(summary["loops"], summary["frames"])
    for finding in findings:
        until = f" to {finding['last_frame']}" if finding["last_frame"] != summary["last_frame"] else ""
        since = "" if finding["frame"] is None else f"from frame {finding['frame']}{until}: "
        doubt = "" if finding["certainty"] == Certainty.CERTAIN else f"{finding['certainty']}: "
        sentences.append(since + doubt + finding["text"])
    # A correction restarts the tracks, which may cost its frame.
    explained = faults or (bad == 1 and any(finding["frame"] == summary["first_lost"] for finding in findings))
    if trouble and not explained:
        sentences.append(_likely_cause(summary))
    if not summary["complete"]:
        sentences.append("the run was interrupted, and this is what it had")
    return Verdict(outcome, [_sentence(text) for text in sentences])


def remarks(summary: dict[str, Any], most_problems: int | None = None) -> list[str]:
    """Return the notes and problems that the verdict does not hold already."""
    said = " ".join(summary["verdict"]).lower()
    problems = [f"{count} x {problem}" for problem, count in summary["problems"].items()]
    return [note for note in summary["notes"] if note.lower() not in said] + problems[:most_problems]


def comparisons(summaries: Sequence[dict[str, Any]]) -> list[str]:
    """Compare the first front end with each of the others."""
    sentences, ours = [], {**summaries[0], **summaries[0]["median_ms"]}
    for other in ({**summary, **summary["median_ms"]} for summary in summaries[1:]):
        claims = [
            f"{ours[key] / other[key]:.2f} times the {what}"
            for key, what in (("inliers_mean", "inliers"), ("total", "time"), ("ate_m", "trajectory error"))
            if ours[key] is not None and other[key]
        ]
        if claims:
            sentences.append(f"Against {other['front_end']}, {ours['front_end']} has {', '.join(claims)}.")
    return sentences
