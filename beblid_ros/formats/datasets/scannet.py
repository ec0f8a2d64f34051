"""A ScanNet scene: the folders that its exporter writes, or the .sens file that it is downloaded as."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from beblid_ros.errors import FileError, InputError
from beblid_ros.features.gray import check_size
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.datasets.layout import calibrate, cameras_in, first_file, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import beside, first_size, listed_recording, timed_by_name
from beblid_ros.formats.datasets.pose_files import with_gaps
from beblid_ros.formats.messages.camera_info import camera_of_matrix
from beblid_ros.formats.pictures import decode_picture, list_pictures
from beblid_ros.formats.recording import Pending, Recording, chosen_depth_source, decoded
from beblid_ros.geometry.camera import Camera, rescaled
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.image_set import ImageSet

# The iPad's colour and the depth sensor's. Some scenes have colour of the second size too.
_SENSOR_SIZES = ((1296, 968), (640, 480))
# After the sensor's name: four 4x4 matrices, two compressions, two sizes, depth units a metre, and the count of frames.
_HEADER = struct.Struct("<64f2i4IfQ")
# A pose, the times of colour and depth, and their lengths.
_FRAME = struct.Struct("<16f4Q")
_SENS_VERSION, _PICTURE_CODECS, _RAW_DEPTH, _ZLIB_DEPTH = 4, (1, 2), 0, 1


def _for_size(camera: Camera, size: tuple[int, int] | None) -> Camera:
    """The exporter can resize the images, and leaves the calibration as it was."""
    native = next((s for s in _SENSOR_SIZES if np.allclose((2 * camera.cx, 2 * camera.cy), s, rtol=0.04)), None)
    return rescaled(camera, size[0] / native[0], size[1] / native[1], size) if size and native else camera


def open_scannet(path: Path, settings: InputSettings) -> Recording | None:
    root = next((root for root in (path, path / "frames") if (root / "color").is_dir()), None)
    if root is None:
        return None
    names = "intrinsic/intrinsic_{}.txt", "intrinsics_{}.txt", "intrinsic_{}.txt"
    colour_file, depth_file = (
        first_file(*(folder / name.format(kind) for folder in (root, path) for name in names))
        for kind in ("color", "depth")
    )
    if not (colour_file or depth_file or any(root.glob("pose/*.txt"))):
        return None
    images = timed_by_name(list_pictures(root / "color"), settings)
    depth = beside(images, list_pictures(root / "depth"), settings)
    recording = listed_recording(path, "ScanNet", settings, images, depth=depth)

    def find() -> Cameras:
        # Colour and depth are of one view, so the depth's calibration serves for both.
        found, stated = usual_cameras(path, settings), cameras_in([colour_file or depth_file], settings)
        if found.cameras or not stated.cameras:
            return found
        return Cameras((_for_size(stated.cameras[0], first_size(images)),))

    calibrate(recording, settings, find)
    set_truth(recording, settings, root / "pose" if any(root.glob("pose/*.txt")) else None, np.eye(4))
    return recording


class _Frame(NamedTuple):
    pose: np.ndarray
    offset: int
    colour_bytes: int
    depth_bytes: int


def _index(file: BinaryIO, count: int, file_bytes: int) -> list[_Frame]:
    """List the frames that are whole."""
    frames: list[_Frame] = []
    while len(frames) < count and len(head := file.read(_FRAME.size)) == _FRAME.size:
        *pose, _, _, colour_bytes, depth_bytes = _FRAME.unpack(head)
        if file.tell() + colour_bytes + depth_bytes > file_bytes:
            break
        frames.append(_Frame(np.reshape(pose, (4, 4)), file.tell(), colour_bytes, depth_bytes))
        file.seek(colour_bytes + depth_bytes, 1)
    return frames


def _unpack_depth(data: bytes, codec: int, width: int, height: int) -> np.ndarray:
    check_size(width, height)
    try:
        pixels = zlib.decompressobj().decompress(data, 2 * width * height) if codec == _ZLIB_DEPTH else data
        return np.frombuffer(pixels, "<u2").reshape(height, width)
    except (zlib.error, ValueError) as error:
        raise InputError(f"the depth is not {width}x{height} values, plain or packed with zlib") from error


def open_sens(path: Path, settings: InputSettings) -> Recording:
    with open(path, "rb") as file:
        try:
            version, name_bytes = struct.unpack("<IQ", file.read(12))
            file.seek(min(name_bytes, 1 << 20), 1)
            *matrices, colour_codec, depth_codec, width, height, depth_width, depth_height, units, count = (
                _HEADER.unpack(file.read(_HEADER.size))
            )
        except struct.error as error:
            raise FileError(f"{path} is cut short in its header") from error
        if version != _SENS_VERSION or colour_codec not in _PICTURE_CODECS or not 0 < units < 1e6:
            raise FileError(f"{path} is not a .sens file of version {_SENS_VERSION} with JPEG or PNG colour")
        frames = _index(file, count, path.stat().st_size)
    role = chosen_depth_source(settings, False, depth_codec in (_RAW_DEPTH, _ZLIB_DEPTH))
    # Its own times are often all zero.
    stamps = [round(number * 1e9 / settings.fps) for number in range(len(frames))]

    def image_sets() -> Iterator[ImageSet]:
        with open(path, "rb") as file:
            for stamp, frame in zip(stamps, frames):
                file.seek(frame.offset)
                colour = Pending(stamp, stamp, partial(decode_picture, file.read(frame.colour_bytes)))
                unpack = partial(_unpack_depth, file.read(frame.depth_bytes), depth_codec, depth_width, depth_height)
                yield decoded(colour, Pending(stamp, stamp, unpack) if role else None, role)

    recording = Recording(str(path), "ScanNet", image_sets, len(frames), role, depth_scale=1 / units)
    if len(frames) < count:
        recording.notes.append(f"{path.name} is cut short: {len(frames)} of its {count} frames are there")
    if depth_codec not in (_RAW_DEPTH, _ZLIB_DEPTH):
        recording.notes.append("the depth was not used, as it is packed with Occipital's own codec")
    matrix = np.reshape(matrices[:16], (4, 4))
    calibrate(recording, settings, lambda: Cameras((camera_of_matrix(matrix, size=(width, height)),)))
    set_truth(recording, settings, None, None)
    if frames and not recording.truth:
        recording.truth = with_gaps(stamps, np.array([frame.pose for frame in frames]), path.name)
    return recording
