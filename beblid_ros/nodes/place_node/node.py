"""place_node: `features` and `odom` in, and loops, a map and map to odom out, by REP 105.

The executor's thread only queues and sends TF. Searching and writing have a thread each, and take turns at the map.
"""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from beblid_ros.errors import BeblidError, MissingDependencyError, SettingError
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.odometry import read_odometry
from beblid_ros.geometry.poses import inverse
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.nodes.common.features import Features
from beblid_ros.nodes.common.handover import Inlet
from beblid_ros.nodes.common.health import ERROR, OK, WARN, Health, Status
from beblid_ros.nodes.common.parameters import Parameters
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.nodes.common.subscription import publisher_names, steady_timer
from beblid_ros.nodes.common.worker import Worker
from beblid_ros.nodes.place_node.correction import Correction
from beblid_ros.nodes.place_node.hints import HintInput
from beblid_ros.nodes.place_node.landmarks import LandmarkInput
from beblid_ros.nodes.place_node.outputs import MOST_DRAWN, Outputs
from beblid_ros.nodes.place_node.storage import Autosave, read_map, read_map_at_start, write_graph
from beblid_ros.places.loop_closer import LoopCloser
from beblid_ros.places.map_file import PlaceMap
from beblid_ros.places.mapper import Mapper
from beblid_ros.places.odometry_buffer import OdometryBuffer, Travel
from beblid_ros.places.solver_process import SolverProcess
from beblid_ros.places.view import view_of
from beblid_ros.places.warmup import warm_up_places
from beblid_ros.settings.nodes import PlaceNodeSettings, mount_numbers
from beblid_ros.tracking.pace import Pace

_SECONDS_BETWEEN_SAVES = 1.0
# Standing still adds nothing to `map_path`.
_PATH_SPACING_METRES = 0.02
_SECONDS_FOR_ODOMETRY, _SECONDS_FOR_THE_MOUNT = 0.5, 2.0
# So many frames are all searched once a map is loaded.
_HURRIED_FRAMES = 10


class _Job(NamedTuple):
    features: Features
    mount: np.ndarray
    has_odometry: bool
    is_on_tf: bool
    odom_on_tf: np.ndarray | None


