import signal
import sys

import numpy as np

from beblid_ros import Places, read_matches
from beblid_ros.evaluation.flight import Flight
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from beblid_ros.geometry.poses import inverse, rigid
from beblid_ros.launching.plans import NodePlan
from beblid_ros.launching.supervisor import command_of
from support import FIXTURES, flight, need
from support.generated import needs_tf
from support.place_scene import SECOND, Ring, on_ring, readings

need("rclpy", "rosbags", "gtsam")
from geometry_msgs.msg import PoseWithCovarianceStamped  # noqa: E402
from nav_msgs.msg import Odometry, Path  # noqa: E402
from sensor_msgs.msg import PointCloud2  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402
from visualization_msgs.msg import MarkerArray  # noqa: E402

from beblid_ros.nodes.common.messages import cloud_message, header_message, pose_message  # noqa: E402
from support.bags import write_bag  # noqa: E402
from support.robot import odometry_of  # noqa: E402

CAMERAS = [on_ring(step / 30) for step in range(32)]
BASES = [pose @ inverse(BODY_FROM_OPTICAL) for pose in CAMERAS]
# What the stored map shows.
STORED_WORLD = Ring(count=2500)


def drive(probe, steps, start_ns=SECOND):
    """Return the last `map_pose` and reading, and the odometry's publisher."""
    probe.listen("map_pose", PoseWithCovarianceStamped)
    features, odom, world = probe.publisher("features", PointCloud2), probe.publisher("odom", Odometry), Ring()
    for step, reading in zip(steps, readings([BASES[step] for step in steps], 0.001, start_ns=start_ns)):
        odom.publish(odometry_of(reading))
        cloud = cloud_message(header_message(reading.stamp_ns, "optical"), world.features(CAMERAS[step]))
        last = probe.answer(features, cloud, "map_pose")
    return last, reading, odom


def call(probe, service):
    return probe.call(Trigger, f"place_node/{service}")


def test_a_round_closes_its_loop_and_a_kill_loses_nothing(probe, tmp_path):
    node = probe.start("place_node", map_file=str(tmp_path / "ring.map"))
    loops, poses = probe.listen("loops"), probe.listen("loop_poses", PoseWithCovarianceStamped)
    paths, markers = probe.listen("map_path", Path), probe.listen("loop_markers", MarkerArray)
    last, reading, _ = drive(probe, range(32))
    truth = inverse(BASES[0]) @ BASES[31]
    assert last.header.frame_id == "map" and np.allclose(pose_of(last), truth, atol=0.02)
    assert not np.allclose(reading.pose, truth, atol=0.1)
    deviations = np.sqrt(last.pose.covariance[:21:7])
    assert (np.abs(pose_of(last) - truth)[:3, 3] < 3 * deviations).all() and (deviations < 0.1).all()

    probe.until(lambda: len(poses) == len(loops) and stamp_of(loops[-1]) == stamp_of(last))
    for loop, pose in zip(loops, poses):
        matches, now = read_matches(loop), stamp_of(loop) // SECOND - 1
        (then,) = set(matches["train_sec"].tolist())
        assert (pose.header.frame_id, stamp_of(pose)) == (f"place_{then * SECOND}", stamp_of(loop)) and now - then > 15
        assert np.allclose(pose_of(pose), inverse(CAMERAS[then - 1]) @ CAMERAS[now], atol=0.03) and len(matches) > 25

    probe.until(
        lambda: paths and markers and len(paths[-1].poses) == 32 and stamp_of(markers[-1].markers[0]) == stamp_of(last)
    )
    assert np.allclose(list(map(pose_of, paths[-1].poses)), inverse(BASES[0]) @ BASES, atol=0.15)
    places = int(probe.status("place_node", lambda message, _: message == "localised")[1]["places"])
    assert len(markers[-1].markers[0].points) == places >= 29 and len(markers[-1].markers[1].points) >= 4
    assert call(probe, "save_graph").success
    assert (tmp_path / "ring.map.g2o").read_text().count("VERTEX_SE3:QUAT") == places
    node.stop(signal.SIGKILL)
    assert len(Places.load(tmp_path / "ring.map")) == places


@needs_tf
def test_map_to_odom_completes_the_odometrys_pose(probe):
    from tf2_msgs.msg import TFMessage

    probe.start("place_node")
    links = probe.listen("tf", TFMessage)
    last, reading, odom = drive(probe, range(32))
    odom.publish(odometry_of(reading._replace(stamp_ns=40 * SECOND)))
    link = probe.until(lambda: [m.transforms[0] for m in links if stamp_of(m.transforms[0]) >= 40 * SECOND])[0]
    assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
    assert np.allclose(pose_of(link) @ reading.pose, pose_of(last), atol=1e-6)


