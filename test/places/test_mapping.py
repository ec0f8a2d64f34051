import numpy as np
import pytest

from beblid_ros.formats.g2o import g2o_text
from beblid_ros.geometry.poses import from_motion, inverse, to_motion
from beblid_ros.places.map_file import load_map, save_map
from beblid_ros.places.mapper import Mapper
from beblid_ros.places.odometry_buffer import OdometryBuffer, Reading
from beblid_ros.settings.places import LoopSettings
from beblid_ros.tracking.pace import Pace
from support.place_scene import SECOND, Ring, drive, on_ring, readings, worst_error

STEPS = 40
ROUND = [on_ring(step / STEPS) for step in range(STEPS + 3)]


def test_a_loop_takes_out_the_drift_of_a_mounted_camera(optimiser):
    mount = from_motion(np.array([0.4, 0.1, -0.2, 0.1, 1.2, 0]))
    bases = [pose @ inverse(mount) for pose in ROUND]
    odometry = list(readings(bases, drift=0.001))
    loops, waypoints, closer = drive(Mapper(LoopSettings(), optimiser), Ring(), ROUND, odometry, mount=mount)
    assert np.linalg.norm((inverse(bases[0]) @ bases[-1] - odometry[-1].pose)[:3, 3]) > 0.3
    assert not any(loops[: STEPS - 4]) and all(loops[STEPS:]) and worst_error(closer, waypoints, bases) < 0.05


def test_a_lost_stretch_is_joined_by_loops_and_not_by_its_odometry(optimiser):
    mapper, blind = Mapper(LoopSettings(), optimiser), range(10, 16)
    odometry = list(readings(ROUND, lost=blind))
    drive(half := Mapper(LoopSettings(), optimiser), Ring(), ROUND[:25], odometry, blind)
    assert len(set(half.map.graph.components)) == 2 and not half.is_joined
    _, waypoints, closer = drive(mapper, Ring(), ROUND, odometry, blind)
    assert mapper.is_joined and worst_error(closer, waypoints, ROUND) < 0.05 and waypoints[10:16] == [None] * 6


def test_without_odometry_the_views_alone_make_the_map(optimiser):
    _, waypoints, closer = drive(Mapper(LoopSettings(), optimiser), Ring(), ROUND, None)
    assert all(waypoints) and closer.mapper.is_joined and worst_error(closer, waypoints, ROUND) < 0.15


def test_an_identical_room_is_refused_by_the_way_to_it():
    mapper = Mapper(LoopSettings(), None)
    loops, _, _ = drive(mapper, Ring(twin=True), ROUND, list(readings(ROUND, drift=0.001)))
    assert mapper.refused and not any(loops[: STEPS - 4]) and all(loops[STEPS:])
    assert all(loop.train_stamp_ns not in range(15 * SECOND, 26 * SECOND) for found in loops for loop in found)


def test_more_rounds_add_next_to_nothing():
    poses = [on_ring(step / STEPS) for step in range(3 * STEPS)]
    sizes = []
    for rounds in (2, 3):
        drive(mapper := Mapper(LoopSettings(), None), Ring(), poses[: rounds * STEPS], list(readings(poses)))
        sizes.append((len(mapper.map.places), len(mapper.map.graph.edges)))
    assert sizes[1][0] <= sizes[0][0] + 1 <= STEPS and sizes[1][1] < 1.1 * sizes[0][1]


@pytest.mark.parametrize("extend", [False, True])
def test_a_robot_that_starts_outside_a_loaded_map_is_localised_once_it_enters(optimiser, tmp_path, extend):
    drive(mapper := Mapper(LoopSettings(), optimiser), Ring(), ROUND[:10], list(readings(ROUND)))
    save_map(tmp_path / "map", mapper.map)
    way = ROUND[18:6:-1]
    for stop, localised in ((4, False), (len(way), True)):
        today = Mapper(LoopSettings(), optimiser, load_map(tmp_path / "map"))
        _, waypoints, closer = drive(today, Ring(), way[:stop], list(readings(way)), extend=extend)
        assert today.is_localised == localised
    assert np.allclose(closer.trajectory.pose_of(waypoints[-1]), inverse(ROUND[0]) @ way[-1], atol=0.03)
    assert (len(today.map.places) > len(mapper.map.places)) == extend
    assert not extend or np.allclose(closer.trajectory.pose_of(waypoints[0]), inverse(ROUND[0]) @ way[0], atol=0.05)


@pytest.mark.parametrize("extend", [False, True])
def test_a_robot_that_is_carried_off_unnoticed_is_found_again_unless_that_could_wreck_the_map(tmp_path, extend):
    drive(mapper := Mapper(LoopSettings(), None), Ring(), ROUND[:12], list(readings(ROUND)))
    save_map(tmp_path / "map", mapper.map)
    today, way = Mapper(LoopSettings(), None, load_map(tmp_path / "map")), [ROUND[1]] * 2 + [ROUND[10]] * 9
    _, waypoints, closer = drive(today, Ring(), way, list(readings([np.eye(4)] * 11)), extend=extend)
    believed = inverse(ROUND[0]) @ way[0 if extend else -1]
    assert (
        np.allclose(closer.trajectory.pose_of(waypoints[-1]), believed, atol=0.05) and today.is_contradicted == extend
    )


def test_gtsam_reads_our_g2o_file(optimiser, tmp_path):
    import gtsam

    drive(mapper := Mapper(LoopSettings(), optimiser), Ring(), ROUND[:12], list(readings(ROUND)))
    (tmp_path / "graph.g2o").write_text(g2o_text(mapper.map.graph))
    factors, values = gtsam.readG2o(str(tmp_path / "graph.g2o"), True)
    assert factors.size() == len(mapper.map.graph.edges) >= 5 and factors.error(values) < 1e-3
    assert np.allclose(values.atPose3(5).matrix(), mapper.map.graph.poses[5])


def test_odometry_at_another_rate_is_interpolated_and_a_gap_or_a_jump_back_is_no_way():
    buffer, speed = OdometryBuffer(), np.array([1.0, 0, 0, 0, 0, 0])

    def travel(stamps_ms, asked_ms):
        for stamp in stamps_ms:
            buffer.add(Reading(stamp * 10**6, from_motion(speed * stamp / 1000), speed, 1e-4 * np.eye(6)))
        return buffer.travel_to(asked_ms * 10**6)

    assert travel(range(0, 400, 20), 110).way is None
    way, pose = travel([], 355)[:2]
    assert np.allclose(to_motion(way.pose), 0.245 * speed) and pose[0, 3] == pytest.approx(0.355)
    assert travel([], 500)[:2] == (None, None)
    assert travel(range(400, 700, 20), 600).way is None and travel([], 650).way
    assert travel([5000, 5020], 5010).way is None
    assert travel([100, 120], 110).way is None and travel([140], 140).way


def test_searches_keep_their_pace_after_the_hurried_ones():
    pace = Pace(hurried=3)
    assert [n for n in range(20) if pace.is_due(n * 50_000_000 + n % 3 * 10**6, 4.0)] == [0, 1, 2, 7, 12, 17]
    assert pace.is_due(0, 4.0) and pace.is_due(1, 0.0)
