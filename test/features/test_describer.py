import json
import warnings

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import BeblidError, Describer, Detector, Matcher
from beblid_ros.features.weights import Weights, load_weights
from beblid_ros.files import user_weights_folder
from beblid_ros.kernels.description import patches
from support import FIXTURES, SHIPPED, texture


@pytest.fixture(scope="module")
def keypoints():
    return Detector(200).detect(texture())


@pytest.mark.parametrize("name", SHIPPED)
def test_matches_survive_rotation_zoom_and_exposure(name):
    motion = cv2.getRotationMatrix2D((160, 120), 50, 1.2)
    turned = (cv2.warpAffine(texture(), motion, (320, 240)) * 0.6 + 10).astype(np.uint8)
    a, b, describer = Detector(400).detect(texture()), Detector(400).detect(turned), Describer(name)
    rows = describer.compute(texture(), a)
    assert rows.shape == (400, int(name[-3:]) // 8) and rows.dtype == np.uint8
    matches = Matcher().match(rows, describer.compute(turned, b))
    a, b = a[matches["query"]], b[matches["train"]]
    errors = np.linalg.norm(np.c_[a["x"], a["y"], np.ones(len(a))] @ motion.T - np.c_[b["x"], b["y"]], axis=1)
    assert len(matches) > 50 and (errors < 3).mean() > 0.9


def test_every_form_of_keypoints_gives_the_same_rows(keypoints):
    describer, plain = Describer(), np.array([row[:4] for row in keypoints.tolist()])
    expected = describer.compute(texture(), keypoints)
    for form in (
        plain,
        plain.tolist(),
        np.asfortranarray(plain),
        [cv2.KeyPoint(*row) for row in plain.tolist()],
        keypoints[["x", "y", "size", "angle"]],
    ):
        assert np.array_equal(describer.compute(texture(), form), expected)
    assert np.array_equal(describer.compute(texture(), keypoints[::-3]), expected[::-3])


def test_every_form_of_image_gives_the_same_rows_and_compiles_nothing(keypoints):
    image, describer = texture(), Describer()
    expected, compiled = describer.compute(image, keypoints), len(patches.describe.signatures)
    deep = image.astype(np.uint16)
    forms = [
        np.asfortranarray(image),
        np.repeat(image, 2, 1)[:, ::2],
        image[:, :, None],
        np.dstack([image] * 3),
        np.dstack([image] * 4),
    ]
    for form in [
        *forms,
        deep,
        deep * 257,
        (deep * 257).astype(">u2"),
        image / 255,
        image.astype(np.float32),
        image.astype(int),
    ]:
        assert np.array_equal(describer.compute(form, keypoints), expected)
    assert len(patches.describe.signatures) == compiled


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (1, 500), (240, 320)])
def test_empty_input_gives_the_right_shape_and_type(shape):
    black = np.zeros(shape, np.uint8)
    found = Detector().detect(black)
    assert found.shape == (0,) and found.dtype.names == ("x", "y", "size", "angle", "response", "octave")
    for nothing in (found, [], ()):
        assert Describer().compute(black, nothing).shape == (0, 64)
    assert Describer().compute(black, [[0, 0, 31, 0]]).shape == (1, 64)


@pytest.mark.parametrize("geometry", ["patch", "image"])
def test_a_bright_twelve_megapixel_frame_does_not_overflow(geometry):
    shipped = load_weights("beblid-256")
    boxes = shipped.boxes | np.int32([0, 0, 0, 0, geometry == "image"])
    describer = Describer(Weights("test", geometry, 32, 1.0, boxes, shipped.thresholds))
    image = np.full((3000, 4000), 255, np.uint8)
    image[-240:, -320:] = texture()
    keypoints = np.array([[160, 120, 31, 40], [100, 100, 31, 200]])
    assert np.array_equal(
        describer.compute(image, keypoints + (3680, 2760, 0, 0)), describer.compute(texture(), keypoints)
    )


@pytest.mark.parametrize(
    ("image", "points", "cause"),
    [
        (texture(), [[1, 2, 31, 0], [np.nan, 2, 31, 0]], "keypoint 1 is not finite"),
        (texture(), [[1, 2, np.inf, 0]], "keypoint 0 is not finite"),
        (texture(), [[1, 2]], r"\(N, 4\)"),
        (texture(), None, r"\(N, 4\)"),
        (None, [], "NumPy array"),
        (np.zeros((0, 5), np.uint8), [], "empty"),
        (np.zeros((5, 5, 2), np.uint8), [], "shape"),
        (np.broadcast_to(np.uint8(0), (30_000, 30_000)), [], "limit"),
    ],
)
def test_bad_input_names_its_cause(image, points, cause):
    with pytest.raises(BeblidError, match=cause):
        Describer().compute(image, points)


@pytest.mark.parametrize("size", [1, 7])
def test_tiny_keypoints_draw_a_warning_until_scaled(size):
    with pytest.warns(UserWarning, match="scale_factor"):
        Describer().compute(texture(), [[99, 99, size, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scaled = Describer(scale_factor=45 / size)
        assert 0.3 < np.unpackbits(scaled.compute(texture(), [[99, 99, size, 0]])).mean() < 0.7
    assert scaled.fingerprint != Describer().fingerprint


def test_weights_are_found_by_path_and_by_name_and_keep_their_fingerprint():
    original = load_weights("beblid-256")
    original.save(user_weights_folder() / "mine.weights")
    assert (
        Describer("mine").fingerprint
        == Describer(user_weights_folder() / "mine.weights").fingerprint
        == original.fingerprint
    )
    with pytest.raises(BeblidError, match="Did you mean 'triplet-512'"):
        Describer("triplet512")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"grid": 4}, "outside"),
        ({"grid": 900}, "grid"),
        ({"tests": [[-1, 0, 0, 0, 1, 0]] * 8}, "outside"),
        ({"tests": [[0, 0, 0, 0, 12, 0]] * 8}, "wider"),
        ({"tests": [[0, 0, 0, 0, 1, 0]] * 7}, "whole bytes"),
        ({"tests": []}, "6 numbers"),
        ({"scale_factor": float("nan")}, "scale_factor"),
        ({"gains": [1.0]}, "one per test"),
    ],
)
def test_unsafe_weights_are_refused(tmp_path, change, cause):
    (tmp_path / "w").write_text(json.dumps({**json.loads((FIXTURES / "binary.weights").read_text()), **change}))
    with pytest.raises(BeblidError, match=cause):
        Describer(tmp_path / "w")


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=8),
)


@given(
    st.sampled_from(
        ["format", "version", "name", "geometry", "grid", "scale_factor", "tests", "gains", "projection", "recipe"]
    ),
    json_values,
    st.integers(0, 2000),
)
def test_fuzzed_weights_load_or_raise_our_error(tmp_path, key, value, cut):
    text = json.dumps({**json.loads((FIXTURES / "binary.weights").read_text()), key: value})
    for content in (text, text[:cut]):
        (tmp_path / "w").write_text(content)
        try:
            assert len(Describer(tmp_path / "w", 2).compute(texture(), [[5, 5, 31, 0]])) == 1
        except BeblidError as error:
            assert str(tmp_path) in str(error)