def test_three_nodes_find_the_robot_in_yesterdays_map_within_five_frames(probe, tmp_path):
    yesterday = flight(frames=14, fps=4)
    run = ("run", "slam", "--namespace", probe.namespace, "--map-file", tmp_path / "yard.map")
    nodes = probe.beblid(*run)
    poses = probe.listen("map_pose", PoseWithCovarianceStamped)
    player = probe.beblid(
        "play", write_bag(yesterday, tmp_path / "1"), "--namespace", probe.namespace, "--out", tmp_path / "a"
    )
    probe.until(lambda: player.popen.poll() is not None)
    assert nodes.stop() == 0 and len(Places.load(tmp_path / "yard.map")) >= 3

    class Later(Flight):
        def pose(self, number):
            return super().pose(number + 43) @ rigid(np.eye(3), np.array([0.3, -0.2, 0]))

    today = Later(frames=5, size=(480, 320)).recording()
    nodes = probe.beblid(*run)
    probe.until(lambda: "loaded" in nodes.output)
    probe.status("place_node", lambda message, _: "not localised" in message)
    poses.clear()
    probe.beblid("play", write_bag(today, tmp_path / "2"), "--namespace", probe.namespace, "--out", tmp_path / "b")
    found = probe.until(lambda: poses)[0]
    origin, truth = (
        pose @ inverse(BODY_FROM_OPTICAL) for pose in (yesterday.truth.poses[0], today.truth.at(stamp_of(found), 0))
    )
    assert np.allclose(pose_of(found), inverse(origin) @ truth, atol=0.05)


def test_services_save_and_load_and_refuse_with_the_cause(probe, tmp_path):
    node = probe.start("place_node")
    drive(probe, range(3))
    assert "set the parameter map_file" in call(probe, "save_map").message
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "cut").write_bytes((stored := (FIXTURES / "places.map").read_bytes())[:999])
    (tmp_path / "old").write_bytes(stored)
    for name, service, success, words in (
        ("notes", "save_map", False, "is not a map"),
        ("cut", "load_map", False, "cut short"),
        ("new", "save_map", True, "saved 3 places"),
        ("new", "load_map", True, "loaded 3 places"),
    ):
        assert probe.set("place_node", "map_file", str(tmp_path / name)).successful
        answer = call(probe, service)
        assert answer.success == success and words in answer.message
    # Naming a file is not saving to it.
    probe.set("place_node", "map_file", str(tmp_path / "old"))
    last, *_ = drive(probe, range(2, 5), 99 * SECOND)
    assert np.allclose(pose_of(last), inverse(BASES[0]) @ BASES[4], atol=0.05) and node.stop() == 0
    assert len(Places.load(tmp_path / "new")) == 5
    assert ((tmp_path / "old").read_bytes(), (tmp_path / "notes").read_text()) == (stored, "mine")


def test_initialpose_gives_a_pose_in_a_map_that_no_view_has_matched_yet(probe):
    probe.start("place_node", map_file=str(FIXTURES / "places.map"), extend_map=False)
    hint = PoseWithCovarianceStamped(header=header_message(0, "map"))
    hint.pose.pose = pose_message(BASES[3])
    probe.publisher("initialpose", PoseWithCovarianceStamped).publish(hint)
    probe.served("place_node")
    last, *_ = drive(probe, range(15, 18))
    assert np.allclose(pose_of(last), BASES[3] @ inverse(BASES[15]) @ BASES[17], atol=0.05)
    assert last.pose.covariance[0] >= 0.25
    probe.status("place_node", lambda message, _: "going by initialpose" in message)


def test_a_damaged_map_stops_the_start_and_stays_as_it_is(probe, tmp_path):
    (tmp_path / "map").write_bytes(cut := (FIXTURES / "places.map").read_bytes()[:-1])
    node = probe.start("place_node", map_file=str(tmp_path / "map"))
    assert node.popen.wait(180) == 1 and "is cut short" in node.output and (tmp_path / "map").read_bytes() == cut


def test_without_gtsam_or_odometry_it_publishes_loops_and_outlives_bad_messages(probe):
    parameters = {"map_file": str(FIXTURES / "places.map"), "extend_map": False}
    script = "import sys; sys.modules['gtsam'] = None; from beblid_ros.nodes.place_node import main; exit(main())"
    node = probe.run(
        sys.executable, "-c", script, *command_of(NodePlan("place_node", probe.namespace, parameters, []))[3:]
    )
    probe.listen("loops")
    features, view = probe.publisher("features", PointCloud2), STORED_WORLD.features(on_ring(1 / 12))
    (other := view.copy())["model"] = 8
    for message, words in ((PointCloud2(), "not a usable"), (cloud_message(probe.header(), other), "the same weights")):
        features.publish(message)
        probe.until(lambda words=words: words in node.output)
    assert set(read_matches(probe.answer(features, cloud_message(probe.header(), view), "loops"))["train_sec"]) == {2}
    assert probe.status("place_node", lambda message, _: "GTSAM is missing" in message)[1]["places"] == "3"
    assert "tools/install --gtsam" in node.output and not probe.node.count_publishers(f"{probe.namespace}/map_path")
