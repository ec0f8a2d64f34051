"""A node's /diagnostics (REP 107) and its throttled complaints."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from beblid_ros.nodes.common.subscription import steady_timer
from beblid_ros.tracking.findings import Certainty, Finding, Severity

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_SECONDS_BETWEEN_REPEATS = 10.0
_MOST_KINDS = 64
_SECONDS_OF_SILENCE = 2.5


class Status(NamedTuple):
    level: Any
    message: str
    values: dict[str, Any]


def status_message(name: str, status: Status, hardware: str = "") -> Any:
    level, message, values = status
    pairs = [
        KeyValue(key=key, value=f"{value:.2f}" if isinstance(value, float) else str(value))
        for key, value in values.items()
    ]
    return DiagnosticStatus(level=level, name=name, message=message, hardware_id=hardware, values=pairs)


def finding_values(findings: Iterable[Finding]) -> dict[str, Any]:
    return {f"rig_{finding.cause}": f"{finding.severity.value}: {finding.message}" for finding in findings}


def findings_in(status: Any) -> list[Finding]:
    """Read back what `finding_values` put into a DiagnosticStatus."""
    found = []
    for pair in status.values:
        severity, _, text = pair.value.partition(": ")
        if pair.key.startswith("rig_") and severity in list(Severity):
            doubt, _, rest = text.partition(": ")
            text, certainty = (rest, Certainty(doubt)) if doubt in list(Certainty) else (text, Certainty.CERTAIN)
            found.append(Finding(pair.key.removeprefix("rig_"), Severity(severity), text, certainty))
    return found


class Health:
    """Publishes `check()` every second. Silence and fresh complaints take the place of an OK."""

    def __init__(self, node: Any, check: Callable[[], Status], why_silent: Callable[[], str]) -> None:
        self._node, self._check, self._why_silent = node, check, why_silent
        self._said: dict[str, float] = {}
        self._complaint, self._lock = "", threading.Lock()
        self.hardware = ""
        self.heard()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        steady_timer(node, 1.0, self._publish)

    def heard(self) -> None:
        self._heard_at = time.monotonic()

    def complain(self, text: str) -> None:
        """Log a problem, throttled by its kind, so that a frequent one does not hide a rare one."""
        kind, now = re.sub(r"\d+|'.*'", "", text), time.monotonic()
        with self._lock:
            self._complaint = text
            self._said = {known: at for known, at in self._said.items() if now - at < _SECONDS_BETWEEN_REPEATS}
            if kind not in self._said and len(self._said) < _MOST_KINDS:
                self._said[kind] = now
                self._node.get_logger().warning(text)

    def _publish(self) -> None:
        level, message, values = self._check()
        if time.monotonic() - self._heard_at > _SECONDS_OF_SILENCE and (reason := self._why_silent()):
            self.complain(reason)
            level, message = ERROR, reason
        elif self._complaint and level == OK:
            level, message = WARN, self._complaint
        self._complaint = ""
        report = DiagnosticArray(
            status=[
                status_message(self._node.get_fully_qualified_name(), Status(level, message, values), self.hardware)
            ]
        )
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(report)
