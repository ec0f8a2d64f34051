import dataclasses

import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError, Camera, Describer, FrontEnd
from beblid_ros.features.keypoints import positions
from beblid_ros.geometry.verification import verify
from beblid_ros.tracking.budget import FrameBudget
from support import FIXTURES, panned, texture

CAMERA = Camera(300, 300, 160, 120)


def flow(frame):
    return positions(frame.keypoints)[frame.matches["query"]] - frame.train_pixels


def run(front_end, images, stamps=None):
    return [front_end.process(image, stamp) for image, stamp in zip(images, stamps or range(1, 10**6))]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"guided": False},
        {"align": False},
        {"upright": True},
        {"equalize": True},
        {"detector": "orb"},
        {"weights": FIXTURES / "real.weights"},
    ],
)
def test_frames_match_the_previous_one(options):
    first, second = run(FrontEnd(300, **options), [panned(0), panned(6, 3)])
    assert first.restarted and not len(first.matches) and not second.restarted and second.train_stamp_ns == 1
    assert len(second.keypoints) == len(second.descriptors) == 300 and len(second.matches) > 100
    assert np.array_equal(second.train_pixels, positions(first.keypoints)[second.matches["train"]])
    assert (np.linalg.norm(flow(second) + (6, 3), axis=1) < 3).mean() > 0.9


def test_descriptors_are_the_describers_and_callers_cannot_spoil_the_next_frame():
    front_end, reference = FrontEnd(), run(FrontEnd(), [panned(0), panned(4)])[1]
    frame = front_end.process(panned(0), 1)
    assert np.array_equal(frame.descriptors, Describer().compute(panned(0), frame.keypoints))
    frame.keypoints["x"], frame.descriptors[:], frame.ids[:] = 0, 0, 0
    with pytest.raises(BeblidError):
        front_end.process(np.zeros((0, 0)), 2)
    second = front_end.process(panned(4), 2)
    assert all(
        np.array_equal(getattr(second, name), getattr(reference, name)) for name in ("matches", "ids", "train_pixels")
    )


def test_a_jump_or_a_roll_is_followed():
    frames = run(FrontEnd(), [panned(0), panned(1), panned(170, 60), np.rot90(panned(170, 60), 2)])
    assert (np.linalg.norm(flow(frames[2]) + (169, 60), axis=1) < 3).sum() > 50
    turned = positions(frames[3].keypoints)[frames[3].matches["query"]] + frames[3].train_pixels
    assert (np.linalg.norm(turned - (319, 239), axis=1) < 3).sum() > 300


def test_two_motions_in_one_frame_are_both_matched():
    parted = (
        np.hstack([panned(0, 90)[:, :160], panned(0, 0)[:, 160:]]),
        np.hstack([panned(0, 0)[:, :160], panned(0, 90)[:, 160:]]),
    )
    down = flow(run(FrontEnd(), parted)[1])[:, 1]
    assert (np.abs(down - 90) < 3).sum() > 40 and (np.abs(down + 90) < 3).sum() > 40


def test_tracks_last_and_stay_on_their_points():
    frames, origins = run(FrontEnd(300), [panned(2 * n, n) for n in range(12)]), {}
    for number, frame in enumerate(frames):
        assert len(set(frame.ids)) == len(frame.ids)
        for track, point in zip(frame.ids, positions(frame.keypoints) + (2 * number, number)):
            origins.setdefault(track, []).append(point)
        assert [len(origins[track]) - 1 for track in frame.ids] == frame.ages.tolist()
    assert (frames[-1].ages >= 8).sum() > 120
    assert np.mean([np.ptp(points, axis=0).max() < 6 for points in origins.values() if len(points) > 3]) > 0.97


@pytest.mark.parametrize(("patience", "survive"), [(2, True), (0, False)])
def test_tracks_survive_a_missed_detection(patience, survive):
    hidden = panned(2).copy()
    hidden[:, :160] = 128
    first, _, third = run(FrontEnd(max_missed=patience), [panned(0), hidden, panned(4)])
    assert (np.isin(third.ids[third.keypoints["x"] < 130], first.ids).mean() > 0.5) == survive


def test_tracks_restart_when_time_or_the_format_jumps():
    seconds = [10, 11, 12, 1, 2, 2, 3, 60, 0, 0]
    frames = run(FrontEnd(100), [texture()] * 10, [s * 10**9 for s in seconds])
    assert [frame.restarted for frame in frames] == [True, False, False, True, False, True, False, True, True, False]
    assert not set(frames[2].ids) & set(frames[3].ids) and not len(frames[3].matches)
    frames = run(FrontEnd(100), [texture(), texture(200, 200), texture(200, 200), texture(200, 200).astype(np.uint16)])
    assert [frame.restarted for frame in frames] == [True, True, False, True]


