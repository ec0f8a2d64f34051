"""A subscription that follows its publishers' QoS, and can say why nothing comes."""

from __future__ import annotations

import importlib
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from rclpy.clock import Clock, ClockType
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription

from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.transports import READABLE, UNREADABLE, base_topic, cannot_decode, transport_of
from beblid_ros.nodes.common.executor import executor_of, serve_subscription
from beblid_ros.nodes.common.middleware import large_frame_advice, router_advice

try:
    _events: Any = importlib.import_module("rclpy.event_handler")
except ImportError:  # Humble.
    _events = importlib.import_module("rclpy.qos_event")

DEPTH = 10
# In a serialised message, after four bytes that name its encoding.
_END_OF_STAMP = 12
_HAS_MESSAGE_INFO = hasattr(Subscription, "CallbackType")  # After Humble.


class Qos(NamedTuple):
    reliable: bool
    latched: bool


def steady_timer(node: Any, seconds: float, callback: Callable[[], None]) -> Any:
    """A timer that keeps running while simulated time stands still."""
    return node.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def publisher_names(node: Any, topic: str) -> list[str]:
    """A node that was killed stays in the graph for a while, so its successor shows as the same name."""
    found = [info for info in node.get_publishers_info_by_topic(topic) if "_UNKNOWN_" not in info.node_name]
    return sorted({f"{info.node_namespace.rstrip('/')}/{info.node_name}" for info in found})


def other_publishers(node: Any, topic: str) -> list[str]:
    return [name for name in publisher_names(node, topic) if name != node.get_fully_qualified_name()]


