"""A process of nodes: signals, the DDS profile, and spinning. It imports nothing heavy until signals are handled."""

from __future__ import annotations

import importlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from beblid_ros.environment import require_numba
from beblid_ros.errors import BeblidError, MissingDependencyError, first_line
from beblid_ros.garbage import lasting_objects
from beblid_ros.nodes.common.dds import free_own_segments, use_shipped_profile
from beblid_ros.nodes.common.middleware import check_installed, router_advice, start_advice

_SECONDS_TO_EXIT = 0.6
# A frame takes the GIL back after each of some dozens of kernels, and Python would make it wait 5 ms each time.
_SWITCH_SECONDS = 5e-5


class _Shutdown:
    """Ends the process within a second of SIGINT or SIGTERM, even while the main thread is in LLVM or DDS."""

    def __init__(self) -> None:
        self.requested = False
        self.wakes: list[Callable[[], None]] = []
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)
        threading.Thread(target=self._watch, args=(reader,), daemon=True).start()

    def _watch(self, reader: int) -> None:
        os.read(reader, 1)
        self.requested = True
        for wake in self.wakes:
            wake()
        time.sleep(_SECONDS_TO_EXIT if self.wakes else 0)
        free_own_segments()
        os._exit(0)


def import_rclpy() -> Any:
    try:
        for module in ("sensor_msgs.msg", "diagnostic_msgs.msg", "nav_msgs.msg", "std_srvs.srv"):
            importlib.import_module(module)
        return importlib.import_module("rclpy")
    except ImportError as error:
        raise MissingDependencyError(
            f"this needs ROS 2 with rclpy and common_interfaces ({first_line(error)}). Source it first, as in "
            "`source /opt/ros/jazzy/setup.bash`. `beblid replay` and `beblid match` work without ROS"
        ) from error


def start_ros(arguments: list[str] | None = None) -> Any:
    """Initialise rclpy, leaving signals to the caller."""
    use_shipped_profile()
    rclpy = import_rclpy()
    check_installed()
    if advice := router_advice():
        print(f"warning: {advice.lstrip('. ')}", file=sys.stderr)
    try:
        rclpy.init(args=arguments, signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
    except Exception as error:  # rclpy's own exceptions have no public base class.
        raise BeblidError(f"ROS did not start: {first_line(error)}") from error
    return rclpy


def _spin(rclpy: Any, node: Any, shutdown: _Shutdown) -> None:
    executor = importlib.import_module("beblid_ros.nodes.common.executor").executor_of(node)
    shutdown.wakes.append(node.create_guard_condition(lambda: None).trigger)
    executor.spin(lambda: not shutdown.requested and rclpy.ok())


def _make_node(module: str, name: str, arguments: list[str] | None) -> Any:
    try:
        return getattr(importlib.import_module(f"beblid_ros.nodes.{module}"), name)(
            **({"cli_args": arguments} if arguments else {})
        )
    except RuntimeError as error:
        if "creating node" not in str(error):
            raise
        raise BeblidError(f"the middleware did not start. {start_advice()}") from error


def run_node(module: str, name: str) -> int:
    return run_nodes([(module, name, None)])


def run_nodes(classes: Sequence[tuple[str, str, list[str] | None]]) -> int:
    """Take each node's module, class and own ROS arguments. Each spins in a thread, so none waits for another."""
    shutdown, nodes = _Shutdown(), []
    # The matrices here are tiny, and BLAS threads would spin between frames.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with lasting_objects():
            require_numba()
            rclpy = start_ros()
            for module, name, arguments in classes:
                nodes.append(_make_node(module, name, arguments))
    except BeblidError as error:
        print(f"error: {error}", file=sys.stderr)
        # A node that was only half made is never destroyed.
        free_own_segments()
        return 1
    sys.setswitchinterval(_SWITCH_SECONDS)
    threads = [threading.Thread(target=_spin, args=(rclpy, node, shutdown), daemon=True) for node in nodes[:-1]]
    for thread in threads:
        thread.start()
    _spin(rclpy, nodes[-1], shutdown)
    # Python restores the default handlers as it exits, and a second Ctrl-C would then kill it.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    for thread in threads:
        thread.join()
    for node in nodes:
        node.destroy_node()
    rclpy.try_shutdown()
    return 0