def test_settings_change_between_frames_or_not_at_all():
    front_end = FrontEnd(100)
    front_end.process(texture(), 1)
    with pytest.raises(BeblidError, match="no weights"):
        front_end.configure(max_features=50, weights="nothing")
    assert len(front_end.process(texture(), 2).matches) == 100
    front_end.configure(max_features=50, weights="beblid-256")
    frame = front_end.process(texture(), 3)
    assert frame.restarted and frame.descriptors.shape == (50, 32)


@pytest.mark.parametrize("motion", ["still", "rotation", "flat", "general"])
def test_verification_keeps_right_matches_and_drops_wrong_ones(motion):
    rng = np.random.default_rng(0)
    points = np.c_[rng.uniform(-3, 3, (300, 2)), np.full(300, 5.0) if motion == "flat" else rng.uniform(3, 9, 300)]
    turn, shift = cv2.Rodrigues(np.array([0.02, 0.05, 0.1]) * (motion != "still"))[0], np.array([0.4, 0.1, 0.2])
    later = points @ turn.T + shift * (motion in ("flat", "general"))
    first, second = (400 * p[:, :2] / p[:, 2:] for p in (points, later))
    second += rng.normal(0, 0.3, second.shape) * (motion != "still")
    second[:60] = rng.uniform(-300, 300, (60, 2))
    flags = verify(first, second, 2.0)
    assert flags[60:].mean() > 0.97 and flags[:60].mean() < 0.12 and np.array_equal(flags, verify(first, second, 2.0))
    assert not verify(first[:5], second[:5], 2.0).any()


@pytest.mark.parametrize(
    ("options", "second", "cause"),
    [
        ({"camera": dataclasses.replace(CAMERA, size=(640, 480))}, {}, "for 640x480 images, and these are 320x240"),
        ({"camera": CAMERA, "right_camera": CAMERA}, {"right": texture()}, "no baseline"),
        ({"camera": CAMERA}, {"right": texture()}, "right camera's calibration"),
        ({"camera": CAMERA}, {"depth": np.ones((240, 240), np.uint16)}, "depth is 240x240 and the image 320x240"),
        ({"camera": CAMERA}, {"depth": texture()}, "uint16"),
        ({}, {"depth": np.ones((240, 320))}, "calibration"),
        ({"mask": np.ones((5, 5))}, {}, "no mask: it is 5x5"),
    ],
)
def test_what_does_not_fit_is_named_and_pixels_still_flow(options, second, cause):
    frame = FrontEnd(100, **options).process(texture(), **second)
    assert len(frame.keypoints) == 100 and np.isnan(frame.points).all() and cause in frame.problems[0]


def test_downscaled_results_are_in_the_original_pixels():
    large = [cv2.resize(panned(n), None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST) for n in (0, 5)]
    small, frame = run(FrontEnd(), [panned(0), panned(5)])[1], run(FrontEnd(downscale=2), large)[1]
    assert np.allclose(positions(frame.keypoints), 2 * positions(small.keypoints) + 0.5)
    assert np.allclose(flow(frame), 2 * flow(small), atol=1e-3) and np.allclose(
        frame.keypoints["size"], 2 * small.keypoints["size"]
    )


def test_equalising_finds_features_in_the_dark():
    dark = texture() // 32
    assert len(FrontEnd().process(dark).keypoints) < 20 < 200 < len(FrontEnd(equalize=True).process(dark).keypoints)


def test_the_budget_sheds_under_throttling_and_recovers():
    budget = FrameBudget()
    for full_cost, check in (
        (8, lambda: budget.effort == 1),
        (30, lambda: budget.effort * 30 <= 10 and budget.allowance(1).finest_level),
        (5, lambda: budget.effort == 1),
    ):
        for _ in range(100):
            budget.record(full_cost * budget.effort, 10)
        assert check()
    front_end = FrontEnd(budget_ms=1e-6)
    shed = run(front_end, [texture()] * 25)[-1]
    assert len(shed.keypoints) == 150 and shed.keypoints["octave"].min() == 3
    front_end.configure(budget_ms=10_000)
    assert run(front_end, [texture()] * 80)[-1].keypoints["octave"].min() == 0
