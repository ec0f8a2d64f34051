"""Runs a plan's nodes as child processes, where launch is not installed."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence

from beblid_ros.launching.plans import NodePlan
from beblid_ros.launching.restarts import Restarts


def remap_arguments(remappings: Sequence[tuple[str, str]]) -> list[str]:
    return [part for source, target in remappings for part in ("-r", f"{source}:={target}")]


def command_of(plan: NodePlan) -> list[str]:
    command = [sys.executable, "-m", f"beblid_ros.nodes.{plan.executable}", "--ros-args"]
    command += remap_arguments([("__ns", plan.namespace), *plan.remappings])
    for name, value in plan.parameters.items():
        command += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    return command + (["--log-level", plan.log_level] if plan.log_level else [])


class Supervisor:
    """Use as a context. The nodes end with it."""

    def __init__(self, plans: Sequence[NodePlan]) -> None:
        self._plans = plans
        self._restarts = [Restarts(plan.executable) for plan in plans]
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Supervisor:
        self._processes = [self._start(index) for index in range(len(self._plans))]
        return self

    def _start(self, index: int) -> subprocess.Popen[bytes]:
        return subprocess.Popen(command_of(self._plans[index]), env=os.environ | self._restarts[index].environment)

    def revive(self) -> None:
        """Start each dead node again, or raise if that cannot help."""
        for index, (plan, process) in enumerate(zip(self._plans, self._processes)):
            if (status := process.poll()) is not None:
                self._restarts[index].note_death(status)
                print(f"{plan.executable} ended with status {status}. Starting it again", file=sys.stderr)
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