class PlaceNode(Node):
    def __init__(self, **options: Any) -> None:
        super().__init__("place_node", **options)
        self._options = Parameters(self, PlaceNodeSettings, self._check_frames)
        settings = self._options.settings
        self._check_frames(settings, set())
        self._lock, self._autosave, self._odometry = threading.Lock(), Autosave(), OdometryBuffer()
        self._optimiser, self._lacks = None, ""
        try:
            self._optimiser = SolverProcess()
        except MissingDependencyError as error:
            self._lacks = "GTSAM is missing, so there are loops, but no map_path and no map to odom"
            self.get_logger().warning(f"{self._lacks}: {error}")
        self._health = Health(self)
        with self._health.compiling():
            warm_up_places()
        self._tf = RobotTf(self, self._health.complain, settings.camera_mount)
        self._correction = Correction(self._tf, self._health.complain)
        self._take(read_map_at_start(settings))
        self._has_lengths, self._is_level = True, False
        self._base_frame, self._started, self._problems = "", time.monotonic(), list[str]()
        self._last_mount: np.ndarray | None = None
        self._values: dict[str, Any] = {"loops": 0, "search_ms": 0.0}
        self._outputs = Outputs(self, with_path=not self._lacks)
        self._searches, self._chores = Worker(self._search), Worker(self._save_and_draw)
        self._features = Inlet(self, PointCloud2, "features", self._on_features)
        self._odom = Inlet(self, Odometry, "odom", self._on_odometry)
        self._landmarks = LandmarkInput(self)
        self._hints = HintInput(self, lambda: self._options.settings.map_frame, self._health.complain)
        self._health.watch(self._status, self._features.why_silent)
        for name, action in (("save_map", self._save), ("load_map", self._load), ("save_graph", self._save_graph)):
            self.create_service(Trigger, f"~/{name}", partial(self._serve, action))
        steady_timer(self, 0.25, self._follow)
        steady_timer(self, _SECONDS_BETWEEN_SAVES, lambda: self._chores.offer(None, 1))

    @staticmethod
    def _check_frames(settings: PlaceNodeSettings, _: set[str]) -> None:
        mount_numbers(settings.camera_mount)
        if len({"", settings.map_frame, settings.base_frame}) < 3:
            raise SettingError("map_frame and base_frame must be two different names")

    def _take(self, loaded: PlaceMap | None) -> None:
        """Go on with another map. If that raises, nothing has changed."""
        settings = self._options.settings
        mapper = Mapper(settings, self._optimiser, loaded, settings.level_odom)
        if settings.map_file and settings.extend_map:
            self._autosave.start(settings, mapper.map)
        else:
            self._autosave.stop()
        self._closer = LoopCloser(mapper, MOST_DRAWN, _PATH_SPACING_METRES)
        self._pace = Pace(_HURRIED_FRAMES if loaded else 0)
        self._correction.map_from_odom = None
        if loaded:
            self.get_logger().info(f"loaded {len(loaded.places)} places from {settings.map_file}")

    def _follow(self) -> None:
        self._features.follow()
        self._odom.follow()
        self._tf.serve_waiting()
        settings = self._options.settings
        rival = self._sends_tf and self._correction.rival(self._base_frame or settings.base_frame, settings)
        self._problems = [problem for problem in (self._mixed_odometry(), rival) if problem]
        for problem in self._problems:
            self._health.complain(problem)

    @property
    def _sends_tf(self) -> bool:
        return self._options.settings.publish_map_tf and not self._lacks

    def _mixed_odometry(self) -> str:
        """A message does not say whose it is, so two sources make both useless."""
        topic = self._odom.name
        if (
            self._odom.is_handed_over
            or self.count_publishers(topic) < 2
            or len(names := publisher_names(self, topic)) < 2
        ):
            return ""
        return (
            f"{topic} is not used, because {' and '.join(names)} both publish it. "
            "Set visual_odometry:=false to map with the robot's own, or give ours another name with odom_topic"
        )

    def _on_odometry(self, message: Any) -> None:
        settings = self._options.settings
        if self._mixed_odometry():
            return
        try:
            reading = read_odometry(message)
        except BeblidError as error:
            self._health.complain(f"odometry skipped: {error}")
            return
        self._odometry.add(reading._replace(level=settings.level_odom and reading.measured))
        self._is_level |= reading.measured
        self._base_frame, self._correction.topic_frame = message.child_frame_id, message.header.frame_id.lstrip("/")
        if self._sends_tf:
            self._correction.send(self._base_frame or settings.base_frame, reading.stamp_ns, settings)

    def _on_features(self, message: Any) -> None:
        settings, stamp_ns, features = self._options.settings, stamp_of(message), Features.of(message)
        self._health.supply.note(stamp_ns)
        base, camera = self._base_frame or settings.base_frame, message.header.frame_id
        # The first place fixes which way is up in the map, for good.
        if settings.level_odom and not self._is_level:
            return
        if time.monotonic() - self._started < _SECONDS_FOR_THE_MOUNT and self._tf.may_learn_mount(base, camera):
            return

        def is_ready() -> bool:
            return self._tf.covers(base, camera, stamp_ns) and self._correction.is_ready(base, stamp_ns, settings)

        def offer() -> None:
            mount, on_tf = self._tf.mount(base, camera, stamp_ns), self._correction.odom_on_tf(base, stamp_ns, settings)
            has_odometry = self._odom.has_publisher() and not self._mixed_odometry()
            self._searches.offer(_Job(features, mount.pose, has_odometry, *on_tf), 2)

        if self._pace.is_due(stamp_ns, settings.search_hz, len(features)):
            self._tf.when(is_ready, _SECONDS_FOR_ODOMETRY, offer)

    @contextlib.contextmanager
    def _surviving(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A bad message or a full disk never stops the node.
            self._health.complain(f"{what}: {error if isinstance(error, BeblidError) else repr(error)}")

    def _search(self, job: _Job) -> None:
        with self._surviving("message skipped"):
            frame, settings = job.features.frame, self._options.settings
            self._has_lengths = job.has_odometry or bool(np.isfinite(frame.columns[FEATURE.z]).any())
            self._odometry.wait_for(frame.stamp_ns, _SECONDS_FOR_ODOMETRY * job.has_odometry)
            view = view_of(self._landmarks.added_to(frame))
            with self._lock:
                closer, travel, started = self._closer, self._odometry.travel_to(view.stamp_ns), time.perf_counter()
                closer.mapper.settings = settings
                self._hints.pass_to(closer.hint)
                loops = closer.look(view, self._with_joint(travel, job.mount), job.mount, settings.extend_map)
                in_odom = job.odom_on_tf if job.is_on_tf else travel.pose
                if closer.here and closer.mapper.is_localised and in_odom is not None:
                    self._correction.update(closer.trajectory.pose_of(closer.here), in_odom, settings)
                milliseconds = (time.perf_counter() - started) * 1e3
                self._values = {"loops": self._values["loops"] + bool(loops), "search_ms": milliseconds}
                self._outputs.publish_loops(job.features, loops, closer.here)
                self._outputs.publish_pose(closer, settings)
            if job.has_odometry and travel.pose is None and self._odom.received:
                self._health.complain(f"{self._odom.name} has no pose at the features' stamps. Are they on one clock?")

    def _with_joint(self, travel: Travel, mount: np.ndarray) -> Travel:
        """The loop closer takes the mount to be the same at both ends of a way, so the way gets the joint's motion."""
        last, self._last_mount = self._last_mount, mount
        joint = RelativePose.exact(None if last is None else mount @ inverse(last))
        way, bound = (part and joint.then(part) for part in (travel.way, travel.bound))
        return travel._replace(way=way, bound=bound)

    def _save_and_draw(self, _: None) -> None:
        with self._surviving("the map is not being saved"), self._lock:
            self._autosave.catch_up()
        with self._surviving("the map is not drawn"), self._lock:
            self._outputs.draw(self._closer, self._options.settings)

    def _serve(self, action: Callable[[PlaceNodeSettings], str], _: Any, response: Any) -> Any:
        try:
            with self._lock:
                response.success, response.message = True, action(self._options.settings)
        except BeblidError as error:
            response.success, response.message = False, str(error)
        return response

    def _save(self, settings: PlaceNodeSettings) -> str:
        self._closer.mapper.solve()
        self._autosave.start(settings, self._closer.mapper.map)
        return f"saved {len(self._closer.mapper.map.places)} places to {self._autosave.path}"

    def _load(self, settings: PlaceNodeSettings) -> str:
        with self._surviving("the last map was not saved"):
            self._autosave.catch_up()
        self._take(loaded := read_map(settings))
        self._outputs.forget()
        return f"loaded {len(loaded.places)} places from {settings.map_file}"

    def _save_graph(self, settings: PlaceNodeSettings) -> str:
        self._closer.mapper.solve()
        return f"wrote {write_graph(settings, self._closer.mapper.map.graph)}"

    def _status(self) -> Status:
        mapper = self._closer.mapper
        places = len(mapper.map.places)
        values = {**self._values, "places": places, "refused": mapper.refused, "dropped": self._searches.dropped}
        values |= {"localised": mapper.is_localised, "saving_to": self._autosave.path or ""}
        level, message, state = self._verdict(places)
        if self._problems:
            level, message = ERROR, "; ".join(self._problems)
        return Status(level, message, values, state if self._health.supply.has_come else "waiting")

    def _verdict(self, places: int) -> tuple[Any, str, str]:
        mapper, settings = self._closer.mapper, self._options.settings
        if settings.level_odom and not self._is_level:
            return OK, f"waiting for {self._odom.name} to show the vertical", "initialising"
        if places and not self._has_lengths:
            return OK, "loops only: there are no depths and no odometry", "tracking"
        if places and not mapper.is_localised:
            return WARN, "not localised: the view shows no place that has a pose in the map", "initialising"
        if mapper.is_contradicted:
            return WARN, "the views contradict the odometry. If the robot was carried, call load_map", "lost"
        if mapper.whereabouts is not mapper.anchor:
            return WARN, "going by initialpose: no view has confirmed it yet", "initialising"
        if places and not mapper.is_joined:
            return WARN, "the way here is unknown, and no loop has joined it to the map yet", "lost"
        state = "tracking" if places else "initialising"
        return (WARN, self._lacks, state) if self._lacks else (OK, "localised" if places else "waiting", state)

    def destroy_node(self) -> None:
        # First, because the process has only a moment left and a search may be waiting for odometry.
        self._chores.stop()
        with self._surviving("the map's last second was not saved"), self._lock:
            self._autosave.catch_up()
            self._autosave.stop()
        self._searches.stop()
        super().destroy_node()
