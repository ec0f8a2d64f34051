"""Runs a plan's nodes as child processes, where launch is not installed."""

from __future__ import annotations

import json
import signal
import subprocess
import sys
import time
from collections.abc import Sequence

from beblid_ros.errors import BeblidError
from beblid_ros.launching.plans import NodePlan


def command_of(plan: NodePlan) -> list[str]:
    command = [
        sys.executable,
        "-m",
        f"beblid_ros.nodes.{plan.executable}",
        "--ros-args",
        "-r",
        f"__ns:={plan.namespace}",
    ]
    for source, target in plan.remappings:
        command += ["-r", f"{source}:={target}"]
    for name, value in plan.parameters.items():
        command += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    return command


class Supervisor:
    """Use as a context. The nodes end with it."""

    def __init__(self, plans: Sequence[NodePlan]) -> None:
        self._plans = plans
        self._processes: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Supervisor:
        self._processes = [subprocess.Popen(command_of(plan)) for plan in self._plans]
        return self

    def keep_alive(self) -> None:
        """Start a dead node again, until interrupted. One that refused its settings would only refuse them again."""
        while True:
            time.sleep(1)
            for index, (plan, process) in enumerate(zip(self._plans, self._processes)):
                if process.poll() == 1:
                    raise BeblidError(f"{plan.executable} could not start")
                if process.returncode is not None:
                    print(
                        f"{plan.executable} ended with status {process.returncode}. Starting it again", file=sys.stderr
                    )
                    self._processes[index] = subprocess.Popen(command_of(plan))

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.send_signal(signal.SIGTERM)
        for process in self._processes:
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()
