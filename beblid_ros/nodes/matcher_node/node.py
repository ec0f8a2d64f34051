"""matcher_node: one `features` topic against another, or against a reference image."""

from __future__ import annotations

from typing import Any

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from beblid_ros.errors import BeblidError
from beblid_ros.features.matcher import Matcher
from beblid_ros.formats.messages.clouds import feature_records, read_features, stamp_of
from beblid_ros.formats.messages.synchronizer import Synchronizer
from beblid_ros.formats.pictures import read_gray
from beblid_ros.geometry.verification import verify
from beblid_ros.nodes.common.health import OK, Health, Status
from beblid_ros.nodes.common.messages import cloud_message
from beblid_ros.nodes.common.parameters import Parameters
from beblid_ros.nodes.common.subscription import AdaptiveSubscription, steady_timer
from beblid_ros.nodes.common.worker import Worker
from beblid_ros.nodes.matcher_node.matching import match_clouds
from beblid_ros.settings.front_end import MatcherSettings
from beblid_ros.settings.nodes import MatcherNodeSettings
from beblid_ros.tracking.frontend import FrontEnd


class MatcherNode(Node):
    def __init__(self) -> None:
        super().__init__("matcher_node")
        self._options = Parameters(self, MatcherNodeSettings, self._apply)
        self._apply(self._options.settings, set())
        self._health = Health(self)
        with self._health.compiling():
            self._matcher.match(*np.zeros((2, 1, 64), np.uint8))
            verify(np.zeros((0, 2)), np.zeros((0, 2)), 1.0)
        self._train: Any = None
        self._early_query: Any = None
        self._values = {"matches": 0, "inliers": 0}
        self._publisher = self.create_publisher(PointCloud2, "cross_matches", 10)
        self._health.watch(self._status, self._why_silent)
        self._worker: Worker[tuple[Any, Any]] = Worker(self._answer)
        self._inputs = (
            AdaptiveSubscription(self, PointCloud2, "train/features", self._on_train),
            AdaptiveSubscription(self, PointCloud2, "features", self._on_query),
        )
        steady_timer(self, 0.25, self._follow)

    def _apply(self, settings: MatcherNodeSettings, _: set[str]) -> None:
        self._reference = None if not settings.reference else feature_records(
            FrontEnd(settings.max_features, weights=settings.weights, levels=12).process(read_gray(settings.reference))
        )  # fmt: skip
        self._matcher = Matcher(**settings.values(MatcherSettings))
        self._synchronizer: Synchronizer[Any, Any] = Synchronizer(round(settings.sync_ms * 1e6))

    def _follow(self) -> None:
        for subscription in self._inputs:
            subscription.follow()

    def _on_query(self, message: Any) -> None:
        if self._reference is not None:
            self._offer([(message, self._reference)])
        elif self._options.settings.sync_ms:
            self._offer(self._synchronizer.add_first(stamp_of(message), message))
        else:
            self._early_query = message if self._train is None else None
            self._offer([(message, self._train)])

    def _on_train(self, message: Any) -> None:
        if self._reference is not None:
            return
        self._train = message
        if self._options.settings.sync_ms:
            self._offer(self._synchronizer.add_second(stamp_of(message), message))
        elif self._early_query is not None:
            self._on_query(self._early_query)

    def _offer(self, pairs: list[tuple[Any, Any]]) -> None:
        for query, train in pairs:
            if train is not None:
                self._health.supply.note(stamp_of(query))
                self._worker.offer((query, train), 2)

    def _answer(self, pair: tuple[Any, Any]) -> None:
        query, train = pair
        if not self._publisher.get_subscription_count():
            return
        flat = isinstance(train, np.ndarray)
        try:
            rows, stamp = (train, 0) if flat else (read_features(train), stamp_of(train))
            records = match_clouds(
                read_features(query), rows, stamp, self._matcher, self._options.settings.inlier_pixels, flat
            )
            self._publisher.publish(cloud_message(query.header, records))
            self._values = {"matches": len(records), "inliers": int(records["inlier"].sum())}
        except Exception as error:  # A bad message never stops the node.
            self._health.complain(f"not matched: {error if isinstance(error, BeblidError) else repr(error)}")

    def _status(self) -> Status:
        state = "waiting" if not self._health.supply.has_come else "tracking" if self._values["inliers"] else "lost"
        return Status(OK, "running", {**self._values, "dropped": self._worker.dropped}, state)

    def _why_silent(self) -> str:
        train, query = self._inputs
        if self._reference is None and not (train.received and train.has_publisher()):
            return train.why_silent()
        if self._reference is None and self._options.settings.sync_ms and query.received and query.has_publisher():
            return "no two messages have stamps within sync_ms"
        return query.why_silent()

    def destroy_node(self) -> None:
        self._worker.stop()
        super().destroy_node()
