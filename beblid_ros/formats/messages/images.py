"""sensor_msgs Image and CompressedImage to one channel, as a view of the message where that can be."""

from __future__ import annotations

import re
import struct
from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.gray import check_size
from beblid_ros.formats.messages.transports import UNREADABLE, cannot_decode, unpack_rvl, unpack_zstd
from beblid_ros.formats.pictures import PNG_MARK, decode_picture

_COLOURS = {
    "mono": None,
    "rgb": cv2.COLOR_RGB2GRAY,
    "bgr": cv2.COLOR_BGR2GRAY,
    "rgba": cv2.COLOR_RGBA2GRAY,
    "bgra": cv2.COLOR_BGRA2GRAY,
}
# ROS names a mosaic by its first row, and OpenCV by its second row from the second column.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2GRAY,
    "bggr": cv2.COLOR_BayerRG2GRAY,
    "gbrg": cv2.COLOR_BayerGR2GRAY,
    "grbg": cv2.COLOR_BayerGB2GRAY,
}
_LUMA_BYTE = {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 0, "yuyv": 0}
# Bytes per pixel of a whole frame, whose first plane is luma.
_PLANAR = {"nv12": 1.5, "nv21": 1.5, "nv24": 3}
_DEPTH_HEADER_BYTES = 12


class UnknownEncodingError(InputError):
    """An encoding that cv_bridge may still know."""


def _pixels(message: Any, kind: str, channels: int, step: int | None = None) -> np.ndarray:
    dtype = np.dtype((">" if message.is_bigendian else "<") + kind)
    width, height, step = message.width, message.height, step or message.step
    data, row_bytes = np.frombuffer(message.data, np.uint8), width * channels * dtype.itemsize
    if step < row_bytes:
        raise InputError(f"step is {step}, but a row of {width} {message.encoding} pixels takes {row_bytes} bytes")
    if len(data) < step * (height - 1) + row_bytes:
        raise InputError(f"data has {len(data)} bytes, but {height} rows of step {step} take {step * height}")
    view = np.ndarray((height, width, channels), dtype, data, strides=(step, channels * dtype.itemsize, dtype.itemsize))
    return view if dtype.isnative and view.flags.aligned else view.astype(kind)


def decode_image(message: Any) -> np.ndarray:
    """Return an Image's brightness or depth in its own bit depth."""
    check_size(message.width, message.height)
    encoding = message.encoding.strip().lower()
    if encoding == "mono8":
        return _pixels(message, "u1", 1)[:, :, 0]
    if found := re.fullmatch(r"(mono|rgba?|bgra?)(8|16)", encoding):
        code = _COLOURS[found[1]]
        pixels = _pixels(message, f"u{int(found[2]) // 8}", 1 if code is None else len(found[1]))
        return pixels[:, :, 0] if code is None else cv2.cvtColor(pixels, code)
    if found := re.fullmatch(r"(8u|8s|16u|16s|32s|32f|64f)c([134]?)", encoding):
        kind = found[1][-1].replace("s", "i") + str(int(found[1][:-1]) // 8)
        pixels = _pixels(message, kind, int(found[2] or 1))
        if pixels.shape[2] == 1:
            return pixels[:, :, 0]
        with np.errstate(all="ignore"):
            return cv2.cvtColor(pixels if kind[0] == "u" else pixels.astype(np.float32), cv2.COLOR_BGR2GRAY)
    if found := re.fullmatch(r"bayer_(rggb|bggr|gbrg|grbg)(8|16)", encoding):
        mosaic = _pixels(message, f"u{int(found[2]) // 8}", 1)[:, :, 0]
        return cv2.cvtColor(mosaic, _BAYER[found[1]]) if min(mosaic.shape) > 2 else mosaic
    if encoding in _LUMA_BYTE:
        return _pixels(message, "u1", 2)[:, :, _LUMA_BYTE[encoding]]
    if encoding in _PLANAR:
        # Some drivers count the colour planes into the step.
        counted = (
            message.step == message.width * _PLANAR[encoding] and len(message.data) == message.step * message.height
        )
        return _pixels(message, "u1", 1, message.width if counted else None)[:, :, 0]
    raise UnknownEncodingError(f"encoding '{message.encoding[:40]}' is unknown")


def _decode_picture(data: bytes, name: str) -> np.ndarray:
    try:
        image = decode_picture(data)
    except InputError as error:
        codec = next((codec for codec in UNREADABLE if codec in name.replace(".", "")), None)
        raise InputError(cannot_decode(codec) if codec else f"{error}, in the format '{name[:40]}'") from error
    # The format ends with what the publisher converted to, if it did.
    mosaic = re.match(r"\s*bayer_(rggb|bggr|gbrg|grbg)(?!.*compressed\s+(mono|bgr|rgb))", name)
    if mosaic and min(image.shape) > 2 and image.dtype.kind == "u":
        return cv2.cvtColor(image, _BAYER[mosaic[1]])
    return image


def decode_compressed(message: Any) -> np.ndarray:
    """Return a CompressedImage's brightness or depth. The bytes decide the codec, since format strings vary."""
    data, name = bytes(message.data), message.format.lower()
    if name.strip() == "zstd":
        return decode_image(unpack_zstd(data))
    if "compresseddepth" not in name:
        return _decode_picture(data, name)
    packed = data[_DEPTH_HEADER_BYTES:]
    if not packed.startswith(PNG_MARK) and "rvl" not in name:
        raise InputError(f"'{message.format[:60]}' holds neither PNG nor RVL after its header")
    image = decode_picture(packed) if packed.startswith(PNG_MARK) else unpack_rvl(packed)
    if not name.lstrip().startswith("32f"):
        return image
    # Float depth travels as quantised inverse depth.
    gain, offset = struct.unpack_from("<ff", data, 4)
    with np.errstate(all="ignore"):
        return np.where(image > 0, gain / (image.astype(np.float32) - offset), np.nan).astype(np.float32)


def decode_any(message: Any) -> np.ndarray:
    return decode_image(message) if hasattr(message, "encoding") else decode_compressed(message)


def encoding_of(message: Any) -> str:
    return str(message.encoding if hasattr(message, "encoding") else message.format)


def image_fields(image: np.ndarray, depth: bool = False) -> dict[str, Any]:
    """Return an Image's fields, other than the header, for a grey, BGR or depth array."""
    if image.dtype.kind != "u" or image.dtype.itemsize > 2:
        image = image.astype(np.float32)
    names = {"u1": "mono8" if image.ndim == 2 else "bgr8", "u2": "16UC1" if depth else "mono16", "f4": "32FC1"}
    data = np.ascontiguousarray(image).view(np.uint8).reshape(-1)
    height, width = image.shape[:2]
    return {
        "height": height,
        "width": width,
        "encoding": names[image.dtype.str[1:]],
        "is_bigendian": 0,
        "step": len(data) // height,
        "data": data,
    }
