import numpy as np
import pytest

from beblid_ros import Describer, FrontEnd
from beblid_ros.features.keypoints import positions
from support import python, texture
from support.views import filmed, seen_at


def errors(first, last, **view):
    """Return how far each track that both frames have is from where it should be."""
    _, then, now = np.intersect1d(first.ids, last.ids, return_indices=True)
    return np.linalg.norm(positions(last.keypoints)[now] - seen_at(positions(first.keypoints)[then], **view), axis=1)


@pytest.mark.parametrize(
    ("step", "survivors"),
    [
        ({"dx": 2.3, "dy": -1.1}, 0.75),
        ({"dx": 14.4}, 0.4),
        ({"turn": 3.0}, 0.7),
        ({"turn": -9.0}, 0.55),
        ({"zoom": 0.04}, 0.4),
    ],
)
def test_tracks_are_sub_pixel_while_the_camera_moves_and_the_exposure_flickers(step, survivors):
    front_end, frames = FrontEnd(300), []
    for number in range(9):
        view = {name: value * number + (name == "zoom") for name, value in step.items()}
        image = filmed(**view, gain=(1, 0.5)[number % 2], offset=(0, 30)[number % 2], noise=1, seed=number)
        frames.append(front_end.process(image))
    off = errors(frames[0], frames[-1], **view)
    assert len(off) > survivors * 300 and np.median(off) < 0.16 and np.quantile(off, 0.97) < 0.6
    assert np.array_equal(frames[-1].descriptors, Describer().compute(image, frames[-1].keypoints))


def test_tracks_of_a_still_camera_neither_drift_nor_end():
    front_end = FrontEnd(200)
    frames = [front_end.process(filmed(0.3 * np.sin(n), noise=3, seed=n)) for n in range(45)]
    off = errors(frames[0], frames[-1], dx=0.3 * np.sin(44))
    assert len(off) > 160 and np.median(off) < 0.08


@pytest.mark.parametrize(
    "jump", [{"dx": 90.4, "dy": -40.0}, {"turn": 60.0}, {"turn": 180.0, "dx": 20.0}, {"zoom": 1.3}]
)
@pytest.mark.parametrize("guided", [True, False])
def test_after_a_jump_descriptors_start_the_alignment(jump, guided):
    front_end = FrontEnd(400, guided=guided)
    first, _, last = (front_end.process(filmed(**view)) for view in ({}, {}, jump))
    off = errors(first, last, **jump)
    assert len(off) > (130 if guided else 60) and np.median(off) < 0.15 and (off > 3).mean() < 0.03
    assert np.array_equal(last.descriptors, Describer().compute(filmed(**jump), last.keypoints))


def test_tracks_do_not_ride_on_an_occluder_and_return_from_behind_it():
    front_end, frames = FrontEnd(400, max_missed=5), []
    for number in range(12):
        image, left = filmed(number), 20 * number
        image[:, left : left + 50] = texture(50, 240, seed=3) if number else image[:, :50]
        frames.append(front_end.process(image))
        assert (errors(frames[0], frames[-1], dx=number) > 1.5).mean() < 0.02
    passed = (frames[0].keypoints["x"] > 50) & (frames[0].keypoints["x"] < 150)
    assert np.isin(frames[0].ids[passed], frames[-1].ids).mean() > 0.35


def test_tracks_return_after_a_black_frame_in_which_the_camera_moved():
    front_end = FrontEnd(300)
    first, _, black, last = (front_end.process(image) for image in (filmed(), filmed(), filmed(gain=0), filmed(40)))
    off = errors(first, last, dx=40)
    assert not len(black.ids) and len(off) > 100 and np.median(off) < 0.1 and not len(last.matches)


def test_a_track_ends_when_its_corner_becomes_an_edge():
    stripes = np.repeat(texture()[120:121], 240, 0)
    front_end = FrontEnd(300)
    fading = [(texture() * (1 - share) + stripes * share).astype(np.uint8) for share in np.linspace(0, 1, 8)]
    noises = np.random.default_rng(0).normal(0, 2, (10, 240, 320))
    frames = [
        front_end.process((image + noise).clip(0, 255).astype(np.uint8))
        for image, noise in zip(fading + [stripes] * 2, noises)
    ]
    assert len(frames[3].matches) > 200 and np.isin(frames[0].ids, frames[-1].ids).mean() < 0.1


def test_a_part_of_the_view_that_gains_texture_gains_tracks():
    half, front_end = texture().copy(), FrontEnd(200)
    half[:, 160:] = 128
    frames = [front_end.process(image) for image in [half] + [texture()] * 24]
    assert (frames[-1].keypoints["x"] > 170).sum() > 25 and len(frames[-1].ids) == 200


def test_tracks_stay_out_of_a_mask():
    mask = np.ones((240, 320), bool)
    mask[:, 150:200] = False
    front_end = FrontEnd(300, mask=mask)
    for number in range(6):
        x = np.rint(front_end.process(filmed(5.5 * number)).keypoints["x"])
        assert len(x) > 295 and not ((x >= 150) & (x < 200)).any()


def test_nothing_compiles_after_the_warm_up():
    script = """
import gc, numba, numpy as np
from beblid_ros import FrontEnd, set_threads
from beblid_ros.tracking.warmup import warm_up
from support import flight, texture
image_sets = list(flight(frames=4).image_sets())
set_threads(1)
warm_up("triplet-512")
set_threads(2)
def compiled():
    kernels = [k for k in gc.get_objects() if isinstance(k, numba.core.dispatcher.Dispatcher)]
    return {(k.__module__, k.__name__, str(signature)) for k in kernels for signature in k.signatures}
before = compiled()
others = {"upright": True, "downscale": 2, "mask": np.ones((320, 480))}
for options in ({}, {"align": False}, {"guided": False}, others):
    front_end = FrontEnd(**options)
    for cameras in (image_sets[0].cameras, (None,)):
        front_end.set_cameras(*cameras)
        for one in image_sets:
            front_end.process(one.image, right=one.right)
        for image in (one.image[::-1, ::-1], one.image * 0, one.image, texture(480, 320), texture(2, 2), texture(2, 2)):
            front_end.process(image, depth=np.ones(image.shape)[::-1])
print(sorted(compiled() - before))
"""
    assert python("-c", script) == "[]\n"


def test_new_keypoints_avoid_a_part_of_the_view_where_they_never_last():
    front_end, counts = FrontEnd(300), []
    for number in range(12):
        image = texture().copy()
        image[:, 160:] = texture(160, 240, seed=number + 1)
        counts.append((front_end.process(image).keypoints["x"] > 170).sum())
    assert 0 < np.mean(counts[6:]) < 0.4 * counts[0]
