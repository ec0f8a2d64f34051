"""What a map meets over many runs: false loops, later runs elsewhere, hints, change and darkness."""

import cv2
import numpy as np
import pytest

from beblid_ros import FrontEnd, Places
from beblid_ros.geometry.poses import from_motion, inverse, lengths
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.places import comparison
from beblid_ros.places.contents import joined_poses
from beblid_ros.places.graph import Edge
from beblid_ros.places.loop_closer import LoopCloser
from beblid_ros.places.map_file import MapWriter, load_map, save_map
from beblid_ros.places.mapper import Mapper
from beblid_ros.settings.places import LoopSettings
from support import texture
from support.place_scene import SECOND, Ring, drive, on_ring, readings, worst_error

STEPS, DAY = 30, 86400 * SECOND
ROUND = [on_ring(step / STEPS) for step in range(2 * STEPS)]


def visit(mapper, poses, day=0, world=None, drift=0.0, **options):
    odometry = list(readings(poses, drift, start_ns=SECOND + day * DAY))
    return drive(mapper, world or Ring(), poses, odometry, **options)


def reopened(mapper, path, optimiser=None, **options):
    save_map(path, mapper.map)
    return Mapper(mapper.settings, optimiser, load_map(path), **options)


def error_of_places(mapper):
    stamps, poses = joined_poses(mapper.map)
    truth = [inverse(ROUND[0]) @ ROUND[stamp % DAY // SECOND - 1] for stamp in stamps]
    return np.sqrt(np.mean([lengths(inverse(a) @ b)[0] ** 2 for a, b in zip(truth, poses)]))


@pytest.mark.parametrize("off", [0.7, None], ids=["a little off", "anywhere"])
def test_false_loops_in_the_graph_are_dropped(optimiser, tmp_path, off):
    visit(mapper := Mapper(LoopSettings(), optimiser), ROUND[:45], drift=0.001)
    mapper, rng = reopened(mapper, tmp_path / "map", optimiser), np.random.default_rng(0)
    graph, clean, true = mapper.map.graph, error_of_places(mapper), mapper.map.graph.edges
    for source in (3, 9, 20):
        target = source + (3 if off else 8)
        right = inverse(graph.poses[source]) @ graph.poses[target]
        pose = right @ from_motion(np.r_[off, 0, 0, 0, 0, 0]) if off else from_motion(rng.normal(0, 0.1, 6))
        graph.connect(Edge(source, target, RelativePose(pose, 1e-5 * np.eye(6)), True))
    mapper.solve()
    assert error_of_places(mapper) < 1.2 * clean and (mapper.auditor.dropped, len(graph.edges)) == (3, len(true))


def test_a_false_join_is_taken_back_when_more_places_speak_against_it(optimiser, tmp_path):
    """The second run starts in an exact copy of the first run's start, and goes on to the real one."""
    world = Ring(twin=True)
    visit(mapper := Mapper(LoopSettings(), optimiser), [*ROUND[:10], ROUND[9]], world=world)
    today, way = reopened(mapper, tmp_path / "map", optimiser), ROUND[15:16] + ROUND[14:2:-1]
    _, waypoints, closer = visit(today, way, day=1, world=world)
    assert today.auditor.dropped and today.is_joined
    for at, pose in zip(waypoints[3:], way[3:]):
        assert np.allclose(closer.trajectory.pose_of(at), inverse(ROUND[0]) @ pose, atol=0.1)


def test_a_larger_run_elsewhere_leaves_the_origin_where_it_is(optimiser, tmp_path):
    visit(mapper := Mapper(LoopSettings(), optimiser), ROUND[:3])
    visit(mapper := reopened(mapper, tmp_path / "map", optimiser), ROUND[9:17], day=1)
    assert not mapper.is_localised
    _, waypoints, closer = visit(mapper := reopened(mapper, tmp_path / "map", optimiser), ROUND[1:12], day=2)
    assert len(set(mapper.map.graph.components)) == 1 and np.array_equal(mapper.map.graph.poses[0], np.eye(4))
    assert np.allclose(closer.trajectory.pose_of(waypoints[-1]), inverse(ROUND[0]) @ ROUND[11], atol=0.05)


def test_a_level_map_stays_level_through_a_tilted_loop_and_a_run_without_an_imu(optimiser, tmp_path):
    upright = from_motion(np.array([0, 0, 0, -np.pi / 2, 0, 0]))
    odometry = [r._replace(pose=upright @ r.pose, level=True) for r in readings(ROUND[:8], drift=0.005)]
    drive(mapper := Mapper(LoopSettings(), optimiser, level=True), Ring(), ROUND[:8], odometry)
    graph = (mapper := reopened(mapper, tmp_path / "map", optimiser)).map.graph
    count, tilted = len(graph.poses), inverse(graph.poses[0]) @ graph.poses[-1] @ from_motion(np.eye(6)[3] * 0.03)
    graph.connect(Edge(0, count - 1, RelativePose(tilted, 1e-4 * np.eye(6)), True))
    visit(mapper, ROUND[5:11], day=1)
    mapper.solve()
    assert len(graph.poses) > count and np.allclose(graph.poses[:count, 2, :3], (0, -1, 0), atol=0.002)


@pytest.mark.parametrize("step", [0, 15])
def test_a_hint_picks_between_two_identical_rooms(tmp_path, step):
    visit(mapper := Mapper(LoopSettings(), None), [on_ring(n / STEPS) for n in range(-2, 18)], world=Ring(twin=True))
    truth = inverse(on_ring(-2 / STEPS)) @ ROUND[step]
    visit(today := reopened(mapper, tmp_path / "map"), [ROUND[step]], 1, Ring(twin=True), extend=False)
    assert not today.is_localised
    closer = LoopCloser(today)
    closer.hint(RelativePose(truth @ from_motion(np.array([0.5, 0, 0.3, 0, 0.2, 0])), 0.25 * np.eye(6)))
    visit(today, [ROUND[step]], 1, Ring(twin=True), extend=False, closer=closer)
    assert np.allclose(closer.trajectory.pose_of(closer.here), truth, atol=0.03)
    assert 1e-6 < closer.covariance()[0, 0] < 0.1


def test_a_stretch_that_changes_every_day_is_renewed_and_the_file_keeps_up(tmp_path):
    world, way, sizes = Ring(), ROUND[:12], []
    visit(mapper := Mapper(LoopSettings(), None), way, world=world)
    for day in range(1, 5):
        changing = np.abs(np.arctan2(world.points[:, 0], world.points[:, 2]) - 1.4) < 0.5
        world.descriptors[changing] = world.rng.integers(0, 256, (changing.sum(), 32))
        writer = MapWriter(tmp_path / "map", (mapper := reopened(mapper, tmp_path / "map")).map)
        visit(mapper, way, day, world)
        writer.catch_up()
        writer.close()
        sizes.append(len(mapper.map.places))
    loop = Places.load(tmp_path / "map").find(world.features(ROUND[7]))
    assert sizes[-1] <= len(way) + 1 and loop.train_stamp_ns > 4 * DAY
    assert np.array_equal(load_map(tmp_path / "map").graph.poses, mapper.map.graph.poses)


def test_a_full_map_stays_joined_and_keeps_its_origin(optimiser):
    _, waypoints, closer = visit(mapper := Mapper(LoopSettings(max_places=8), optimiser), ROUND[:20])
    assert len(mapper.map.places) == 8 and mapper.is_joined and error_of_places(mapper) < 0.01
    for at, pose in zip(closer.trajectory.waypoints, ROUND):
        assert np.allclose(closer.trajectory.pose_of(at), inverse(ROUND[0]) @ pose, atol=0.02)


@pytest.mark.parametrize("sigma, smoothing, light", [(4, 0.1, 0.15), (30, 1.0, 0.4)], ids=["raw", "smoothed"])
def test_noise_adds_no_places_and_a_dim_scene_does(sigma, smoothing, light):
    rng, front_end, places = np.random.default_rng(0), FrontEnd(), Places()
    for scene, most in ((0, 0), (texture() * light, 1)):
        for number in range(8):
            noise = cv2.GaussianBlur(rng.normal(0, sigma, texture().shape), (0, 0), smoothing)
            image = (30 + scene + noise).clip(0, 255).astype(np.uint8)
            places.add(front_end.process(image, (100 * most + number) * SECOND))
        assert len(places) == most


def test_one_weak_view_is_no_loop_and_two_that_agree_are(monkeypatch):
    monkeypatch.setattr(comparison, "_SURE_CORNERS", 40)
    world, places = Ring(), Places(min_age_s=1)
    places.add(first := world.features(ROUND[0]), 0)
    kept = places._mapper.map.places.place(0).features["row"]
    spread = first["id"][kept[:: len(kept) // 24]]
    world.descriptors[np.setdiff1d(first["id"], spread)] ^= world.rng.integers(0, 256, 32, np.uint8)
    views = [world.features(on_ring(share)) for share in (0.0005, 0.001)]
    assert places.find(views[1]) is None and places.add(views[0], 5 * SECOND) is None
    assert places.add(views[1], 5 * SECOND + 1).train_stamp_ns == 0


def test_python_has_the_poses_and_the_landmarks():
    world, places = Ring(), Places()
    assert places.poses()[1].shape == (0, 4, 4) and places.landmarks().shape == (0, 3)
    for step in range(6):
        places.add(world.features(on_ring(step / 40)), step * SECOND)
    stamps, poses = places.poses()
    assert len(stamps) == len(places) > 3
    assert np.allclose(poses, [inverse(ROUND[0]) @ on_ring(stamp / SECOND / 40) for stamp in stamps], atol=0.02)
    points = places.landmarks()[::20] @ ROUND[0][:3, :3].T + ROUND[0][:3, 3]
    assert np.median(np.linalg.norm(points[:, None] - world.points, axis=2).min(1)) < 0.04


def test_loops_add_no_noise_to_an_odometry_that_does_not_drift(optimiser):
    way = ROUND[:6] + ROUND[5::-1]
    loops, waypoints, closer = visit(Mapper(LoopSettings(min_age_s=2), optimiser), way)
    assert all(loops[-3:]) and worst_error(closer, waypoints, way) < 1e-6
