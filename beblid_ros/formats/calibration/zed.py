"""Stereolabs' factory file, SN<serial>.conf. It describes the raw views, as a ZED gives them without its SDK."""

from __future__ import annotations

import re

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.device import Stream, device_calibration
from beblid_ros.formats.calibration.values import Calibration, Document, Size, number_of, refuse_unread
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import inverse, rigid

_SIZES = {
    "2k": (2208, 1242),
    "fhd1200": (1920, 1200),
    "fhd": (1920, 1080),
    "hd": (1280, 720),
    "svga": (960, 600),
    "vga": (672, 376),
}
_INTRINSICS = ("fx", "fy", "cx", "cy")
_RATIONAL, _FISHEYE = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"), ("k1", "k2", "k3", "k4")


def is_zed(lines: list[str]) -> bool:
    return any(re.fullmatch(r"(?i)\[ ?(left|right)_cam_\w+ ?\]", line) for line in lines)


def _sections(lines: list[str]) -> dict[str, Document]:
    """The SDK ignores case, and under some locales it has written decimal commas."""
    sections: dict[str, Document] = {"": {}}
    title = ""
    for line in map(str.lower, lines):
        if line.startswith("["):
            sections.setdefault(title := line.strip("[] "), {})
        elif found := re.fullmatch(r"(\w+) ?[=:] ?(.*?) ?(;.*)?", line):
            value = found[2].strip("\"'").replace(",", ".")
            if sections[title].setdefault(found[1], value) != value:
                raise InputError(f"[{title.upper()}] gives '{found[1]}' twice")
        elif title:
            raise InputError(f"'{line[:40]}' in [{title.upper()}] is not NAME=VALUE")
    return sections


def _camera(sections: dict[str, Document], side: str, mode: str, pose: np.ndarray) -> Camera:
    title = f"{side}_cam_{mode}"
    try:
        lens = sections.get(title, {})
        refuse_unread({n: number_of(lens, n) for n in lens}, _INTRINSICS + _RATIONAL, "a ZED's lens")
        fx, fy, cx, cy = (number_of(lens, name) for name in _INTRINSICS)
        # The SDK prefers this section's rational model. A ZED Mini has four radial terms, of a fisheye.
        terms = sections.get(f"{side}_disto") or lens
        is_fisheye = "k4" in terms and not any(number_of(terms, name, 0) for name in ("p1", "p2", "k5", "k6"))
        names, model = (_FISHEYE, "equidistant") if is_fisheye else (_RATIONAL, "plumb_bob")
        distortion = [number_of(terms, name, None if name in ("k1", "k2") else 0) for name in names]
        return Camera(fx, fy, cx, cy, distortion, model, _SIZES[mode], pose)
    except InputError as error:
        raise InputError(f"[{title.upper()}]: {error}") from error


def _left_from_right(stereo: Document, mode: str) -> np.ndarray:
    """RX, CV and RZ are a rotation vector, and the lengths are millimetres. Both take left to right."""

    def value(name: str) -> float:
        return number_of(stereo, f"{name}_{mode}" if f"{name}_{mode}" in stereo else name, 0)

    if "baseline" not in stereo:
        raise InputError("it lacks 'Baseline' in [STEREO]")
    turn = np.array([value("rx"), value("cv"), value("rz")])
    return inverse(rigid(cv2.Rodrigues(turn)[0], np.array([-value("baseline"), value("ty"), value("tz")]) / 1000))


def read_zed(lines: list[str]) -> Calibration:
    sections, pairs = _sections(lines), dict[Size, tuple[Camera, Camera]]()
    for mode, size in _SIZES.items():
        if sections.keys() & {f"left_cam_{mode}", f"right_cam_{mode}"}:
            pose = _left_from_right(sections.get("stereo", {}), mode)
            pairs[size] = _camera(sections, "left", mode, np.eye(4)), _camera(sections, "right", mode, pose)
    both = {size: Calibration(pair) for size, pair in pairs.items()}
    right = {size: Calibration(pair[1:]) for size, pair in pairs.items()}
    usual = _SIZES["hd"]
    return device_calibration({"left": Stream.of("left|rgb", both, usual), "right": Stream.of("right", right, usual)})
