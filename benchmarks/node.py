"""feature_node across processes: added latency, large frames, overload, and a soak with bad frames."""

import sys
import time
from pathlib import Path

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2

from beblid_ros import FrontEnd
from beblid_ros.evaluation.flight import Flight
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.nodes.common.dds import use_shipped_profile
from beblid_ros.nodes.common.messages import filled
from benchmarks.tables import Table, print_tables
from support.ros import Probe

RELAY = """
import rclpy, sensor_msgs.msg as m
rclpy.init()
node = rclpy.create_node("relay")
out = node.create_publisher(m.PointCloud2, "relayed", 10)
node.create_subscription(m.Image, "relay_image", lambda image: out.publish(m.PointCloud2(header=image.header)), 10)
rclpy.spin(node)
"""


def frames(size: tuple[int, int], count: int = 8) -> list[np.ndarray]:
    images = [image_set.image for image_set in Flight(frames=count, depth_source="", size=size).image_sets()]
    return images + images[-2:0:-1]


def arrivals(probe: Probe, topic: str) -> dict[int, float]:
    """Return a dictionary that fills with each answer's stamp and time of arrival."""
    times: dict[int, float] = {}
    probe.node.create_subscription(PointCloud2, topic, lambda m: times.update({stamp_of(m): time.perf_counter()}), 100)
    return times


def send(probe: Probe, publisher, message, stamp_ns: int | None = None) -> tuple[int, float]:
    message.header = probe.header(stamp_ns)
    started = time.perf_counter()
    publisher.publish(message)
    return stamp_of(message), started


def round_trip(probe: Probe, publisher, message, answers: dict[int, float]) -> float:
    stamp, started = send(probe, publisher, message)
    return probe.until(lambda: answers.get(stamp)) - started


def latency(probe: Probe) -> tuple[str, str]:
    """The node, a bare relay and the front end alone take turns, each after the same rest."""
    probe.start("feature_node", threads=1)
    probe.run(sys.executable, "-c", RELAY, "--ros-args", "-r", f"__ns:={probe.namespace}")
    images, front_end = frames((752, 480)), FrontEnd()
    matches, relayed, _ = (arrivals(probe, topic) for topic in ("matches", "relayed", "features"))
    to_node, to_relay, times = probe.publisher("image"), probe.publisher("relay_image"), []
    for image in images * 45:
        message, row = probe.image(image), []
        for publisher, answers in ((to_node, matches), (to_relay, relayed)):
            probe.spin(0.015)
            row.append(round_trip(probe, publisher, message, answers))
        probe.spin(0.015)
        times.append([*row, sum(front_end.process(image).timings_ms.values()) / 1e3])
    (node, relay, alone), tail = (np.percentile(times[30:], rank, axis=0) * 1e3 for rank in (50, 99))
    return "Image published to matches received, 752x480", (
        f"Median {node:.1f} ms: {relay:.1f} as for a bare rclpy relay, {alone:.1f} for the front end, "
        f"and {node - relay - alone:.1f} added. 99th percentile {tail[0]:.1f} ms"
    )


def stream(
    probe: Probe, publisher, messages: list, hz: float, count: int, answers: dict[int, float]
) -> tuple[np.ndarray, float]:
    """Publish at a rate. Returns the latencies of the frames that were answered, in ms, and the rate reached."""
    sent, started = [], time.perf_counter()
    for number in range(count):
        probe.spin(max(started + number / hz - time.perf_counter(), 1e-4))
        sent.append(send(probe, publisher, messages[number % len(messages)], 10**12 + time.monotonic_ns()))
    reached = count / (time.perf_counter() - started)
    probe.spin(1)
    return np.array([answers[stamp] - at for stamp, at in sent if stamp in answers]) * 1e3, reached


def large(probe: Probe) -> tuple[str, str]:
    probe.start("feature_node")
    messages = [filled(probe.image(np.dstack([image] * 3)), {"encoding": "rgb8"}) for image in frames((1920, 1080), 4)]
    answers, publisher = arrivals(probe, "matches"), probe.publisher("image", qos=qos_profile_sensor_data)
    times, _ = stream(probe, publisher, messages, 30, 900, answers)
    return (
        "1080p rgb8 at 30 Hz, best effort",
        f"{900 - len(times)} of 900 lost, median latency {np.median(times):.1f} ms",
    )


def overload(probe: Probe) -> tuple[str, str]:
    """The node is given a heavy job, or this machine could not publish ten times faster than it serves."""
    probe.start("feature_node", threads=1, detector="sift")
    messages = [probe.image(image) for image in frames((752, 480))]
    answers, publisher = arrivals(probe, "matches"), probe.publisher("image", qos=qos_profile_sensor_data)
    frame_ms = 1e3 * np.median([round_trip(probe, publisher, message, answers) for message in messages * 2])
    times, hz = stream(probe, publisher, messages, 10_000 / frame_ms, 3000, answers)
    median, tail = np.percentile(times, (50, 99)) / frame_ms
    return (
        f"{hz * frame_ms / 1e3:.0f} times the rate that it can serve, slowed by the SIFT detector",
        f"Latency of {median:.1f} frame times. 99th percentile {tail:.1f}",
    )


def soak(probe: Probe, count: int = 50_000) -> tuple[str, str]:
    node, rng = probe.start("feature_node"), np.random.default_rng(0)
    good = [[probe.image(image) for image in frames(size)] for size in ((752, 480), (640, 400))]
    faults = {"step": 7}, {"encoding": "junk"}, {"height": 60_000}, {"encoding": "rgba16"}, {"width": 0}
    bad = [filled(probe.image(frames((64, 48), 1)[0]), fault) for fault in faults]
    stamp, bad_count, memory = 0, 0, []
    for topic in ("matches", "features"):
        probe.node.create_subscription(PointCloud2, topic, lambda _: None, 100, raw=True)
    publisher, camera = probe.publisher("image"), 0
    for number in range(count):
        if number % 5000 == 4999:
            probe.spin(0.3)
            probe.node.destroy_publisher(publisher)
            publisher, camera = probe.publisher("image"), 1 - camera
            memory.append(int(Path(f"/proc/{node.popen.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1024)
        stamp = stamp + 10**7 if rng.random() > 0.002 else int(rng.integers(10**15))
        broken = rng.random() < 0.05
        bad_count += broken
        send(probe, publisher, bad[number % len(bad)] if broken else good[camera][number % len(good[0])], stamp)
        probe.spin(0.002)
    probe.spin(2)
    _, values = probe.status("feature_node")
    counts = ", ".join(f"{values[name]} `{name}`" for name in ("published", "skipped", "dropped", "lost_in_middleware"))
    return (
        f"{count:,} frames, {bad_count} of them malformed, with time jumps and camera restarts",
        f"{counts}. Resident memory {min(memory):.0f} to {max(memory):.0f} MB",
    )


def feature_node(_: Path) -> Table:
    yield "Test", "Result"
    for part in (latency, large, overload, soak):
        with Probe() as probe:
            yield part(probe)


if __name__ == "__main__":
    use_shipped_profile()
    print_tables(feature_node)