class AdaptiveSubscription:
    """Starts best effort, which any publisher serves, and turns reliable if all of them are.

    The old subscription stays until the new one delivers, so that the change loses nothing.
    Call `follow` from time to time. With `latched` it also gets what was published before it came.
    """

    _IS_RAW = False

    def __init__(
        self,
        node: Any,
        kind: Any,
        topic: str,
        callback: Callable[[Any], None],
        reliability: str = "auto",
        latched: bool = False,
    ) -> None:
        self._node, self._kind, self._topic, self._callback = node, kind, topic, callback
        self._reliability, self._latched = reliability, latched
        self._subscriptions: dict[Qos, Any] = {}
        self._recent: deque[tuple[int, Qos]] = deque(maxlen=2 * DEPTH)
        self._wanted, self._confirmed = Qos(reliability == "reliable", latched=False), False
        self.received = self._reported_lost = self._skipped_numbers = self._lost_at_last_message = 0
        self._last_number: int | None = None
        self._sole_publisher, self._followed, self._known_offers = False, (0, 0), list[Any]()
        self.name: str = node.resolve_topic_name(topic)
        self.follow()

    def _publishers(self, name: str = "") -> list[Any]:
        return self._node.get_publishers_info_by_topic(name or self.name)

    def has_publisher(self) -> bool:
        return self._node.count_publishers(self.name) > 0

    def rest(self, is_resting: bool) -> None:
        """Messages wake the node only while it is not resting. Otherwise they wait for `catch_up`."""
        resting = executor_of(self._node).resting
        for subscription in self._subscriptions.values():
            resting.add(subscription) if is_resting else resting.discard(subscription)

    def catch_up(self) -> None:
        for subscription in self._subscriptions.values():
            for _ in range(DEPTH):
                if not serve_subscription(subscription):
                    break

    def _offers(self) -> list[Any]:
        """Return the publishers' QoS. Asking is slow, and needless while as many of them as before go on sending."""
        before, self._followed = self._followed, (self._node.count_publishers(self.name), self.received)
        count, is_sending = self._followed[0], self.received != before[1]
        if count != len(self._known_offers) or (count and not is_sending):
            self._known_offers = [publisher.qos_profile for publisher in self._publishers()]
        return self._known_offers

    def follow(self) -> None:
        offers = self._offers()
        self._sole_publisher = len(offers) == 1
        if offers and self._reliability == "auto":
            reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
            self._wanted = self._wanted._replace(reliable=reliable)
        if offers and self._latched:
            latched = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
            self._wanted = self._wanted._replace(latched=latched)
        if self._wanted not in self._subscriptions:
            self._subscriptions[self._wanted], self._confirmed = self._subscribe(self._wanted), False
        elif self._confirmed:
            for mode in self._subscriptions.keys() - {self._wanted}:
                self._node.destroy_subscription(self._subscriptions.pop(mode))

    def _subscribe(self, mode: Qos) -> Any:
        qos = QoSProfile(
            depth=DEPTH,
            reliability=ReliabilityPolicy.RELIABLE if mode.reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if mode.latched else DurabilityPolicy.VOLATILE,
        )
        receive = partial(self._receive_numbered if _HAS_MESSAGE_INFO else self._receive, mode)
        subscribe = partial(self._node.create_subscription, self._kind, self._topic, receive, qos, raw=self._IS_RAW)
        try:
            return subscribe(
                event_callbacks=_events.SubscriptionEventCallbacks(
                    message_lost=partial(self._note_lost, mode), use_default_callbacks=False
                )
            )
        except _events.UnsupportedEventTypeError:
            return subscribe()

    def _note_lost(self, mode: Qos, event: Any) -> None:
        self._reported_lost += event.total_count_change * (mode == self._wanted)

    @property
    def lost(self) -> int:
        """Humble reports losses but numbers no messages, and later releases number them but report only some."""
        return max(self._reported_lost, self._skipped_numbers)

    def _receive_numbered(self, mode: Qos, message: Any, info: Any) -> None:
        """DDS reports no loss when a full queue overwrites a message, but the publisher's numbering shows it."""
        if mode == self._wanted:
            number = info.get("publication_sequence_number") if self._sole_publisher else None
            if number is not None and self._last_number is not None:
                self._skipped_numbers += max(number - self._last_number - 1, 0)
            self._last_number = number
        self._receive(mode, message)

    def _receive(self, mode: Qos, message: Any) -> None:
        self._confirmed = self._confirmed or mode == self._wanted
        stamp = stamp_of(message)
        # Each message that one subscription delivered cancels one from the other.
        twin = next(((at, other) for at, other in self._recent if at == stamp and other != mode), None)
        if twin:
            self._recent.remove(twin)
            return
        if len(self._subscriptions) > 1:
            self._recent.append((stamp, mode))
        else:
            self._recent.clear()
        self.received, self._lost_at_last_message = self.received + 1, self.lost
        self._callback(message)

    def _other_transport(self) -> str:
        """Return a hint if the topic is published in another transport."""
        base = base_topic(self.name)
        if base != self.name and self._publishers(base):
            return f", but {base} has one: subscribe to that, with compressed set to false"
        for transport in ("compressed", *READABLE, *UNREADABLE):
            if self._publishers(f"{base}/{transport}"):
                advice = "set compressed to true" if transport.startswith("compressed") else "subscribe to that"
                advice = cannot_decode(transport) if transport in UNREADABLE else advice
                return f", but {base}/{transport} has one: {advice}"
        return ""

    def why_silent(self, is_sent: bool = False) -> str:
        """`is_sent` is the caller's evidence that the publisher is sending."""
        publishers = self._publishers()
        if not publishers:
            return f"no publisher on {self.name}{self._other_transport() or router_advice()}"
        if transport_of(self.name) in UNREADABLE:
            return f"{self.name}: {cannot_decode(transport_of(self.name))}"
        if wrong := {p.topic_type for p in publishers if not p.topic_type.endswith("/" + self._kind.__name__)}:
            return f"{self.name} carries {', '.join(sorted(wrong))}, not {self._kind.__name__}"
        if self._reliability == "reliable" and any(
            p.qos_profile.reliability != ReliabilityPolicy.RELIABLE for p in publishers
        ):
            return f"QoS mismatch: {self.name} is best effort, and reliability is set to reliable"
        if is_sent or self.lost > self._lost_at_last_message:
            return f"{self.name} is sent, but its messages are lost in the middleware. {large_frame_advice()}"
        return f"the publisher of {self.name} " + ("has stopped sending" if self.received else "has sent nothing yet")

    def close(self) -> None:
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.popitem()[1])


class LatchedSubscription(AdaptiveSubscription):
    """For a stamped message that seldom says anything new. The callback gets None for one that does not."""

    _IS_RAW = True

    def __init__(self, node: Any, kind: Any, topic: str, callback: Callable[[Any], None]) -> None:
        self._content = b""
        super().__init__(node, kind, topic, callback, latched=True)

    def _receive(self, mode: Qos, message: bytes) -> None:
        self._confirmed, self.received = self._confirmed or mode == self._wanted, self.received + 1
        last, self._content = self._content, message[_END_OF_STAMP:]
        self._callback(None if self._content == last else deserialize_message(message, self._kind))
