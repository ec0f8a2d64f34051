"""An OAK's EEPROM as DepthAI saves it in JSON."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial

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
    section_of,
)
from beblid_ros.formats.messages.camera_info import camera_of_matrix
from beblid_ros.geometry.camera import Camera, pose_of_camera
from beblid_ros.geometry.poses import rigid

_MODELS = {0: "plumb_bob", 1: "equidistant"}
_COLOUR_SOCKET, _CENTIMETRES = 0, 0.01
# Width over height. Beyond these, a frame holds two views.
_NARROWEST, _WIDEST = 0.95, 2.2


def _sensors(document: Document) -> dict[int, Document]:
    entries = document["cameraData"]
    if not isinstance(entries, list) or not all(
        isinstance(entry, list) and len(entry) == 2 and isinstance(entry[1], dict) for entry in entries
    ):
        raise InputError("'cameraData' must list each camera's socket and its values")
    return {int(as_numbers(socket, "a camera's socket", 1)[0]): values for socket, values in entries}


def _pose(sensors: dict[int, Document], socket: int) -> np.ndarray:
    """Each sensor states the way into the next one's frame, and the last one is the device's."""
    pose = np.eye(4)
    for _ in sensors:
        link = section_of(sensors[socket], "extrinsics")
        if (socket := int(number_of(link, "toCameraSocket"))) not in sensors:
            return pose
        shift = np.array([number_of(section_of(link, "translation"), axis) for axis in "xyz"]) * _CENTIMETRES
        pose = rigid(numbers_of(link, "rotationMatrix", 9).reshape(3, 3), shift) @ pose
    raise InputError("its cameras' 'toCameraSocket' form a ring")


def _camera(sensors: dict[int, Document], socket: int) -> Camera:
    values = sensors[socket]
    if (kind := int(number_of(values, "cameraType", 0))) not in _MODELS:
        raise InputError(f"'cameraType' {kind} is not 0 (perspective) or 1 (fisheye)")
    terms = numbers_of(values, "distortionCoeff").tolist()[: 4 if kind else None]
    size = int(number_of(values, "width")), int(number_of(values, "height"))
    matrix = numbers_of(values, "intrinsicMatrix", 9).reshape(3, 3)
    return camera_of_matrix(matrix, terms, _MODELS[kind], size, _pose(sensors, socket))


def _resized(camera: Camera, size: Size) -> Camera:
    """As DepthAI does: scale until the image is covered, and crop around the centre."""
    assert camera.size
    scale = max(size[0] / camera.size[0], size[1] / camera.size[1])
    cx, cy = scale * np.array([camera.cx, camera.cy]) - (scale * np.array(camera.size) - size) / 2
    return dataclasses.replace(camera, fx=camera.fx * scale, fy=camera.fy * scale, cx=cx, cy=cy, size=size)


def _at(raw: Sequence[Camera], rectified: Sequence[Camera], size: Size) -> Calibration | None:
    if not size[1] or not _NARROWEST < size[0] / size[1] < _WIDEST:
        return None
    assert raw[0].size
    notes: tuple[str, ...] = ()
    if size[0] / size[1] < 0.99 * raw[0].size[0] / raw[0].size[1]:
        text = "the calibration is for {}x{}, and these {}x{} images were taken for its middle, at full height"
        notes = (text.format(*raw[0].size, *size),)
    raw, rectified = ([_resized(camera, size) for camera in side] for side in (raw, rectified))
    return Calibration(tuple(raw), tuple(rectified), notes=notes)


def _undistorted(camera: Camera, pose: np.ndarray) -> Camera:
    return dataclasses.replace(camera, distortion=(), model="plumb_bob", pose=pose)


def read_depthai(document: Document) -> Calibration:
    sensors = _sensors(document)
    cameras = {n: _camera(sensors, n) for n in sensors if numbers_of(sensors[n], "intrinsicMatrix").any()}
    stereo, streams = (
        section_of(document, "stereoRectificationData") if "stereoRectificationData" in document else {},
        {},
    )

    def add(name: str, topics: str, raw: Sequence[Camera], rectified: Sequence[Camera]) -> None:
        assert raw[0].size
        streams[name] = Stream(topics, (raw[0].size,), partial(_at, raw, rectified))

    sockets = [int(number_of(stereo, f"{side}CameraSocket", -1)) for side in ("left", "right")]
    if not any(socket >= 0 for socket in sockets):
        sockets = [1, 2]
    if all(socket in cameras for socket in sockets):
        raw = [cameras.pop(socket) for socket in sockets]
        turns = [numbers_of(stereo, f"rectifiedRotation{side}", default=()) for side in ("Left", "Right")]
        # Both rectified views get the right camera's matrix.
        rectified = [
            _undistorted(raw[1], pose_of_camera(camera) @ rigid(turn.reshape(3, 3).T, np.zeros(3)))
            for camera, turn in zip(raw, turns)
            if all(len(turn) == 9 and turn.any() for turn in turns)
        ]
        add("left", "left", raw, rectified)
        add("right", "right", raw[1:], rectified[1:])
    for socket, camera in sorted(cameras.items()):
        name = "rgb" if socket == _COLOUR_SOCKET else f"cam_{chr(ord('a') + socket % 26)}"
        add(name, "rgb|colou?r" if name == "rgb" else name, [camera], [_undistorted(camera, pose_of_camera(camera))])
    return device_calibration(streams)
