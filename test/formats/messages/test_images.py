import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import BeblidError, FrontEnd
from beblid_ros.features.gray import to_gray
from beblid_ros.formats.messages.images import decode_compressed, decode_image
from support import ROOT, missing, texture

COLOUR = np.dstack([texture(64, 48, seed) for seed in range(3)])
LUMA = cv2.cvtColor(COLOUR, cv2.COLOR_RGB2GRAY)


def message(pixels, encoding, padding=0, /, **changes):
    rows = np.pad(np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1), ((0, 0), (0, padding)))
    fields = {
        "height": len(pixels),
        "width": pixels.shape[1],
        "encoding": encoding,
        "step": rows.shape[1],
        "data": rows.tobytes(),
    }
    return SimpleNamespace(**{**fields, "is_bigendian": pixels.dtype.byteorder == ">", **changes})


def colour_cases():
    alpha = np.dstack([COLOUR, LUMA])
    layouts = {"mono": LUMA, "rgb": COLOUR, "bgr": COLOUR[..., ::-1], "rgba": alpha, "bgra": alpha[..., [2, 1, 0, 3]]}
    cases = [(name + "8", pixels) for name, pixels in layouts.items()]
    cases += [
        (name + "16", (pixels.astype(int) * 256 + 100).astype(order))
        for name, pixels in layouts.items()
        for order in ("<u2", ">u2")
    ]
    cases += [
        ("8UC1", LUMA),
        ("8UC3", layouts["bgr"]),
        ("16UC1", LUMA.astype(np.uint16) * 257),
        ("32FC1", (LUMA / 255).astype(">f4")),
    ]
    return cases + [
        (name, np.dstack([LUMA, ~LUMA][::step]))
        for name, step in (("yuv422", -1), ("uyvy", -1), ("yuv422_yuy2", 1), ("yuyv", 1))
    ]


def bayer(pattern):
    mosaic = np.empty((48, 64), np.uint8)
    for index, letter in enumerate(pattern):
        mosaic[index // 2 :: 2, index % 2 :: 2] = {"r": 250, "g": 100, "b": 10}[letter]
    return mosaic


@pytest.mark.parametrize("padding", [0, 1, 8])
@pytest.mark.parametrize(("encoding", "pixels"), colour_cases())
def test_every_encoding_gives_the_same_grey(encoding, pixels, padding):
    assert np.abs(to_gray(decode_image(message(pixels, encoding, padding))).astype(int) - LUMA).max() <= 1


@pytest.mark.parametrize(("encoding", "chroma_rows"), [("nv12", 24), ("nv21", 24), ("nv24", 96)])
def test_planar_luma_is_a_view(encoding, chroma_rows):
    for step in (64, 64 * (48 + chroma_rows) // 48):
        frame = message(np.pad(LUMA, ((0, chroma_rows), (0, 0))), encoding, height=48, step=step)
        assert np.array_equal(decode_image(frame), LUMA) and np.shares_memory(
            decode_image(frame), np.frombuffer(frame.data, np.uint8)
        )


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_bayer_patterns_are_named_as_ros_names_them(pattern):
    for bits, mosaic in ((8, bayer(pattern)), (16, bayer(pattern).astype(np.uint16) * 257)):
        gray = decode_image(message(mosaic, f"bayer_{pattern}{bits}")) >> (bits - 8)
        assert np.abs(gray - (0.299 * 250 + 0.587 * 100 + 0.114 * 10)).max() < 1.5


def test_decoding_agrees_with_the_real_cv_bridge(tmp_path):
    """Debian's cv_bridge, which is built for ROS 1 messages and the system's Python."""
    import pickle
    import subprocess

    cases = [
        message(pixels, name)
        for name, pixels in colour_cases()
        if name[:3] in ("mon", "rgb", "bgr") or name == "yuv422"
    ]
    cases += [message(texture(64, 48), f"bayer_{pattern}8") for pattern in ("rggb", "bggr", "gbrg", "grbg")]
    (tmp_path / "in").write_bytes(pickle.dumps(cases, 4))
    script = """
import pickle, sys
from cv_bridge import CvBridge
from sensor_msgs.msg import Image
cases = pickle.load(open(sys.argv[1], "rb"))
grey = [CvBridge().imgmsg_to_cv2(Image(**vars(case)), "mono8").tolist() for case in cases]
pickle.dump(grey, open(sys.argv[2], "wb"))
"""
    system = ["env", "-i", "/usr/bin/python3", "-c"]
    if subprocess.run([*system, "import cv_bridge"], capture_output=True, cwd=ROOT).returncode:
        missing("python3-cv-bridge")
    subprocess.run([*system, script, tmp_path / "in", tmp_path / "out"], check=True)
    for case, theirs in zip(cases, pickle.loads((tmp_path / "out").read_bytes())):
        assert np.abs(to_gray(decode_image(case)).astype(int) - theirs).max() <= 1, case.encoding


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"step": 10}, "step is 10, but a row of 5 rgb8 pixels takes 15"),
        ({"data": bytes(20)}, "data has 20 bytes"),
        ({"encoding": "h264"}, "'h264' is unknown"),
        ({"width": 0}, "empty"),
        ({"height": 2**31}, "limit"),
    ],
)
def test_an_inconsistent_frame_names_its_cause(changes, cause):
    with pytest.raises(BeblidError, match=cause):
        decode_image(message(COLOUR[:4, :5], "rgb8", 1, **changes))


