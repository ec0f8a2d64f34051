"""Under each fault the pose is right, or lost, or within its covariance, and the cause is named."""

import dataclasses
from importlib.util import find_spec

import cv2
import numpy as np
import pytest

from beblid_ros import Camera, FrontEnd, Odometry, Pipeline
from beblid_ros.evaluation.flight import Flight
from beblid_ros.formats.messages.clouds import frame_records
from beblid_ros.tracking.drawing import draw_tracks
from beblid_ros.tracking.image_set import ImageSet
from support import flight, panned, python, texture
from support.faults import Flown, tour, turned, with_body, with_dirt

both = pytest.mark.parametrize("source", ["right", "depth"])


def noisy(grey, seed, sigma=3):
    return np.clip(grey + np.random.default_rng(seed).normal(0, sigma, (320, 480)), 0, 255).astype(np.uint8)


@both
def test_a_clean_flight_has_no_finding_and_no_mask(source):
    flown = Flown(tour(source))
    assert not flown.causes and flown.tracked.all() and flown.pipeline.frame.masked is None
    assert flown.misses.max() < 0.02


@both
def test_the_robots_own_body_is_masked_from_the_second_frame(source):
    flown = Flown(tour(source), with_body(0.4))
    frame = flown.pipeline.frame
    assert flown.tracked.all() and flown.misses.max() < 0.04 and list(flown.causes) == ["fixed_part"]
    assert frame.masked[26:].mean() > 0.5 and frame.masked[:20].mean() < 0.06
    picture = draw_tracks(np.zeros((320, 480), np.uint8), *frame_records(frame), frame.masked)
    assert (picture[210:, :, 0] > 100).mean() > 0.5
    assert Flown(tour(source), with_body(0.4), learn_mask=False).pipeline.frame.masked is None


def test_a_body_does_not_hide_that_the_world_has_jumped():
    """No track on the world is found by its patch alone, so all that is followed stands still."""
    body, front_end = with_body(0.5), FrontEnd()
    for number, shift in enumerate((0, 70)):
        images = ImageSet(0, panned(shift, 0, 480, 320), cameras=tour().cameras)
        frame = front_end.process(body(number, images)["image"])
    ways = frame.train_pixels[:, 0] - frame.keypoints["x"][frame.matches["query"]]
    assert np.count_nonzero(np.abs(ways - 70) < 0.5) > 150 and np.count_nonzero(np.abs(ways) < 0.5) > 150


def test_a_mask_goes_with_its_cause():
    body = with_body(0.4)
    flown = Flown(tour(), lambda number, images: body(number, images) if number < 6 else {})
    assert flown.pipeline.frame.masked is None and not flown.pipeline.findings


def test_dirt_that_takes_the_scenes_depth():
    flown = Flown(tour("depth"), with_dirt(120))
    assert flown.tracked.all() and flown.misses.max() < 0.06
    # The made-up textures are so strong that these specks get no tracks.
    assert "fixed_part" in flown.causes or not find_spec("skimage")


@pytest.mark.parametrize(
    "specks", [90, pytest.param(140, marks=pytest.mark.xfail(reason="so much dirt wins again when its mask is let go"))]
)
def test_dirt_that_outshines_the_scene_gives_itself_away_by_its_depths(specks):
    flown = Flown(tour("depth"), with_dirt(specks, faintness=3))
    assert np.ptp(flown.misses[10:20]) < 0.03 and flown.tracked[10:20].all()


def test_hot_pixels_in_the_dark():
    hot = (np.random.default_rng(0).random((320, 480)) < 0.003) * 90
    flown = Flown(tour("depth"), lambda number, images: {"image": noisy(0.12 * images.image + 4 + hot, number, 1)})
    assert flown.tracked.all() and flown.misses.max() < 0.05 and list(flown.causes) == ["hot_pixels"]


