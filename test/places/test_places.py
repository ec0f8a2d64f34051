import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beblid_ros import BeblidError, FrontEnd, Places
from beblid_ros.evaluation.flight import Flight, dead_leaves
from beblid_ros.geometry.poses import from_motion, inverse
from beblid_ros.geometry.relative_pose import RelativePose
from support import FIXTURES, panned, texture
from support.place_scene import SECOND, Ring, on_ring


def frame(image, second=0, **options):
    return FrontEnd(**options).process(image, stamp_ns=second * SECOND)


def room(seed):
    return dead_leaves(np.random.default_rng(seed), 640)[:480]


def from_elsewhere(image):
    return cv2.warpAffine(image, cv2.getRotationMatrix2D((300, 250), 12, 1.15), (640, 480))


@pytest.mark.parametrize("weights", ["triplet-512", "beblid-256"])
def test_a_place_is_found_without_a_calibration(weights):
    places, first = Places(min_age_s=15), frame(room(0), 1, weights=weights)
    assert places.add(first) is None and places.add(frame(room(1), 2, weights=weights)) is None
    again = frame(from_elsewhere(room(0)), 20, weights=weights)
    loop = places.add(again)
    assert (loop.train_stamp_ns, loop.pose, loop.covariance) == (SECOND, None, None) and len(loop.matches) > 80
    then, now = (
        np.c_[f.keypoints["x"], f.keypoints["y"]][loop.matches[side]]
        for f, side in ((first, "train"), (again, "query"))
    )
    moved = cv2.transform(then[None], cv2.getRotationMatrix2D((300, 250), 12, 1.15))[0]
    assert np.quantile(np.hypot(*(moved - now).T), 0.97) < 3 and np.allclose(loop.train_pixels, then, atol=0.26)


def test_a_young_place_is_no_loop_and_a_view_that_adds_nothing_is_not_kept():
    places = Places(min_age_s=15)
    assert [places.add(frame(panned(n), n)) for n in range(3)] == [None] * 3 and len(places) == 1
    assert places.find(frame(panned(5), 3)).train_stamp_ns == 0
    assert places.find(frame(texture(seed=3))) is None and len(places) == 1
    assert places.add(frame(panned(4), 15)).train_stamp_ns == 0 and len(places) == 1


def test_a_full_map_takes_new_places_and_keeps_the_one_that_is_come_back_to():
    places, ring = Places(min_age_s=0, max_places=3), Ring()
    for second, step in enumerate([0, 1, 2, 1, 3, 1, 4, 5]):
        places.add(ring.features(on_ring(step / 6)), second * SECOND)
    found = [places.find(ring.features(on_ring(step / 6))) for step in (1, 2, 5)]
    assert len(places) == 3 and [loop and loop.train_stamp_ns for loop in found] == [SECOND, None, 7 * SECOND]


@pytest.mark.parametrize("depths", ["both", "place", "view"])
def test_depths_give_the_pose_with_a_covariance_that_covers_its_error(depths):
    places, ring, rng = Places(), Ring(), np.random.default_rng(1)
    places.add(ring.features(on_ring(0), depths != "view"), 0)
    for _ in range(5):
        step = from_motion(rng.normal(0, (0.3, 0.1, 0.3, 0.03, 0.08, 0.03)))
        loop = places.find(ring.features(on_ring(0) @ step, depths != "place"))
        assert (
            np.allclose(loop.pose, step, atol=0.01) and RelativePose(loop.pose, loop.covariance).mahalanobis(step) < 20
        )
        assert np.linalg.eigvalsh(loop.covariance).min() > 0 and loop.covariance.max() < 0.03**2


def test_a_rendered_yard_closes_its_loop_and_its_repeated_walls_close_no_other():
    flight, places, loops = Flight(frames=26, fps=2, depth_source="depth", size=(480, 320)), Places(min_age_s=3), []
    numbers = {flight.stamp_ns(number): number for number in range(flight.frames)}
    for number, images in enumerate(flight.image_sets()):
        front_end = FrontEnd()
        front_end.set_cameras(*images.cameras)
        if loop := places.add(front_end.process(images.image, depth=images.depth, stamp_ns=images.stamp_ns)):
            truth = inverse(flight.pose(numbers[loop.train_stamp_ns])) @ flight.pose(number)
            assert np.allclose(loop.pose, truth, atol=0.05)
            loops.append(number)
    assert set(loops) >= {21, 22, 23, 24, 25}


@pytest.mark.parametrize("seed", range(4))
def test_another_room_with_the_same_poster_is_no_loop(seed):
    places, first, second = Places(), room(seed).copy(), room(seed + 10).copy()
    first[100:340, 60:320] = second[150:390, 300:560] = room(20)[:240, :260]
    places.add(frame(first))
    assert places.find(frame(second)) is None and places.find(frame(from_elsewhere(first))) is not None


@pytest.mark.parametrize("side", [60, 110, 200])
def test_another_stretch_of_the_same_tiles_is_no_loop(side):
    wall, places = np.tile(room(side)[:side, :side], (1400 // side + 1,) * 2), Places()
    noise = np.random.default_rng(0).normal(0, 2, wall.shape)
    wall = np.clip(wall + noise, 0, 255).astype(np.uint8)
    places.add(frame(wall[:480, :640]))
    assert places.find(frame(wall[700:1180, 710:1350])) is None


def test_weights_never_mix_and_must_be_binary():
    places = Places()
    places.add(frame(panned(0)))
    for method in (places.add, places.find):
        with pytest.raises(BeblidError, match="Use the same weights"):
            method(frame(panned(0), weights="beblid-512"))
    with pytest.raises(BeblidError, match="binary"):
        Places().add(frame(panned(0), weights=FIXTURES / "real.weights"))
    assert len(places) == 1


def test_bad_input_is_named_and_an_empty_frame_is_nothing():
    places, features = Places(), Ring().features(on_ring(0))
    for arguments, cause in (
        ((texture(),), "a Frame or the records"),
        ((features,), "stamp_ns"),
        ((features[["u", "v"]], 0), "lack xn"),
    ):
        with pytest.raises(BeblidError, match=cause):
            places.add(*arguments)
    with pytest.raises(BeblidError, match="min_age_s"):
        Places(min_age_s=-1)
    assert places.add(frame(np.zeros((240, 320), np.uint8))) is places.add(features[:0], 0) is None and not len(places)


@pytest.mark.filterwarnings("error")
@settings(max_examples=60)
@given(
    st.sampled_from(["u", "v", "xn", "yn", "z", "size", "angle", "response"]),
    st.sampled_from([np.nan, np.inf, -np.inf, 0, -1, 1e30, 1e-30, 6e4]),
    st.sampled_from([1, 2, 50]),
)
def test_no_value_in_a_column_breaks_a_search_or_the_saved_map(tmp_path_factory, name, value, every):
    places, ring = Places(min_age_s=0), Ring(count=5000)
    for second in range(3):
        features = ring.features(on_ring(second / 500))
        if second != 1:
            features[name][::every] = value
        loop = places.add(features, second)
        assert loop is None or loop.pose is None or np.isfinite([*loop.pose.ravel(), *loop.covariance.ravel()]).all()
    places.save(path := tmp_path_factory.getbasetemp() / "damaged.map")
    assert len(Places.load(path)) == len(places)


def test_most_labelled_revisits_are_found_and_nothing_else(data):
    from benchmarks.places import labelled_revisits

    score = labelled_revisits(data / "places" / "rtabmap_samples")
    assert score.false == 0 and score.found >= 0.85 * score.revisits
