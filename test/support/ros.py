"""Real nodes in their own processes, and a probe that talks to them over DDS."""

import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from sensor_msgs.msg import Image, PointCloud2

from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.launching.plans import NodePlan
from beblid_ros.launching.supervisor import command_of
from beblid_ros.nodes.common.messages import header_message, image_message
from support import environment

_numbers = itertools.count()
# Room for a node that has to compile first, on a busy machine.
PATIENCE = 180


class Process:
    def __init__(self, command, **more):
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.popen = subprocess.Popen(
            list(map(str, command)),
            env=environment(**more),
            stdout=self._log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )

    @property
    def output(self):
        return os.pread(self._log.fileno(), 1 << 20, 0).decode(errors="replace")

    def stop(self, *signals):
        """Signal the whole group, as a terminal does, and return the exit status."""
        for number in signals or [signal.SIGINT]:
            if self.popen.poll() is None:
                os.killpg(self.popen.pid, number)
        try:
            return self.popen.wait(20)
        finally:
            self.popen.kill()


class Probe:
    """Use as a context. Everything happens in a namespace of its own."""

    def __init__(self):
        self.namespace, self._context = f"/test_{os.getpid()}_{next(_numbers)}", rclpy.Context()
        rclpy.init(context=self._context, signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
        self.node = rclpy.create_node("probe", namespace=self.namespace, context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._clients = {}
        self.got, self.processes, self._stamps = defaultdict(list), [], itertools.count(10**9, 5 * 10**7)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.stop()
        self._executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)

    def run(self, *command, **more):
        self.processes.append(Process(command, **more))
        return self.processes[-1]

    def beblid(self, *arguments):
        return self.run(sys.executable, "-m", "beblid_ros", *arguments)

    def start(self, executable, remap=(), **parameters):
        remap = {"/tf": "tf", "/tf_static": "tf_static"} | dict(remap)
        return self.run(*command_of(NodePlan(executable, self.namespace, parameters, list(remap.items()))))

    def until(self, condition, seconds=PATIENCE):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            failed = any(process.popen.poll() == 1 for process in self.processes)
            assert time.monotonic() < deadline and not failed, "gave up:\n" + "\n".join(
                process.output for process in self.processes
            )
            self._executor.spin_once(timeout_sec=0.01)
        return result

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def listen(self, topic, kind=PointCloud2, qos=100):
        self.node.create_subscription(kind, topic, self.got[topic].append, qos)
        self.until(lambda: self.node.count_publishers(self.node.resolve_topic_name(topic)))
        return self.got[topic]

    def publisher(self, topic, kind=Image, qos=10):
        """Return a publisher once it has a subscriber, and that one has had time to follow its QoS."""
        publisher = self.node.create_publisher(kind, topic, qos)
        self.until(publisher.get_subscription_count)
        self.spin(0.7)
        return publisher

    def header(self, stamp_ns=None):
        return header_message(next(self._stamps) if stamp_ns is None else stamp_ns, "optical")

    def image(self, pixels, stamp_ns=None):
        return image_message(self.header(stamp_ns), pixels)

    def answer(self, publisher, message, topic="features", then=lambda: None):
        """Publish, and return the next message on a topic that has the same stamp."""
        seen = len(self.got[topic])
        publisher.publish(message)
        then()
        return self.until(lambda: [m for m in self.got[topic][seen:] if stamp_of(m) == stamp_of(message)], 30)[0]

    def call(self, kind, name, **fields):
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready)
        self.spin(0.1)
        future = client.call_async(kind.Request(**fields))
        self.until(future.done)
        self.node.destroy_client(client)
        return future.result()

    def served(self, node):
        """Return once a node has had its turn at what was sent to it, which makes no guess at how long that takes."""
        if node not in self._clients:
            self._clients[node] = self.node.create_client(GetParameters, f"{node}/get_parameters")
            self.until(self._clients[node].service_is_ready)
            self.spin(0.1)
        for _ in range(2):
            self.until(self._clients[node].call_async(GetParameters.Request()).done)

    def set(self, node, name, value):
        return self.call(
            SetParameters, f"{node}/set_parameters", parameters=[Parameter(name, value=value).to_parameter_msg()]
        ).results[0]

    def status(self, node, wanted=lambda message, values: True):
        """Wait for a fresh diagnostic status, and return its message and values."""
        if "/diagnostics" not in self.got:
            self.listen("/diagnostics", DiagnosticArray)
        self.got["/diagnostics"].clear()
        return self.until(lambda: [pair for pair in self.statuses(node) if wanted(*pair)], 60)[-1]

    def statuses(self, node):
        ours = [s for m in self.got["/diagnostics"] for s in m.status if s.name == f"{self.namespace}/{node}"]
        found = [(s.message, {v.key: v.value for v in s.values}) for s in ours]
        return [(message, values) for message, values in found if "compiling" not in message]