@pytest.mark.parametrize(
    ("degrees", "causes"),
    [
        ((0, 0.5, 0), {"stereo_yaw"}),
        ((0, -0.5, 0), {"stereo_yaw"}),
        ((0.5, 0, 0), {"stereo_tilt"}),
        ((0.4, 0.4, 0.4), {"stereo_yaw", "stereo_tilt"}),
    ],
)
def test_a_bent_pair_is_learnt_and_fed_back_to_the_stereo_search(degrees, causes):
    flown, clean = Flown(tour(), cameras=turned(tour().cameras, *degrees)), Flown(tour())
    assert flown.causes.keys() == causes and flown.tracked.all() and flown.is_honest and flown.misses[-1] < 0.04
    depths = [np.nanmedian(one.pipeline.frame.points[:, 2]) for one in (flown, clean)]
    assert depths[0] == pytest.approx(depths[1], rel=0.05)


def test_a_late_right_camera_is_named():
    fine = Flight("tour", size=(480, 320), fps=100)
    flown = Flown(tour(), lambda number, images: {"right": fine.view(10 * number + 2, 1)[0]})
    assert "about 20 ms after" in flown.causes["second_late"].text and flown.is_honest


def as_ranges(number, images):
    rays = images.cameras[0].normalize(np.argwhere(np.ones((320, 480)))[:, ::-1])
    return {"depth": images.depth * np.sqrt(1 + (rays**2).sum(1)).reshape(320, 480)}


@pytest.mark.parametrize(
    ("cause", "severity", "lens", "edit"),
    [
        ("focal_aspect", "corrected", {"fy": 230.0}, None),
        ("depth_meaning", "corrected", {}, as_ranges),
        ("focal_length", "fault", {"fx": 340.0, "fy": 340.0}, None),
        ("lens_model", "fault", {"distortion": (0.2, 0, 0, 0)}, None),
    ],
)
def test_a_wrong_camera_model_is_named(cause, severity, lens, edit):
    recording = tour("depth")
    flown = Flown(recording, edit or (lambda *_: {}), [dataclasses.replace(recording.cameras[0], **lens)])
    assert flown.causes[cause].severity == severity and flown.causes[cause].certainty == "likely" and flown.is_honest
    assert flown.misses[-1] < 0.06 or severity == "fault"


@both
def test_a_frozen_camera_is_lost(source):
    held = list(tour(source).image_sets())[10]
    frozen = {"image": held.image, "right": held.right, "depth": held.depth}
    flown = Flown(tour(source), lambda number, images: frozen if 10 < number < 20 else {})
    assert not flown.tracked[11:20].any() and flown.tracked[22:].all() and flown.is_honest
    assert list(flown.causes) == ["camera_frozen"] and not flown.pipeline.findings


def test_a_simulated_camera_may_rest_without_noise():
    image_sets = list(tour().image_sets())
    pipeline = Pipeline(*tour().cameras)
    found = [pipeline.process(image_sets[0].image, n * 10**8, image_sets[0].right) for n in range(8)]
    assert all(e.tracking for e in found) and [(f.severity, f.certainty) for f in pipeline.findings] == [
        ("note", "possible")
    ]


@both
@pytest.mark.parametrize("cause", ["second_frozen", "second_dead"])
def test_a_dead_second_image_gives_no_depths(source, cause):
    held = getattr(list(tour(source).image_sets())[10], source) * (cause == "second_frozen")
    flown = Flown(tour(source), lambda number, images: {source: held} if number > 10 else {})
    assert {cause, "no_depths"} <= flown.causes.keys() and flown.is_honest
    assert np.isnan(flown.pipeline.frame.points).all() and flown.sigmas[-1] > 1.4 * Flown(tour(source)).sigmas[-1]


def test_noise_on_a_bare_wall_is_no_motion():
    y, x = np.mgrid[-160:160, -240:240]
    front_end, odometry = FrontEnd(camera=Camera(400, 400, 240, 160)), Odometry()
    frames = (noisy(170 - (x * x + y * y) / 1200, number) for number in range(10))
    found = [odometry.update(front_end.process(f, n * 10**8, depth=np.ones(f.shape))) for n, f in enumerate(frames)]
    assert not any(e.tracking for e in found[1:]) and found[-1].covariance[0, 0] == pytest.approx(
        (2 * 0.9) ** 2, rel=0.1
    )


