"""A topic between nodes of one process. Its messages are handed over as they are, and serialised only for others."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.nodes.common.executor import executor_of
from beblid_ros.nodes.common.subscription import DEPTH, AdaptiveSubscription, Qos


class Inlet(AdaptiveSubscription):
    """It subscribes as well, for publishers elsewhere. The callback never runs beside another of its node's."""

    def __init__(self, node: Any, kind: Any, topic: str, callback: Callable[[Any], None]) -> None:
        self._handed, self._echoes = deque[Any](maxlen=DEPTH), deque[int](maxlen=4 * DEPTH)
        self._executor = executor_of(node)
        super().__init__(node, kind, topic, callback)
        self._guard = node.create_guard_condition(self._take)
        _inlets[self.name].append(self)

    @property
    def subscription_count(self) -> int:
        """The subscriptions that a publisher counts of it."""
        return len(self._subscriptions)

    @property
    def is_handed_over(self) -> bool:
        """Whether the one publisher was in this process at the last `follow`."""
        return self._sole_publisher and self.name in _outlets

    def follow(self) -> None:
        # Nothing may ever come over DDS to confirm a change of QoS, and nothing that is handed over can be lost by it.
        self._confirmed |= self.is_handed_over
        super().follow()
        # All that DDS then brings is the echo of what was published for others.
        self.rest(self.is_handed_over and self.received > 0)

    def expect_echo(self, message: Any) -> None:
        self._echoes.append(stamp_of(message))

    def hand(self, message: Any, at_once: bool) -> None:
        """`at_once` runs the callback in this thread if the node is idle, which spares a wake-up and cold caches."""
        self._handed.append(message)
        if not (at_once and self._executor.call_if_idle(self._take)):
            self._guard.trigger()

    def _take(self) -> None:
        """One message a turn, so that the node's other inputs get theirs."""
        if len(self._handed) > 1:
            self._guard.trigger()
        if self._handed:
            self.received += 1
            self._callback(self._handed.popleft())

    def _receive(self, mode: Qos, message: Any) -> None:
        if stamp_of(message) in self._echoes:
            self._confirmed = self._confirmed or mode == self._wanted
        else:
            super()._receive(mode, message)

    def close(self) -> None:
        _inlets[self.name].remove(self)
        super().close()


_inlets: defaultdict[str, list[Inlet]] = defaultdict(list)
_outlets: set[str] = set()


class Outlet:
    """Stands in for a publisher. A message must not change once it is published."""

    def __init__(self, publisher: Any) -> None:
        self._publisher, self._inlets, self.topic_name = publisher, _inlets[publisher.topic_name], publisher.topic_name
        _outlets.add(publisher.topic_name)

    def get_subscription_count(self) -> int:
        return len(self._inlets) or int(self._publisher.get_subscription_count())

    def publish(self, content: Any, to_message: Callable[[], Any] | None = None, at_once: bool = True) -> None:
        """Hand `content` over. Others get it too, or what `to_message` makes, and they get it first."""
        own = sum(inlet.subscription_count for inlet in self._inlets)
        if not self._inlets or self._publisher.get_subscription_count() > own:
            for inlet in self._inlets:
                inlet.expect_echo(content)
            self._publisher.publish(to_message() if to_message else content)
        # The nodes are made from the last to the first, and a pose is more urgent than a place.
        for inlet in reversed(self._inlets):
            inlet.hand(content, at_once)
