"""A node's /diagnostics (REP 107) and its throttled complaints."""

from __future__ import annotations

import contextlib
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from beblid_ros.nodes.common.subscription import steady_timer
from beblid_ros.nodes.common.supply import Supply
from beblid_ros.tracking.findings import Certainty, Finding, Severity

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_SECONDS_BETWEEN_REPEATS = 10.0
_MOST_KINDS = 64
_COMPILING = "compiling the kernels, or loading them from the cache, before subscribing"


class Status(NamedTuple):
    """`state` is one word for programs: waiting, initialising, tracking, inertial, lost or starved."""

    level: Any
    message: str
    values: dict[str, Any]
    state: str = ""


def status_message(name: str, status: Status, hardware: str = "") -> Any:
    level, message, values, state = status
    values = values | {"state": state} if state else values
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
    """Publishes a status every second. Missing input comes first, and fresh complaints take the place of an OK."""

    def __init__(self, node: Any, slowest_hz: float = 0.0) -> None:
        self._node, self.supply, self.hardware = node, Supply(slowest_hz), ""
        self._said: dict[str, float] = {}
        self._complaint, self._lock = "", threading.Lock()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Report from another thread, as the executor does not run meanwhile."""

        def report() -> None:
            while not done.wait(1.0):
                self._publish(Status(WARN, f"initialising: {_COMPILING}", {}, "initialising"))

        self._node.get_logger().info(_COMPILING)
        done, thread = threading.Event(), threading.Thread(target=report, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def watch(self, check: Callable[[], Status], why_silent: Callable[[], str]) -> None:
        """`why_silent` gives no text if the node expects no input."""
        self.supply.start()
        steady_timer(self._node, 1.0, lambda: self._publish(self._judged(check(), why_silent)))

    def complain(self, text: str) -> None:
        """Log a problem, throttled by its kind, so that a frequent one does not hide a rare one."""
        kind, now = re.sub(r"\d+|'.*'", "", text), time.monotonic()
        with self._lock:
            self._complaint = text
            self._said = {known: at for known, at in self._said.items() if now - at < _SECONDS_BETWEEN_REPEATS}
            if kind not in self._said and len(self._said) < _MOST_KINDS:
                self._said[kind] = now
                self._node.get_logger().warning(text)

    def _judged(self, status: Status, why_silent: Callable[[], str]) -> Status:
        supply, level, lack = self.supply, ERROR, ""
        if supply.silence and (reason := why_silent()):
            lack = f"starved: nothing for {supply.silence:.0f} s: {reason}" if supply.has_come else f"waiting: {reason}"
        elif not supply.silence and supply.shortage:
            level, lack = max(WARN, status.level), f"starved: {supply.shortage}"
        if lack:
            self.complain(lack)
            # What the node last made of its input no longer holds, but what is wrong still does.
            faults = [part for part in status.message.split("; ") if part != status.state and status.level != OK]
            status = Status(level, "; ".join([lack, *faults]), status.values, lack.partition(":")[0])
        elif self._complaint and status.level == OK:
            status = status._replace(level=WARN, message=self._complaint)
        self._complaint = ""
        return status

    def _publish(self, status: Status) -> None:
        report = DiagnosticArray(status=[status_message(self._node.get_fully_qualified_name(), status, self.hardware)])
        report.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(report)
