"""A RealSense's factory calibration: what `rs-enumerate-devices -c` prints, and the table that the Viewer saves."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.device import Stream, device_calibration
from beblid_ros.formats.calibration.values import (
    Calibration,
    Document,
    Size,
    as_numbers,
    number_of,
    numbers_of,
    rectified_pair,
)
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import inverse, rigid

_INTRINSICS, _USUAL_SIZE = ("fx", "fy", "ppx", "ppy"), (640, 480)
_HEADING = r'(Motion )?(In|Ex)trinsic (?:of|from) "([\w ]+)"(?: To "([\w ]+)")?(.*)'
_TOPICS = {"color": "colou?r|rgb", "infra1": "infra1?$|left", "infra2": "infra2|right"}
_RIGHT_OF = {"infra1": "infra2", "fisheye1": "fisheye2"}
# The SDK projects by OpenCV's formula under all three names, and its ROS driver publishes them as plumb_bob.
_MODELS = {"Inverse Brown Conrady": "plumb_bob", "Modified Brown Conrady": "plumb_bob"}


def is_realsense_listing(lines: list[str]) -> bool:
    return any(re.fullmatch(_HEADING, line) for line in lines)


def _name(stream: str) -> str:
    """As in the ROS driver's topics."""
    name = stream.lower().replace(" ", "").replace("infrared", "infra")
    return "infra1" if name == "infra" else name


def _blocks(lines: list[str]) -> Iterator[tuple[re.Match[str], Document]]:
    """Yield each heading with the `Name: values` below it, which may go on over several lines."""
    starts = [(number, found) for number, line in enumerate(lines) if (found := re.fullmatch(_HEADING, line))]
    for (start, heading), end in zip(starts, [number for number, _ in starts[1:]] + [len(lines)]):
        values: Document = {}
        cells: list[str] = []
        for line in lines[start + 1 : end]:
            if not re.match(r"[-+.\d]", line):
                name, _, line = line.partition(":")
                cells = values.setdefault(name.strip().lower(), [])
            cells += line.split()
        yield heading, values


def _poses(links: dict[tuple[str, str], np.ndarray], root: str) -> dict[str, np.ndarray]:
    """The listing has every pair of streams both ways, but people paste a part of it."""
    poses = {root: np.eye(4)}
    for _ in range(2):
        for (source, target), pose in links.items():
            if target in poses:
                poses.setdefault(source, poses[target] @ pose)
            elif source in poses:
                poses[target] = poses[source] @ inverse(pose)
    return poses


def _camera(values: Document, pose: np.ndarray) -> Camera:
    fx, fy, cx, cy = (number_of(values, name) for name in _INTRINSICS)
    model, size = " ".join(values.get("distortion", [])), [int(number_of(values, n)) for n in ("width", "height")]
    return Camera(
        fx, fy, cx, cy, numbers_of(values, "coeffs", 5).tolist(), _MODELS.get(model, model), (size[0], size[1]), pose
    )


def read_realsense_listing(lines: list[str]) -> Calibration:
    if sum(line.startswith("Intrinsic Parameters") for line in lines) > 1:
        raise InputError("it lists several devices. Keep the part of one")
    lenses, links = [], {}
    for heading, values in _blocks(lines):
        if heading[2] == "Ex" and "rotation matrix" in values:
            rotation = as_numbers(values["rotation matrix"], f"{heading[0]} Rotation Matrix", 9).reshape(3, 3)
            links[_name(heading[3]), _name(heading[4] or "")] = rigid(
                rotation, numbers_of(values, "translation vector", 3)
            )
        elif heading[2] == "In" and not heading[1] and values.keys() & set(_INTRINSICS):
            lenses.append((_name(heading[3]), heading, values))
    names = [name for name, _, _ in lenses]
    poses = _poses(links, next((name for name in (*_RIGHT_OF, *names) if name in names), ""))
    cameras: dict[str, dict[Size, Camera]] = defaultdict(dict)
    # Infrared as Y16 is not rectified, and only for calibrating.
    for name, heading, values in sorted(lenses, key=lambda lens: "{Y16}" in lens[1][5]):
        try:
            camera = _camera(values, poses.get(name, np.eye(4)))
        except InputError as error:
            raise InputError(f"{heading[0]}: {error}") from error
        assert camera.size
        cameras[name].setdefault(camera.size, camera)

    def stream(name: str) -> Stream:
        rights = cameras.get(_RIGHT_OF.get(name, ""), {})
        modes = {
            size: Calibration((left, rights[size]) if size in rights else (left,))
            for size, left in cameras[name].items()
        }
        return Stream.of(_TOPICS.get(name, name), modes, _USUAL_SIZE)

    is_placed = all(name in poses for name in names)
    return device_calibration(
        {name: stream(name) for name in sorted(cameras, key=lambda name: name == "depth")},
        poses.get("gyro") if is_placed else None,
    )


def read_realsense_table(document: Document) -> Calibration:
    """The table has the rectified infrared pair, whose left view is also the depth's, and nothing of the colour."""
    baseline, pairs = abs(number_of(document, "baseline")) / 1000, {}
    for mode in sorted({name.rpartition(".")[0] for name in map(str, document) if name.startswith("rectified.")}):
        fx, fy, cx, cy, width, height = (number_of(document, f"{mode}.{n}") for n in (*_INTRINSICS, "width", "height"))
        if fx and width and height:
            size = int(width), int(height)
            pairs[size] = rectified_pair(Camera(fx, fy, cx, cy, size=size), baseline)
    doubt = "the RealSense's table is for its infrared images. For colour, save what `rs-enumerate-devices -c` prints"
    return device_calibration(
        {
            name: Stream.of(
                _TOPICS.get(name, name), {s: Calibration(p[part], notes=notes) for s, p in pairs.items()}, _USUAL_SIZE
            )
            for name, part, notes in (
                ("infra1", slice(2), ()),
                ("infra2", slice(-1, None), ()),
                ("depth", slice(1), ()),
                ("color", slice(1), (doubt,)),
            )
        }
    )
