"""One frame, start to finish. The nodes, the replay and the benchmarks all run this."""

from __future__ import annotations

import threading
from numbers import Integral
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.detector import checked_mask
from beblid_ros.features.keypoints import copied
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.imu import checked_reading
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.threads import get_threads
from beblid_ros.tracking.budget import Allowance, FrameBudget
from beblid_ros.tracking.continuity import Continuity, Step
from beblid_ros.tracking.demand import Demand
from beblid_ros.tracking.feature_frame import checked_stamp
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.pace import Pace
from beblid_ros.tracking.stages.depth import find_depths, start_stereo
from beblid_ros.tracking.stages.extractor import Extractor
from beblid_ros.tracking.stages.fixed_parts import FixedParts
from beblid_ros.tracking.stages.follower import Follower
from beblid_ros.tracking.stages.images import ImageLoader, Images
from beblid_ros.tracking.stages.linker import Linker
from beblid_ros.tracking.stages.liveness import Liveness
from beblid_ros.tracking.stages.stereo import undo_delay
from beblid_ros.tracking.stages.verifier import Verifier
from beblid_ros.tracking.stopwatch import Stopwatch
from beblid_ros.tracking.track_table import Rows, TrackTable


class FrontEnd:
    """Detects, describes, matches and tracks one camera's frames. Takes the front end's settings as keywords."""

    def __init__(
        self,
        max_features: int = FrontEndSettings.max_features,
        *,
        camera: Camera | None = None,
        right_camera: Camera | None = None,
        mask: np.ndarray | None = None,
        **settings: Any,
    ) -> None:
        self._settings = FrontEndSettings.parse({"max_features": max_features, **settings})
        self._lock = threading.Lock()
        self._loader, self._continuity, self._budget = ImageLoader(), Continuity(), FrameBudget()
        self._table, self._verifier, self._demand = TrackTable(), Verifier(), Demand()
        self._extractor, self._follower = Extractor(self._settings.weights, self._table), Follower(self._table)
        self._linker, self._steering = Linker(self._table, self._follower), self._follower.steering
        self._fixed_parts, self._liveness = FixedParts(self._table), Liveness()
        self._pace, self._is_full = Pace(), False
        # In seconds. The rig check finds it.
        self._right_delay = 0.0
        self.set_cameras(camera, right_camera)
        self.set_mask(mask)

    def configure(self, **changes: Any) -> None:
        """Change settings between frames. If one is refused, none changes."""
        settings = self._settings.changed(**changes)
        extractor = Extractor(settings.weights, self._table) if "weights" in changes else self._extractor
        with self._lock:
            self._settings, self._extractor = settings, extractor

    def set_cameras(self, camera: Camera | None, right_camera: Camera | None = None) -> None:
        """Set or remove the calibration."""
        if not all(given is None or isinstance(given, Camera) for given in (camera, right_camera)):
            raise InputError("a camera must be a beblid_ros.Camera or None. load_cameras() reads them from a file")
        with self._lock:
            self._loader.set_cameras(camera, right_camera)

    def set_mask(self, mask: np.ndarray | None) -> None:
        """Allow keypoints only where `mask`, an array of the image's size, is not 0."""
        checked = checked_mask(mask, getattr(mask, "shape", ())[:2])
        with self._lock:
            self._loader.set_mask(checked)

    def reset(self) -> None:
        """Start new tracks at the next frame."""
        with self._lock:
            self._continuity.reset()
            self._loader.reset()

    def add_gyro(self, stamp_ns: int, gyro: Any) -> None:
        """Take a gyroscope's three rates, on any axes, to steer tracks through sudden turns. Any thread may call."""
        self._steering.add((checked_stamp(stamp_ns), *checked_reading(gyro, "gyroscope")))

    def process(
        self, image: np.ndarray, stamp_ns: int = 0, *, right: np.ndarray | None = None, depth: np.ndarray | None = None
    ) -> Frame:
        """Process the next frame. A bad image raises and changes nothing. A bad `right` or `depth` costs the depths."""
        if not isinstance(stamp_ns, (int, Integral)):
            raise InputError(f"stamp_ns must be a whole number of nanoseconds, not {stamp_ns!r}")
        with self._lock:
            settings, clock = self._settings, Stopwatch()
            try:
                images = self._loader.load(image, right, depth, settings)
                kind = image.shape, image.dtype, images.setup.working_shape, self._extractor.fingerprint
                frame = self._run_stages(images, self._continuity.step(int(stamp_ns), (kind, settings.detector)), clock)
            except BaseException as error:
                # Ctrl-C may have left the tracks half moved.
                if not isinstance(error, InputError):
                    self._continuity.reset()
                raise
            self._budget.record(sum(frame.timings_ms.values()), settings.budget_ms)
        return frame

    def _plan(self, images: Images, step: Step) -> tuple[Allowance, int]:
        """Return this frame's effort, and how many of its tracks are meant to go on."""
        settings, was_full, has_depth = self._settings, self._is_full, images.depth is not None
        # A depth camera gives dirt the depth of the scene behind it, and a few tracks may all lie on that.
        is_lean = bool(settings.min_features) and not (has_depth and self._fixed_parts.are_suspected)
        needed = self._demand.features(settings, has_depth) if is_lean else settings.max_features
        effort = self._budget.allowance(needed)
        self._table.lay_grid(images.setup.working_shape, effort.features)
        self._is_full = bool(settings.full_hz) and self._pace.is_due(step.stamp_ns, settings.full_hz)
        if self._is_full:
            return self._budget.allowance(settings.max_features), effort.features
        if was_full:
            self._table.thin(effort.features)
        # With places, a frame that needs all features is filled up like a full one.
        in_batches = is_lean and not (settings.full_hz and needed == settings.max_features)
        return Allowance(effort.features, effort.finest_level, in_batches), effort.features

    def _run_stages(self, images: Images, step: Step, clock: Stopwatch) -> Frame:
        settings = self._settings
        extractor, table, setup = self._extractor, self._table, images.setup
        if step.restarted:
            table.restart()
            self._verifier.restart()
        effort, lasting = self._plan(images, step)
        images.build_pyramids()
        clock.lap("pyramid")
        images = self._fixed_parts.with_mask(images, settings)
        followed = self._follower.follow(images, step, extractor, settings, effort)
        followed, images = self._fixed_parts.without(images, followed, settings, self._steering.is_turning)
        images = self._liveness.without_dead(images, table.motion)
        # Spare threads search the right image whenever the stages cannot use them: first for the tracks, then the rest.
        search = start_stereo(images, table, followed) if get_threads() > 1 else None
        clock.lap("align")
        fresh = extractor.detect(images, followed.keypoints, settings, effort)
        chosen = table.choose(followed, fresh, effort.features)
        clock.lap("detect")
        features = extractor.describe(images, chosen.keypoints)
        clock.lap("describe")
        matches = self._linker.link(images, features, chosen.slots, extractor, settings)
        clock.lap("match")
        if search := start_stereo(images, table, Rows(chosen.slots, features.keypoints), search):
            clock.lap("right")
        verified = self._verifier.verify(setup, features.keypoints, matches, settings)
        clock.lap("verify")
        tracked = table.advance(features, chosen.slots, matches, verified.inliers, settings.max_missed)
        keypoints, descriptors = setup.in_original_pixels(copied(features.keypoints)), features.descriptors.copy()
        if settings.min_features:
            self._demand.note(tracked.ages[:lasting])
        clock.lap("track")
        if search:
            search.finish()
            if self._right_delay:
                undo_delay(search, table, self._right_delay * 1e9 / max(step.stamp_ns - step.last_stamp_ns, 1))
            clock.lap("right")
        depths = find_depths(images, keypoints, verified.normalized, search, table, settings.depth_scale)
        self._fixed_parts.note(images, features.keypoints, depths)
        clock.lap("depth")
        return Frame(
            stamp_ns=step.stamp_ns,
            keypoints=keypoints,
            descriptors=descriptors,
            fingerprint=extractor.fingerprint,
            ids=tracked.ids,
            ages=tracked.ages,
            normalized=verified.normalized.astype(np.float32),
            points=depths.points,
            right_pixels=depths.right_pixels,
            right_normalized=depths.right_normalized,
            matches=matches,
            inliers=verified.inliers,
            train_pixels=setup.original_positions(tracked.train_pixels),
            train_stamp_ns=step.last_stamp_ns,
            restarted=step.restarted,
            timings_ms=clock.laps_ms,
            problems=images.problems,
            camera=setup.camera and setup.original_camera,
            masked=self._fixed_parts.masked,
            findings=tuple(filter(None, (self._loader.finding, self._fixed_parts.finding, self._liveness.finding))),
        )
