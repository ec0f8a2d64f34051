"""trainer_node: the training pipeline behind two services and a progress topic."""

from __future__ import annotations

import threading
import time
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger

from beblid_ros.errors import BeblidError, first_line
from beblid_ros.files import check_output
from beblid_ros.nodes.common.health import ERROR, OK, WARN, Status, status_message
from beblid_ros.nodes.common.parameters import Parameters
from beblid_ros.settings.nodes import TrainerNodeSettings
from beblid_ros.training.pipeline import train
from beblid_ros.training.recipe import DataSet, Recipe, load_recipe

_SECONDS_BETWEEN_REPORTS = 0.2


class _CancelledError(Exception):
    pass


class TrainerNode(Node):
    def __init__(self) -> None:
        super().__init__("trainer_node")
        self._options = Parameters(self, TrainerNodeSettings, lambda settings, changed: None)
        self._thread: threading.Thread | None = None
        self._cancelled, self._running, self._reported_at = threading.Event(), False, 0.0
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._progress = self.create_publisher(DiagnosticStatus, "~/progress", latched)
        self.create_service(Trigger, "~/start", self._on_start)
        self.create_service(Trigger, "~/cancel", self._on_cancel)
        self._report(OK, "idle")
        if self._options.settings.autostart:
            self._start()

    def _report(self, level: Any, state: str, **values: Any) -> None:
        self._progress.publish(status_message(self.get_fully_qualified_name(), Status(level, state, values)))

    def _start(self) -> None:
        if self._running:
            raise BeblidError("training is already running")
        settings = self._options.settings
        recipe, data = load_recipe(
            settings.recipe, {}, [path for path in settings.data.split(":") if path], settings.data_root
        )
        check_output(Path(settings.out), settings.overwrite)
        self._cancelled.clear()
        self._running = True
        self._thread = threading.Thread(target=self._train, args=(recipe, data, settings), daemon=True)
        self._thread.start()

    def _on_start(self, _: Any, response: Any) -> Any:
        try:
            self._start()
            response.success, response.message = True, "started"
        except BeblidError as error:
            response.success, response.message = False, str(error)
        return response

    def _on_cancel(self, _: Any, response: Any) -> Any:
        self._cancelled.set()
        response.success = self._running
        response.message = "cancelling. The next start resumes" if self._running else "nothing is running"
        return response

    def _on_progress(self, stage: str, done: int, total: int) -> None:
        if self._cancelled.is_set():
            raise _CancelledError
        if time.monotonic() - self._reported_at > _SECONDS_BETWEEN_REPORTS:
            self._reported_at = time.monotonic()
            self._report(OK, "running", stage=stage, done=done, total=total)

    def _train(self, recipe: Recipe, data: list[DataSet], settings: TrainerNodeSettings) -> None:
        try:
            weights = train(recipe, data, Path(settings.out), self._on_progress, settings.overwrite)
            level, state, values = OK, "done", {"out": settings.out, "fingerprint": f"{weights.fingerprint:08x}"}
        except _CancelledError:
            level, state, values = WARN, "cancelled", {}
        except Exception as error:  # Whatever it is, the topic must say that training stopped.
            level, state, values = ERROR, "failed", {"error": first_line(error)}
        self._running = False
        self.get_logger().info(" ".join([state, *values.values()]))
        self._report(level, state, **values)

    def destroy_node(self) -> None:
        self._cancelled.set()
        if self._thread:
            self._thread.join()
        super().destroy_node()
