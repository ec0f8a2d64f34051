import struct
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import BeblidError, FrontEnd, Matcher, read_features, read_matches
from beblid_ros.formats.messages import rtabmap
from beblid_ros.formats.messages.clouds import cloud_fields, feature_records, frame_records
from beblid_ros.formats.messages.synchronizer import QUEUE_LENGTH, Synchronizer
from beblid_ros.nodes.matcher_node.matching import match_clouds
from beblid_ros.odometry.odometry import Odometry
from support import FIXTURES, panned


def cloud(records):
    fields = cloud_fields(records, SimpleNamespace)
    return SimpleNamespace(**{**fields, "fields": [SimpleNamespace(**vars(field)) for field in fields["fields"]]})


def second_frame(**options):
    front_end = FrontEnd(80, **options)
    return [front_end.process(panned(n), 5 * 10**9 + n) for n in (0, 3)][1]


@pytest.mark.parametrize("weights", ["beblid-256", FIXTURES / "real.weights"])
def test_frames_survive_their_messages(weights):
    frame = second_frame(weights=weights)
    features, matches = frame_records(frame)
    features, matches = read_features(cloud(features)), read_matches(cloud(matches))
    assert np.array_equal(features["descriptor"], frame.descriptors) and (features["model"] == frame.fingerprint).all()
    for field, column in (
        ("u", "x"),
        ("v", "y"),
        ("size", "size"),
        ("angle", "angle"),
        ("response", "response"),
        ("octave", "octave"),
    ):
        assert np.array_equal(features[field], frame.keypoints[column])
    assert np.isnan(features[["x", "y", "z", "xn", "yn"]].tolist()).all()
    assert np.array_equal(matches["id"], frame.ids[frame.matches["query"]]) and np.median(
        matches["train_u"] - matches["u"]
    ) == pytest.approx(3, abs=0.2)
    assert set(matches[["train_sec", "train_nanosec", "inlier"]].tolist()) == {(5, 0, 1)}
    assert read_features(cloud(features[:0]))["descriptor"].shape == (0, frame.descriptors.shape[1])
    with pytest.raises(BeblidError, match="no field 'x'"):
        read_features(cloud(matches))


@given(
    st.integers(0, 14),
    st.sampled_from(["offset", "datatype", "count"]),
    st.integers(0, 130),
    st.sampled_from(["width", "point_step", "is_bigendian"]),
    st.integers(0, 200),
    st.integers(0, 99),
)
def test_fuzzed_clouds_are_used_or_raise_our_error(index, attribute, value, header, number, seed):
    good = feature_records(second_frame())
    messages = [cloud(good) for _ in range(3)]
    setattr(messages[0].fields[index], attribute, value)
    setattr(messages[1], header, number)
    messages[2].data = np.random.default_rng(seed).bytes(good.nbytes)
    for message in messages:
        try:
            features, odometry = read_features(message), Odometry()
            assert all(np.isfinite(odometry.update(features, stamp).pose).all() for stamp in (1, 2))
            assert len(match_clouds(features, features, 0, Matcher(), 2.0)) <= len(features)
        except BeblidError as error:
            assert str(error)


def test_clouds_of_different_weights_are_refused_by_name():
    a, b = (feature_records(second_frame(weights=name)) for name in ("beblid-512", "triplet-512"))
    with pytest.raises(BeblidError, match="beblid-512 .* triplet-512"):
        match_clouds(a, b, 0, Matcher(), 2.0)


def test_rtabmap_descriptors_are_zlib_then_the_shape():
    frame = second_frame()
    fields = rtabmap.feature_fields(frame, SimpleNamespace(KeyPoint=dict, Point2f=dict, Point3f=dict))
    packed = bytes(fields["descriptors"])
    assert zlib.decompress(packed[:-12]) == frame.descriptors.tobytes() and struct.unpack("<3i", packed[-12:]) == (
        80,
        64,
        0,
    )
    assert len(fields["points"]) == 80 and fields["key_points"][7]["pt"]["x"] == frame.keypoints["x"][7]


def paired(events, tolerance_ms=20):
    """Events are ("l" or "r", ms)."""
    synchronizer, pairs = Synchronizer(tolerance_ms * 10**6), []
    for side, ms in events:
        pairs += (synchronizer.add_first if side == "l" else synchronizer.add_second)(round(ms * 1e6), ms)
    return pairs


def test_a_late_stamp_pairs_and_a_missing_frame_costs_only_itself():
    events = [("l", 0), ("r", 0.02), ("l", 50), ("r", 100.02), ("l", 100), ("r", 150), ("r", 200), ("l", 200)]
    assert paired(events) == [(0, 0.02), (50, None), (100, 100.02), (200, 200)]


def test_a_fast_camera_never_pairs_with_a_neighbour():
    assert paired([("l", 0), ("r", 0), ("r", 10), ("l", 20), ("r", 20)]) == [(0, 0), (20, 20)]


@pytest.mark.parametrize("order", ["lr", "rl"])
def test_pairing_carries_on_when_time_goes_back_or_stands(order):
    stamps = [10_000, 11_000, 12_000, 1000, 2000, 2000, 0, 0]
    assert paired([(side, ms) for ms in stamps for side in order]) == list(zip(stamps, stamps))


def test_a_dead_second_stream_holds_back_a_bounded_number_and_then_none():
    assert len(paired([("l", 50 * n) for n in range(QUEUE_LENGTH)])) == 0
    assert paired([("l", 50 * n) for n in range(30)]) == [(50 * n, None) for n in range(30)]
