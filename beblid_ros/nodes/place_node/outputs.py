"""place_node's topics."""

from __future__ import annotations

import importlib
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import ColorRGBA

from beblid_ros.formats.messages.clouds import match_records, stamp_of
from beblid_ros.geometry.poses import on_parent_axes
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.nodes.common.features import Features
from beblid_ros.nodes.common.messages import cloud_message, header_message, pose_message
from beblid_ros.odometry.floor import covariance_on_floor, on_floor
from beblid_ros.places.comparison import Recognition
from beblid_ros.places.loop_closer import LoopCloser
from beblid_ros.places.trajectory import Waypoint
from beblid_ros.settings.nodes import PlaceNodeSettings

MOST_DRAWN = 2000
_PLACE_METRES, _LOOP_METRES = 0.05, 0.015
_PLACE_COLOUR, _LOOP_COLOUR = {"r": 0.35, "g": 0.7, "b": 0.9}, {"r": 0.85, "g": 0.35, "b": 0.0}


def _pose_with_covariance(header: Any, relative: RelativePose) -> Any:
    message = PoseWithCovarianceStamped(header=header)
    message.pose.pose = pose_message(relative.pose)
    message.pose.covariance = on_parent_axes(*relative).ravel()
    return message


def _point(pose: np.ndarray) -> Any:
    return Point(**dict(zip("xyz", pose[:3, 3].tolist())))


class Outputs:
    def __init__(self, node: Any, with_path: bool) -> None:
        self._loops = node.create_publisher(PointCloud2, "loops", 30)
        self._loop_poses = node.create_publisher(PoseWithCovarianceStamped, "loop_poses", 30)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "map_pose", 10)
        self._path = node.create_publisher(Path, "map_path", 1) if with_path else None
        self._markers = None
        try:
            self._visualization: Any = importlib.import_module("visualization_msgs.msg")
            self._markers = node.create_publisher(self._visualization.MarkerArray, "loop_markers", 1)
        except ImportError:
            node.get_logger().warning("visualization_msgs is not installed, so there are no loop_markers")
        self._closed: deque[tuple[Waypoint, int]] = deque(maxlen=MOST_DRAWN)
        # For each picture, the last stamp that it showed and its subscribers then.
        self._drawn: dict[Any, tuple[int, int]] = {}

    def forget(self) -> None:
        """Drop what refers to the places of another map."""
        self._closed.clear()
        self._drawn.clear()

    def publish_loops(self, features: Features, loops: list[Recognition], here: Waypoint | None) -> None:
        for loop in loops:
            if self._loops.get_subscription_count():
                verified = np.ones(len(loop.matches), bool)
                records = match_records(
                    loop.matches, verified, features.records, loop.train_pixels, loop.train_stamp_ns
                )
                self._loops.publish(cloud_message(features.header, records))
            if loop.relative and self._loop_poses.get_subscription_count():
                header = header_message(stamp_of(features), f"place_{loop.train_stamp_ns}")
                self._loop_poses.publish(_pose_with_covariance(header, loop.relative))
        if here and loops:
            self._closed.append((here, loops[0].place))

    def publish_pose(self, closer: LoopCloser, settings: PlaceNodeSettings) -> None:
        """Call after each view."""
        if (here := closer.here) and closer.mapper.is_localised and self._pose.get_subscription_count():
            base = RelativePose(closer.trajectory.pose_of(here), closer.covariance())
            if settings.planar:
                base = RelativePose(on_floor(base.pose), covariance_on_floor(base.covariance))
            self._pose.publish(_pose_with_covariance(header_message(here.stamp_ns, settings.map_frame), base))

    def draw(self, closer: LoopCloser, settings: PlaceNodeSettings) -> None:
        """Publish the path and the markers, if anyone has not seen them as they are."""
        waypoints, mapper = closer.trajectory.waypoints, closer.mapper
        stamp_ns = waypoints[-1].stamp_ns if waypoints else 0
        if not len(mapper.map.places):
            return
        components = mapper.map.graph.components
        component = components[closer.here.place if closer.here and mapper.is_localised else mapper.map.graph.home]
        path = partial(self._path_message, planar=settings.planar)
        for publisher, picture in ((self._path, path), (self._markers, self._marker_message)):
            state = stamp_ns, publisher.get_subscription_count() if publisher else 0
            if publisher and state[1] and state != self._drawn.get(publisher):
                publisher.publish(picture(closer, component, header_message(stamp_ns, settings.map_frame)))
            self._drawn[publisher] = state

    def _path_message(self, closer: LoopCloser, component: int, header: Any, planar: bool) -> Any:
        _, stamps, in_space = closer.trajectory.joined(component)
        poses = map(on_floor, in_space) if planar else iter(in_space)
        headers = (header_message(stamp_ns, header.frame_id) for stamp_ns in stamps)
        return Path(header=header, poses=[PoseStamped(header=h, pose=pose_message(p)) for h, p in zip(headers, poses)])

    def _marker_message(self, closer: LoopCloser, component: int, header: Any) -> Any:
        graph, kind = closer.mapper.map.graph, self._visualization.Marker
        places = [pose for pose, own in zip(graph.poses, graph.components) if own == component]
        places = places[:: len(places) // MOST_DRAWN + 1]
        ends = [
            end
            for here, place in self._closed
            if graph.components[here.place] == graph.components[place] == component
            for end in (closer.trajectory.pose_of(here), graph.poses[place])
        ]
        markers = []
        for name, shape, poses, metres, colour in (
            ("places", kind.SPHERE_LIST, places, _PLACE_METRES, _PLACE_COLOUR),
            ("loops", kind.LINE_LIST, ends, _LOOP_METRES, _LOOP_COLOUR),
        ):
            marker = kind(header=header, ns=name, type=shape, color=ColorRGBA(a=1.0, **colour))
            marker.points, marker.action = list(map(_point, poses)), kind.ADD if poses else kind.DELETE
            marker.scale.x = metres
            marker.scale.y = marker.scale.z = metres if shape == kind.SPHERE_LIST else 0.0
            markers.append(marker)
        return self._visualization.MarkerArray(markers=markers)
