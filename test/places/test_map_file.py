import contextlib
import os
import resource
import signal
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import BeblidError, Places
from beblid_ros.nodes.place_node.storage import Autosave
from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.map_file import MapWriter, PlaceMap, load_map, save_map
from beblid_ros.places.recogniser import Recogniser
from beblid_ros.places.view import FEATURE_DTYPE, view_of
from beblid_ros.settings.nodes import PlaceNodeSettings
from support import FIXTURES
from support.place_scene import Ring, on_ring

STORED, HEADER = (FIXTURES / "places.map").read_bytes(), 36
STORED_2 = (FIXTURES / "places-2.map").read_bytes()


def grow(content):
    content.places.keep(view_of(Ring().features(on_ring(len(content.places) / 9)), len(content.places)).first(500))
    content.graph.add_place(on_ring(len(content.places) / 9))
    return content


def new_map():
    return grow(PlaceMap(Recogniser(), PoseGraph(), 15.0))


def writer_of(path, content, after=None):
    (writer := MapWriter(path, content, after)).write_whole()
    return writer


@contextlib.contextmanager
def file_size_limit(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def sealed(records, version=1):
    header = struct.pack("<8sIdQI", b"BEBLIDMP", version, 15, len(records), zlib.crc32(records))
    return header + struct.pack("<I", zlib.crc32(header)) + records


def test_saved_places_answer_as_before_within_20_kb_each(tmp_path):
    places, ring = Places(min_age_s=3), Ring()
    for number in range(5):
        places.add(ring.features(on_ring(number / 5)), number * 10**9)
    places.save(tmp_path / "new folder" / "map")
    loaded, view = Places.load(tmp_path / "new folder" / "map"), ring.features(on_ring(0.41))
    before, after = places.find(view), loaded.find(view)
    assert after.train_stamp_ns == 2 * 10**9 and np.array_equal(before.pose, after.pose)
    assert loaded.add(view, 4 * 10**9) is None and loaded.add(view, 8 * 10**9) is not None
    assert [path.stat().st_size < 5 * 20_000 for path in (tmp_path / "new folder").iterdir()] == [True]


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "cut short"),
        (STORED[:20], "cut short"),
        (STORED[:-1], f"cut short: it has {len(STORED) - 1} of {len(STORED)} bytes"),
        (b"P5\n" + STORED, "not a map of places"),
        (sealed(b"", version=3), "version 3, and this release reads 1 to 2"),
        (sealed(b"WHAT\0\0\0\0"), "unknown kind"),
        (sealed(b"PLAC\xff\xff\xff\xff"), "beyond its end"),
    ],
    ids=range(7),
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "map").write_bytes(content)
    with pytest.raises(BeblidError, match=cause):
        Places.load(tmp_path / "map")


def test_a_path_that_cannot_be_used_is_named(tmp_path):
    for action, path in ((Places.load, tmp_path / "none"), (Places.load, tmp_path), (Places().save, tmp_path)):
        with pytest.raises(BeblidError, match=f"cannot (read|write) {path}"):
            action(path)


@given(
    st.sampled_from([1, 2]), st.integers(8, 100) | st.integers(-1000, -1) | st.integers(8, 20_000), st.integers(1, 255)
)
def test_any_changed_byte_is_noticed_and_under_a_right_checksum_crashes_nothing(tmp_path_factory, version, at, change):
    path, changed = tmp_path_factory.getbasetemp() / "changed.map", bytearray([STORED, STORED_2][version - 1])
    changed[at] ^= change
    path.write_bytes(changed)
    with pytest.raises(BeblidError, match="is damaged"):
        Places.load(path)
    path.write_bytes(sealed(bytes(changed[HEADER:]), version))
    try:
        assert len(Places.load(path)) == 3
    except BeblidError as error:
        assert "not a valid map" in str(error)


def test_a_kill_while_appending_leaves_the_map_as_it_was(tmp_path):
    writer = writer_of(tmp_path / "map", content := new_map())
    header = (tmp_path / "map").read_bytes()[:HEADER]
    first_length = (tmp_path / "map").stat().st_size
    grow(content)
    writer.catch_up()
    whole = (tmp_path / "map").read_bytes()
    assert len(load_map(tmp_path / "map").places) == 2
    for length in (first_length + 3, len(whole) - 500, len(whole)):
        (tmp_path / "killed").write_bytes(header + whole[HEADER:length])
        assert len(load_map(tmp_path / "killed").places) == 1


def test_a_full_disk_loses_nothing_and_the_next_try_catches_up(tmp_path):
    writer = writer_of(tmp_path / "map", content := new_map())
    grow(content)
    with file_size_limit(30_000):
        with pytest.raises(BeblidError, match="cannot write"):
            writer.catch_up()
        with pytest.raises(BeblidError, match="cannot write"):
            writer_of(tmp_path / "map", content, writer)
    assert len(load_map(tmp_path / "map").places) == 1 and os.listdir(tmp_path) == ["map"]
    writer.catch_up()
    assert len(load_map(tmp_path / "map").places) == 2


def test_a_growing_map_has_one_writer_and_never_writes_into_anothers_file(tmp_path):
    writer = writer_of(tmp_path / "map", content := new_map())
    with pytest.raises(BeblidError, match="a running place_node"):
        Places().save(tmp_path / "map")
    (tmp_path / "map").write_bytes(STORED)
    grow(content)
    with pytest.raises(BeblidError, match="something else has changed"):
        writer.catch_up()
    assert (tmp_path / "map").read_bytes() == STORED


def records_of(stored):
    at = HEADER
    while at < len(stored):
        kind, length = struct.unpack_from("<4sI", stored, at)
        yield kind, stored[at + 8 : (at := at + 8 + length)]


def test_a_map_of_version_1_keeps_every_feature_through_its_rewriting(tmp_path):
    (tmp_path / "map").write_bytes(STORED)
    os.chmod(tmp_path / "map", 0o640)
    writer = MapWriter(tmp_path / "map", content := load_map(tmp_path / "map"))
    writer.catch_up()
    assert (tmp_path / "map").read_bytes() == STORED
    grow(content)
    writer.catch_up()
    again, originals = load_map(tmp_path / "map"), [payload for kind, payload in records_of(STORED) if kind == b"PLAC"]
    assert (again.source.version, len(again.places), (tmp_path / "map").stat().st_mode & 0o777) == (2, 4, 0o640)
    for number, payload in enumerate(originals):
        place = again.places.place(number)
        features = np.frombuffer(payload, FEATURE_DTYPE, (len(payload) - 24) // 52, 24)
        assert (place.stamp_ns, *place.model, place.focal) == struct.unpack_from("<qIId", payload)
        assert place.descriptors.tobytes() == payload[24 + features.nbytes :]
        assert all(np.allclose(place.features[name], features[name], 0, 3e-5) for name in FEATURE_DTYPE.names)


def test_a_loaded_map_grows_on_a_disk_without_room_for_a_copy(tmp_path):
    save_map(tmp_path / "map", grow(new_map()))
    settings, autosave = PlaceNodeSettings(map_file=str(tmp_path / "map")), Autosave()
    with file_size_limit(1000):
        autosave.start(settings, content := load_map(tmp_path / "map"))
        grow(content)
        with pytest.raises(BeblidError, match="cannot write"):
            autosave.catch_up()
    inode = (tmp_path / "map").stat().st_ino
    autosave.catch_up()
    autosave.stop()
    assert len(load_map(tmp_path / "map").places) == 3 and (tmp_path / "map").stat().st_ino == inode
