"""Runs a plan's nodes as child processes, where launch is not installed."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence

from beblid_ros.launching.plans import NodePlan
from beblid_ros.launching.processes import container_arguments, executable_of, grouped, ros_arguments
from beblid_ros.launching.restarts import Restarts


def command_of(*group: NodePlan) -> list[str]:
    arguments = ros_arguments(group[0]) if len(group) == 1 else container_arguments(group)
    level = ["--ros-args", "--log-level", group[0].log_level] if group[0].log_level else []
    return [sys.executable, "-m", f"beblid_ros.nodes.{executable_of(group)}", *arguments, *level]


class Supervisor:
    """Use as a context. The nodes end with it."""

    def __init__(self, plans: Sequence[NodePlan], separate: bool = False) -> None:
        self._groups = grouped(plans, separate)
        self._restarts = [Restarts(executable_of(group)) for group in self._groups]
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Supervisor:
        self._processes = [self._start(index) for index in range(len(self._groups))]
        return self

    def _start(self, index: int) -> subprocess.Popen[bytes]:
        return subprocess.Popen(command_of(*self._groups[index]), env=os.environ | self._restarts[index].environment)

    def revive(self) -> None:
        """Start each dead node again, or raise if that cannot help."""
        for index, (group, process) in enumerate(zip(self._groups, self._processes)):
            if (status := process.poll()) is not None:
                self._restarts[index].note_death(status)
                print(f"{executable_of(group)} ended with status {status}. Starting it again", file=sys.stderr)
                self._processes[index] = self._start(index)

    def keep_alive(self) -> None:
        """Revive nodes until interrupted."""
        while True:
            time.sleep(1)
            self.revive()

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.send_signal(signal.SIGTERM)
        for process in self._processes:
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()
