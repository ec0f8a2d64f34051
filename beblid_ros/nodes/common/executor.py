"""Calls one node's callbacks, in one thread.

rclpy's executor builds two wait sets and a coroutine for each message, which costs a node more than its pose does. This
one keeps its wait set. It serves what our nodes have: plain functions, and no clients.
"""

from __future__ import annotations

import contextlib
import functools
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

from rclpy.exceptions import InvalidHandle
from rclpy.impl.implementation_singleton import rclpy_implementation

from beblid_ros.errors import first_line

# The middleware counts QoS events until they are taken, so they need not slow every wait down.
_SECONDS_BETWEEN_EVENTS = 1.0
_FOREVER = -1


def serve_subscription(subscription: Any) -> bool:
    """Take a message if there is one, and say so."""
    with subscription.handle:
        taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    if taken is not None:
        # Humble has no callbacks that take the message's info.
        kind = getattr(subscription, "_callback_type", None)
        subscription.callback(*taken[: 2 if kind and kind.name == "WithMessageInfo" else 1])
    return taken is not None


def _serve_guard(guard: Any) -> None:
    guard.callback()


def _serve_timer(timer: Any) -> None:
    with timer.handle:
        timer.handle.call_timer()
    timer.callback()


def _serve_service(service: Any) -> None:
    with service.handle:
        request, header = service.handle.service_take_request(service.srv_type.Request) or (None, None)
    if header is not None:
        service.send_response(service.callback(request, service.srv_type.Response()), header)


def _serve_event(event: Any) -> None:
    with contextlib.suppress(StopIteration):
        event.execute(event.take_data()).send(None)


_KINDS = {
    "subscription": serve_subscription,
    "guard_condition": _serve_guard,
    "timer": _serve_timer,
    "service": _serve_service,
}


class Executor:
    """Only timers and services may change what it waits for. That is all but the `resting` subscriptions."""

    def __init__(self, node: Any) -> None:
        self._node, self._events_due, self._may_have_changed = node, 0.0, True
        self._entities: tuple[list[Any], ...] = ()
        self.resting = weakref.WeakSet[Any]()
        # Held while a callback runs.
        self._busy, self._has_started = threading.Lock(), False

    def call_if_idle(self, callback: Callable[[], None]) -> bool:
        """Run a callback in the caller's thread, unless another of the node's is running."""
        if not (self._has_started and self._busy.acquire(blocking=False)):
            return False
        try:
            self._call(callback)
        finally:
            self._busy.release()
        return True

    def _call(self, callback: Callable[..., Any], *arguments: Any) -> None:
        try:
            callback(*arguments)
        except InvalidHandle:
            pass  # An earlier callback has destroyed it.
        except Exception as error:  # Such as a message that rclpy cannot convert. The next one may be fine.
            self._node.get_logger().error(f"{type(error).__name__}: {first_line(error)}", throttle_duration_sec=5.0)
            time.sleep(0.001)

    def spin(self, goes_on: Callable[[], bool]) -> None:
        self._has_started = True
        while goes_on():
            self._call(self._spin_once)
        with self._busy:
            self._has_started = False

    def _wait_set(
        self, subscriptions: int = 0, guards: int = 0, timers: int = 0, services: int = 0, events: int = 0
    ) -> Any:
        return rclpy_implementation.WaitSet(
            subscriptions, guards, timers, 0, services, events, self._node.context.handle
        )

    def _follow_entities(self) -> None:
        node = self._node
        subscriptions = [subscription for subscription in node.subscriptions if subscription not in self.resting]
        if (entities := (subscriptions, [*node.guards], [*node.timers], [*node.services])) != self._entities:
            self._entities, self._waiting = entities, self._wait_set(*map(len, entities))
            self._additions = [
                (getattr(self._waiting, f"add_{kind}"), entity.handle)
                for kind, of_kind in zip(_KINDS, entities)
                for entity in of_kind
            ]
            self._by_pointer = [{entity.handle.pointer: entity for entity in of_kind} for of_kind in entities]

    def _spin_once(self) -> None:
        """Wait, and serve once each of what is ready, in the order in which it was made."""
        if self._may_have_changed:
            self._follow_entities()
        waiting = self._waiting
        waiting.clear_entities()
        for add, handle in self._additions:
            add(handle)
        waiting.wait(_FOREVER)
        ready = [
            (serve, entities[pointer])
            for (kind, serve), entities in zip(_KINDS.items(), self._by_pointer)
            for pointer in waiting.get_ready_entities(kind)
        ]
        # With Fast DDS, an event that has not been taken ends every wait at once.
        if not ready or time.monotonic() > self._events_due:
            ready += [(_serve_event, event) for event in self._ready_events()]
        self._may_have_changed = any(serve in (_serve_timer, _serve_service) for serve, _ in ready)
        for serve, entity in ready:
            with self._busy:
                self._call(serve, entity)

    def _ready_events(self) -> list[Any]:
        self._events_due = time.monotonic() + _SECONDS_BETWEEN_EVENTS
        if not (events := [*self._node.waitables]):
            return []
        waiting = self._wait_set(events=len(events))
        for event in events:
            event.add_to_wait_set(waiting)
        waiting.wait(0)
        return [event for event in events if event.is_ready(waiting)]


executor_of = functools.cache(Executor)
