import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from beblid_ros.nodes.common.dds import SHARED_MEMORY
from beblid_ros.nodes.common.middleware import is_sourced
from support import environment, flight, missing, need

need("rclpy", "rosbags")

from support.bags import write_bag  # noqa: E402


def test_best_effort_1080p_gets_through_with_the_shipped_profile(probe):
    probe.start("feature_node")
    script = f"""

import cv2, numpy as np
from rclpy.qos import qos_profile_sensor_data
from support import texture
from support.ros import Probe
with Probe() as probe:
    probe.listen("{probe.namespace}/features")
    publisher = probe.publisher("{probe.namespace}/image", qos=qos_profile_sensor_data)
    large = cv2.resize(texture(), (1920, 1080))
    for _ in range(20):
        probe.answer(publisher, probe.image(np.dstack([large] * 3)), "{probe.namespace}/features")
"""
    camera = probe.beblid("dds", sys.executable, "-c", script)
    assert camera.popen.wait(240) == 0, camera.output


def test_neither_a_kill_nor_a_signal_while_compiling_leaves_shared_memory(probe, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def start():
        node = probe.start("feature_node")
        probe.until(lambda: "compiling" in node.output)
        files = [os.path.realpath(link) for link in Path(f"/proc/{node.popen.pid}/fd").iterdir()]
        segments = [SHARED_MEMORY / name for name in re.findall(r"(fast\w+_[0-9a-f]{16})_el", " ".join(files))]
        assert max(segment.stat().st_size for segment in segments) > 32 << 20
        return node, segments

    killed, of_killed = start()
    killed.stop(signal.SIGKILL)
    interrupted, of_interrupted = start()
    assert not any(segment.exists() for segment in of_killed)
    assert interrupted.stop() == 0 and not any(segment.exists() for segment in of_interrupted)
    assert "PROFILES_FILE" not in interrupted.output


@pytest.fixture
def hosts():
    """Two network namespaces, joined by one link and to nothing else."""
    names = [f"beblid{os.getpid()}{side}" for side in "ab"]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        missing("network namespaces")
    commands = [f"netns add {names[1]}", f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}"]
    for number, name in enumerate(names, 1):
        commands += [
            f"-n {name} {step}"
            for step in (f"address add 10.77.0.{number}/24 dev wire", "link set wire up", "link set lo up")
        ]
    try:
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name])


def test_a_camera_confined_to_localhost_opens_no_port_to_the_network(hosts):
    """Humble confines a process by adding a transport for the loopback alone. This shows that ours adds no other."""
    script = """
import rclpy, rclpy.node
rclpy.init()
node = rclpy.node.Node("camera")
print(*(int(line.split()[1][-4:], 16) for line in open("/proc/net/udp").readlines()[1:]))
"""

    def ports(localhost_only):
        # The system's default range is the one in which later releases add no transport themselves.
        settings = {"ROS_LOCALHOST_ONLY": localhost_only, "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT"}
        camera = ["env", "ROS_LOCALHOST_ONLY=0", sys.executable, "-c", script]
        command = ["ip", "netns", "exec", hosts[0], sys.executable, "-m", "beblid_ros", "dds", *camera]
        return set(map(int, subprocess.check_output(command, env=environment(**settings)).split()))

    multicast, confined = 7400 + 250 * int(os.environ.get("ROS_DOMAIN_ID") or 0), ports("1")
    assert multicast in ports("0") and multicast not in confined
    # From Kilted on, ROS's own range takes over, whose nodes find each other by unicast.
    assert bool(confined) == is_sourced("libfastdds")


def test_odometry_on_another_host_resumes_after_the_link_is_cut(probe, hosts, tmp_path):
    def on(host, *arguments):
        # UDP only, since the namespaces share their memory as two real hosts would not.
        return probe.run(
            "ip",
            "netns",
            "exec",
            host,
            sys.executable,
            *arguments,
            ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET",
            ROS_LOCALHOST_ONLY="0",
            FASTDDS_BUILTIN_TRANSPORTS="UDPv4",
        )

    echo = """
import rclpy, nav_msgs.msg
rclpy.init()
node = rclpy.create_node("echo")
say = lambda m: print("tracking" if m.twist.covariance[0] < 1 else "lost", flush=True)
node.create_subscription(nav_msgs.msg.Odometry, "odom", say, 10)
rclpy.spin(node)
"""
    on(hosts[0], "-m", "beblid_ros.nodes.feature_node")
    on(hosts[0], "-m", "beblid_ros", "play", write_bag(flight(), tmp_path / "bag"), "--loop", "--rate", 0.5)
    odometry, listener = on(hosts[1], "-m", "beblid_ros.nodes.odometry_node"), on(hosts[1], "-c", echo)
    probe.until(lambda: listener.output.count("tracking") > 5)
    subprocess.run(["ip", "-n", hosts[0], "link", "set", "wire", "down"], check=True)
    probe.spin(3)
    before = listener.output.count("tracking")
    probe.spin(1)
    assert listener.output.count("tracking") == before
    subprocess.run(["ip", "-n", hosts[0], "link", "set", "wire", "up"], check=True)
    probe.until(lambda: listener.output.count("tracking") > before + 15)
    assert odometry.popen.poll() is None and "Traceback" not in odometry.output
