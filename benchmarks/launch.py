"""What a launch costs a robot: CPU, memory and latency of all its processes, on a real stereo sequence at 20 Hz.

Only `odom` has a subscriber. If OTHER names another checkout, such as an earlier release's, that takes its turn too.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image

from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.nodes.common.dds import use_shipped_profile
from beblid_ros.nodes.common.messages import info_messages
from benchmarks.tables import Table, print_tables
from support import ROOT
from support.ros import Probe

PERIOD, FRAMES, FIRST_FRAMES = 0.05, 360, 60


def family(pid: int) -> list[int]:
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
    return [pid, *(descendant for child in children for descendant in family(int(child)))]


def cpu_seconds(pid: int) -> float:
    fields = [Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split() for member in family(pid)]
    return sum(int(ticks) for row in fields for ticks in row[11:15]) / os.sysconf("SC_CLK_TCK")


def pss_mb(pid: int) -> float:
    texts = [Path(f"/proc/{member}/smaps_rollup").read_text() for member in family(pid)]
    return sum(int(text.split("Pss:")[1].split()[0]) for text in texts) / 1024


def measure(checkout: Path, kind: str, image_sets: list) -> tuple[str, ...]:
    with Probe() as probe:
        command = sys.executable, "-m", "beblid_ros", "run", kind, "--namespace", probe.namespace
        pid, arrived = probe.run("env", "-C", checkout, f"PYTHONPATH={checkout}", *command).popen.pid, {}
        probe.node.create_subscription(Odometry, "odom", lambda m: arrived.update({stamp_of(m): time.time()}), 100)
        infos = [probe.node.create_publisher(CameraInfo, f"{side}camera_info", 10) for side in ("", "right/")]
        cameras = [probe.node.create_publisher(Image, "right/image", 10), probe.publisher("image")]
        for node in ["odometry_node"] + ["place_node"] * (kind == "slam"):
            probe.served(node)
        sent, at_start = {}, cpu_seconds(pid)
        for number in range(FRAMES):
            images, header, due = image_sets[number % len(image_sets)], probe.header(), time.time() + PERIOD
            if number == FIRST_FRAMES:
                before = cpu_seconds(pid)
            for publisher, info in zip(infos, info_messages(header, images.cameras, images.image.shape)):
                publisher.publish(info)
            stamp_ns = header.stamp.sec * 10**9 + header.stamp.nanosec
            for publisher, message in zip(cameras, [probe.image(i, stamp_ns) for i in (images.right, images.image)]):
                sent[stamp_ns] = time.time()
                publisher.publish(message)
            probe.spin(due - time.time())
        delays = [arrived[stamp] - at for stamp, at in list(sent.items())[FIRST_FRAMES:] if stamp in arrived]
        cpu_ms, poses = 1e3 * (cpu_seconds(pid) - before) / len(delays), f"{len(delays)} of {FRAMES - FIRST_FRAMES}"
        return poses, f"{cpu_ms:.1f}", f"{pss_mb(pid):.0f}", f"{1e3 * np.median(delays):.1f}", f"{at_start:.1f}"


def launches(data: Path) -> Table:
    yield (
        "Launch",
        "Poses",
        "CPU ms a pose",
        "PSS, MB",
        "Image published to `odom` received, median ms",
        "CPU s to start",
    )
    forward = list(open_recording(data / "sequences" / "euroc_mh01").image_sets())
    there_and_back = forward + forward[-2:0:-1]
    folders = [Path(folder).resolve() for folder in (ROOT, os.environ.get("OTHER")) if folder]
    for folder in folders:
        # A launch that has to compile keeps the compiler's memory. On a robot the install has done that.
        measure(folder, "slam", there_and_back)
    for kind in ("odometry", "slam"):
        for folder in folders:
            name = f"`{kind}`" + f" of {folder}" * (folder != folders[0])
            yield name, *measure(folder, kind, there_and_back)


if __name__ == "__main__":
    use_shipped_profile()
    print_tables(launches)