def packed(suffix, image, name, header=b""):
    return SimpleNamespace(format=name, data=header + cv2.imencode(suffix, image)[1].tobytes())


def test_compressed_formats_as_drivers_spell_them():
    deep = LUMA.astype(np.uint16) * 200 + 1
    for name in ("jpg", "", "mono8; jpeg compressed "):
        assert np.abs(decode_compressed(packed(".jpg", LUMA, name)).astype(int) - LUMA).mean() < 2
    assert np.array_equal(decode_compressed(packed(".png", deep, "16UC1; png compressed ")), deep)
    assert np.array_equal(decode_compressed(packed(".png", deep, "16UC1; compressedDepth", bytes(12))), deep)
    metres = decode_compressed(
        packed(".png", np.uint16([[0, 1500]]), "32FC1; compressedDepth png", struct.pack("<iff", 0, 4000, -500))
    )
    assert np.isnan(metres[0, 0]) and metres[0, 1] == 2


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_a_cut_or_giant_picture_is_refused(suffix):
    frame = packed(suffix, LUMA, "")
    with pytest.raises(BeblidError, match="cut short"):
        decode_compressed(SimpleNamespace(format="", data=frame.data[:-200]))
    size, giant = (
        (struct.pack(">HH", 48, 64), struct.pack(">HH", 60_000, 60_000))
        if suffix == ".jpg"
        else (struct.pack(">II", 64, 48), struct.pack(">II", 60_000, 60_000))
    )
    with pytest.raises(BeblidError, match="60000x60000: the limit"):
        decode_compressed(SimpleNamespace(format="", data=frame.data.replace(size, giant, 1)))


names = [name for name, _ in colour_cases()] + [
    "bayer_rggb8",
    "bayer_gbrg16",
    "nv12",
    "nv24",
    "8SC3",
    "32SC4",
    "64FC1",
    "64FC3",
    "",
]
small = st.integers(0, 40) | st.just(2**32 - 1)


@given(
    st.lists(
        st.tuples(st.sampled_from(names), small, small, st.integers(0, 400), st.booleans()), min_size=20, max_size=20
    ),
    st.integers(0, 99),
)
def test_fuzzed_images_are_processed_or_raise_our_error(frames, seed):
    front_end, data = FrontEnd(), np.random.default_rng(seed).bytes(8000)
    for encoding, width, height, step, big in frames:
        try:
            frame = SimpleNamespace(
                encoding=encoding, width=width, height=height, step=step, is_bigendian=big, data=data
            )
            assert front_end.process(decode_image(frame)).descriptors.shape[1] == 64
        except BeblidError as error:
            assert str(error)


@given(
    st.sampled_from([".jpg", ".png"]),
    st.sampled_from(["", "32FC1; compressedDepth", "bayer_rggb8; png"]),
    st.integers(0, 700),
    st.binary(max_size=8),
)
def test_fuzzed_pictures_decode_or_raise_our_error(suffix, name, at, junk):
    data = packed(suffix, LUMA, name, bytes(12 * ("Depth" in name))).data
    for damaged in (data[:at] + junk + data[at + len(junk) :], data[:at], junk):
        try:
            assert decode_compressed(SimpleNamespace(format=name, data=damaged)).ndim == 2
        except BeblidError as error:
            assert str(error)
