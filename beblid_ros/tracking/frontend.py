"""One frame, start to finish. The nodes, the replay and the benchmarks all run this."""

from __future__ import annotations

import dataclasses
import math
import threading
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.describer import PyramidDescriber
from beblid_ros.features.detector import checked_mask, find_keypoints
from beblid_ros.features.guided import Features, match_frames
from beblid_ros.features.keypoints import as_columns, positions
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.features.weights import load_weights
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.verification import verify
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.threads import run_tasks
from beblid_ros.tracking.budget import FrameBudget
from beblid_ros.tracking.camera_setup import CameraSetup
from beblid_ros.tracking.depth import depth_at
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.images import ImageLoader, Images
from beblid_ros.tracking.stopwatch import Stopwatch
from beblid_ros.tracking.tracker import Tracker

# So many more keypoints are found than kept, so that a track outlives a dip in its corner's rank.
_SPARE = 1.08
_LONGEST_GAP_NS = 2_000_000_000


@dataclasses.dataclass(frozen=True)
class _Previous:
    stamp_ns: int
    layout: tuple[Any, ...]
    features: Features
    columns: np.ndarray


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
        self._describer = PyramidDescriber(load_weights(self._settings.weights))
        self._lock = threading.Lock()
        self._loader = ImageLoader()
        self._tracker, self._budget = Tracker(), FrameBudget()
        self._previous: _Previous | None = None
        self.set_cameras(camera, right_camera)
        self.set_mask(mask)

    def configure(self, **changes: Any) -> None:
        """Change settings between frames. If one is refused, none changes."""
        settings = self._settings.changed(**changes)
        describer = PyramidDescriber(load_weights(settings.weights)) if "weights" in changes else self._describer
        with self._lock:
            self._settings, self._describer = settings, describer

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
            self._previous = None
            self._loader.reset()

    def process(
        self, image: np.ndarray, stamp_ns: int = 0, *, right: np.ndarray | None = None, depth: np.ndarray | None = None
    ) -> Frame:
        """Process the next frame. A bad image raises and changes nothing. A bad `right` or `depth` costs the depths."""
        if not isinstance(stamp_ns, Integral):
            raise InputError(f"stamp_ns must be a whole number of nanoseconds, not {stamp_ns!r}")
        with self._lock:
            frame = self._process(image, int(stamp_ns), right, depth)
            self._budget.record(sum(frame.timings_ms.values()), self._settings.budget_ms)
        return frame

    def _process(self, image: np.ndarray, stamp_ns: int, right: np.ndarray | None, depth: np.ndarray | None) -> Frame:
        settings, clock = self._settings, Stopwatch()
        images = self._loader.load(image, right, depth, settings)
        setup = images.setup
        wanted = self._budget.features(settings.max_features)
        found, found_right = self._extract_both(images.left, images.right, setup, round(wanted * _SPARE), clock)

        layout = (image.shape, image.dtype, setup.working_shape, self._fingerprint, settings.detector)
        previous = self._previous if self._continues(stamp_ns, layout) else None
        if previous is None:
            self._tracker.restart()
        before = previous.features if previous else found.take(np.arange(0))
        matches, motion = match_frames(found, before, math.hypot(*setup.working_shape), settings, settings.guided)
        clock.lap("match")

        normalized = setup.normalize(found.locations)
        inliers = self._verified(matches, found, normalized, before, setup, clock)
        tracked = self._tracker.advance(found, matches, inliers, motion, wanted, settings.max_missed)
        keypoints = setup.in_original_pixels(tracked.features.keypoints)
        clock.lap("track")

        geometry = np.full((len(keypoints), 9), np.nan, np.float32)
        if setup.camera:
            self._locate(geometry, tracked.features, normalized.take(tracked.rows, 0), keypoints, found_right, images)
            clock.lap("depth")

        self._previous = _Previous(stamp_ns, layout, tracked.features, as_columns(keypoints).copy())
        return Frame(
            stamp_ns=stamp_ns,
            keypoints=keypoints,
            descriptors=tracked.features.descriptors.copy(),
            fingerprint=self._fingerprint,
            ids=tracked.ids,
            ages=tracked.ages,
            points=geometry[:, :3],
            normalized=geometry[:, 3:5],
            right_pixels=geometry[:, 5:7],
            right_normalized=geometry[:, 7:],
            matches=tracked.matches,
            inliers=tracked.inliers,
            train_pixels=(previous or self._previous).columns.take(tracked.matches["train"], 0)[:, :2],
            train_stamp_ns=previous.stamp_ns if previous else 0,
            restarted=previous is None,
            timings_ms=clock.laps_ms,
            problems=images.problems,
        )

    def _extract_both(
        self, left: Pyramid, right: Pyramid | None, setup: CameraSetup, count: int, clock: Stopwatch
    ) -> tuple[Features, Features | None]:
        if right is None:
            return self._extract(0, left, setup, count, clock), None
        sides = (0, left, setup, count, clock), (1, right, setup, count, Stopwatch())
        found, found_right = run_tasks([partial(self._extract, *side) for side in sides])
        clock.lap("right")
        return found, found_right

    def _verified(
        self,
        matches: np.ndarray,
        found: Features,
        normalized: np.ndarray,
        before: Features,
        setup: CameraSetup,
        clock: Stopwatch,
    ) -> np.ndarray:
        if self._settings.verify == "never" or (self._settings.verify == "auto" and not setup.camera):
            return np.ones(len(matches), bool)
        now, then = found.locations[:, :2], before.locations[:, :2]
        if setup.camera:
            now, then = normalized * setup.camera.fx, setup.normalize(then) * setup.camera.fx
        inliers = verify(now.take(matches["query"], 0), then.take(matches["train"], 0), self._settings.inlier_pixels)
        clock.lap("verify")
        return inliers

    def _locate(
        self,
        out: np.ndarray,
        features: Features,
        normalized: np.ndarray,
        keypoints: np.ndarray,
        right: Features | None,
        images: Images,
    ) -> None:
        """Fill what is known of the columns x, y, z, xn, yn, and the right camera's u, v, xn, yn."""
        setup, depth = images.setup, images.depth
        if right is not None and images.right and setup.rig:
            out[:, 2], seen_right = setup.rig.triangulate(features, normalized, right, (images.left, images.right))
            out[:, 5:7], out[:, 7:] = setup.right_pixels(seen_right), seen_right
        elif depth is not None:
            out[:, 2] = depth_at(depth, positions(keypoints), setup.shape, self._settings.depth_scale)
        out[:, :2], out[:, 3:5] = normalized * out[:, 2:3], normalized

    @property
    def _fingerprint(self) -> int:
        return self._describer.fingerprint

    def _extract(self, side: int, pyramid: Pyramid, setup: CameraSetup, count: int, clock: Stopwatch) -> Features:
        keypoints = find_keypoints(
            pyramid,
            self._settings,
            None if side else setup.mask,
            count,
            self._budget.finest_level,
            [partial(self._describer.prepare, pyramid)],
        )
        clock.lap("detect")
        descriptors = self._describer.describe(pyramid, as_columns(keypoints))
        clock.lap("describe")
        return Features.of(keypoints, descriptors)

    def _continues(self, stamp_ns: int, layout: tuple[Any, ...]) -> bool:
        """Tracks go on while the format holds and time moves forward. A camera that never stamps is all zeros."""
        if self._previous is None or layout != self._previous.layout:
            return False
        return 0 < stamp_ns - self._previous.stamp_ns <= _LONGEST_GAP_NS or stamp_ns == self._previous.stamp_ns == 0