@pytest.mark.parametrize("step_s", [1.7e9, -500])
def test_a_step_of_the_clock_costs_one_velocity(step_s):
    flown = Flown(tour(), lambda number, images: {"stamp_ns": images.stamp_ns + int(step_s * 1e9) * (number >= 15)})
    assert flown.tracked.all() and flown.misses.max() < 0.02 and flown.sigmas[-1] < 0.1
    assert [n for n, e in enumerate(flown.estimates) if not e.has_velocity] == [0, 15]


def test_after_a_loss_the_pose_rejoins_no_place_that_is_out_of_reach():
    """A camera slides along a wall whose pattern repeats every 2 m, and is blind for 0.7 m."""
    wall, camera = np.tile(texture(400, 240, 2), 5), Camera(200, 200, 160, 120)
    pipeline, loops = Pipeline(camera, places=True, min_age_s=4, search_hz=0), 0
    for number in range(90):
        image = cv2.add(wall[:, 16 * number :][:, :320], number % 3) * (not 60 <= number < 68)
        estimate = pipeline.process(image, number * 10**8, depth=np.ones((240, 320), np.float32))
        loops += len(pipeline.loops)
    assert estimate.tracking and estimate.pose[0, 3] == pytest.approx(89 * 0.08, abs=0.5) and not loops


def test_two_parts_of_the_view_that_disagree_widen_the_covariance():
    """The lower half slides at another speed than the upper, and nothing says which is the world."""
    sigmas = []
    for lower_speed in (6, 3):
        pipeline = Pipeline(Camera(200, 200, 160, 120))
        for n in range(25):
            image = np.vstack(
                [texture(500, 120, 1)[:, 6 * n :][:, :320], texture(500, 120, 2)[:, lower_speed * n :][:, :320]]
            )
            estimate = pipeline.process(image, n * 10**8, depth=np.ones((240, 320), np.float32))
        sigmas.append(estimate.covariance[0, 0] ** 0.5)
    assert sigmas[0] < 0.02 and 0.36 / 5 < sigmas[1] < 0.36


def test_a_propeller_and_flickering_lamps_are_no_faults():
    def edit(number, images):
        image = (images.image * (0.85 + 0.15 * np.sin(np.arange(320)[:, None] / 20 + 1.3 * number))).astype(np.uint8)
        tip = np.rint(150 * np.array([np.cos(2.4 * number), np.sin(2.4 * number)])).astype(int)
        return {"image": cv2.line(image, (40, 30), (40 + tip[0], 30 + tip[1]), 20, 14)}

    flown = Flown(flight("tour", 30, "depth", fps=10), edit)
    assert not flown.causes and flown.tracked.all() and flown.misses.max() < 0.03


INTERRUPTED = """
import signal, numpy as np
from beblid_ros import Pipeline
from support import flight
recording = flight(with_imu=True)
images = list(recording.image_sets())
signal.signal(signal.SIGALRM, signal.default_int_handler)
for imu in (None, recording.imu):
    pipeline, number = Pipeline(*recording.cameras, imu=imu, max_features=300), 0
    def step():
        global number
        number += 1
        one = images[abs(number % 22 - 11)]
        for part in range(10 * bool(imu)):
            pipeline.add_imu(number * 50_000_000 + part * 5_000_000, *images[3].imu[part][1:])
        return pipeline.process(one.image, number * 50_000_000, one.right)
    for delay in np.random.default_rng(0).uniform(1e-4, 6e-3, 200):
        try:
            signal.setitimer(signal.ITIMER_REAL, delay)
            for _ in range(50):
                step()
        except KeyboardInterrupt:
            pass
    print([step().tracking for _ in range(250 if imu else 4)][-1])
"""


def test_ctrl_c_is_a_keyboard_interrupt_and_leaves_the_pipeline_usable():
    assert python("-c", INTERRUPTED).split() == ["True", "True"]
