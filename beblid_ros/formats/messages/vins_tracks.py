"""Which frames and tracks VINS gets, and under which ids. It follows the ways of VINS's own trackers."""

from __future__ import annotations

import itertools

import numpy as np

from beblid_ros.features.keypoints import as_columns, positions
from beblid_ros.formats.messages.vins import OBSERVATION_DTYPE
from beblid_ros.kernels.geometry.spacing import pick_apart
from beblid_ros.kernels.layouts import KEYPOINT
from beblid_ros.tracking.frame import Frame

_SPACING_PIXELS = 30.0
# With this many tracks that both cameras see, no other is started.
_ENOUGH_STEREO = 40
# VINS-Mono's own tracker restarts the estimator after a longer gap between images.
_LONGEST_GAP_NS = 10**9
# After this long without tracks, empty messages let the estimator go on by its IMU.
_LONGEST_SILENCE_NS = _LONGEST_GAP_NS // 2
# Channels are float32, which holds whole numbers exactly up to 2^24. The upper half is for tracks that return.
_ID_RANGE = 1 << 23
# Dropped tracks that are remembered while the front end does not see them.
_REMEMBERED = 4096


class _Pace:
    """Thins frames to a rate, by taking the frame nearest to each tick. Jitter in the stamps then changes nothing."""

    def __init__(self) -> None:
        self._tick_ns: int | None = None

    def is_due(self, stamp_ns: int, interval_ns: int, period_ns: int) -> bool:
        return self._tick_ns is None or stamp_ns + min(interval_ns, period_ns) // 2 >= self._tick_ns + period_ns

    def take(self, stamp_ns: int, period_ns: int) -> None:
        late_ns = 0 if self._tick_ns is None else stamp_ns - self._tick_ns - period_ns
        # The ticks drift towards a camera whose clock is slightly off, and do not catch up after a pause.
        self._tick_ns = stamp_ns - late_ns * 9 // 10 if abs(late_ns) < period_ns else stamp_ns


class _Ids:
    """VINS files an id's observations under consecutive messages, so a track that missed one needs a new id."""

    def __init__(self) -> None:
        self._sent: dict[int, int] = {}
        self._dropped: dict[int, None] = {}
        self._returns = itertools.count()

    def renew(self, tracks: list[int], frame: Frame) -> list[int]:
        """Return the next message's id for each track. That is its own, until it returns."""
        before = self._sent
        self._sent = {track: before.pop(track) if track in before else self._new_id(track) for track in tracks}
        self._dropped.update(dict.fromkeys(before))
        if len(self._dropped) > 2 * _REMEMBERED + len(frame.ids):
            alive = self._dropped.keys() & frame.ids.tolist()
            self._dropped = dict.fromkeys([*list(self._dropped)[-_REMEMBERED:], *alive])
        return list(self._sent.values())

    def _new_id(self, track: int) -> int:
        if track not in self._dropped:
            return track % _ID_RANGE
        del self._dropped[track]
        return _ID_RANGE + next(self._returns) % _ID_RANGE


class VinsTracks:
    """Give every frame to `advance`, and then ask for its `observations` if anyone listens."""

    def __init__(self) -> None:
        self._ids, self._pace = _Ids(), _Pace()
        self._frame: Frame | None = None
        self._previous: Frame | None = None
        self._last_sent: Frame | None = None
        self._sent_rows = np.empty(0, np.int64)
        # Compiled now, and not on a live frame.
        pick_apart(np.empty((0, len(KEYPOINT)), np.float32), 0, 1, _SPACING_PIXELS)

    def advance(self, frame: Frame) -> bool:
        """Take the next frame. Say whether time has jumped, so that the estimator must restart."""
        self._previous, self._frame = self._frame, frame
        jumped = self._previous is not None and not 0 <= frame.stamp_ns - self._previous.stamp_ns <= _LONGEST_GAP_NS
        if jumped:
            self._pace, self._previous, self._last_sent = _Pace(), None, None
            self._ids.renew([], frame)
        return jumped

    def observations(self, most: int, rate_hz: float) -> np.ndarray | None:
        """Return this frame's message, by id and then camera, or None if it has none."""
        frame, previous, last_sent = self._frame, self._previous, self._last_sent
        if frame is None or previous is None or frame.restarted or frame.stamp_ns == previous.stamp_ns != 0:
            return None
        # A camera that never stamps has no rate to thin.
        period_ns = round(min(1e9 / rate_hz, 1e18)) if rate_hz and frame.stamp_ns else 0
        if not self._pace.is_due(frame.stamp_ns, frame.stamp_ns - previous.stamp_ns, period_ns):
            return None
        for earlier in (last_sent or previous, previous):
            now, then = self._choose(frame, earlier, most)
            if len(now):
                break
        else:
            if last_sent is None or frame.stamp_ns - last_sent.stamp_ns < _LONGEST_SILENCE_NS:
                return None
        self._pace.take(frame.stamp_ns, period_ns)
        self._last_sent, self._sent_rows = frame, now
        ids = np.array(self._ids.renew(frame.ids[now].tolist(), frame), np.int64)
        order = np.argsort(ids)
        return _observations(ids[order], frame, now[order], earlier, then[order])

    def _choose(self, frame: Frame, earlier: Frame, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows in both frames of the tracks to send: those sent last, and then the oldest and finest."""
        _, now, then = np.intersect1d(frame.ids, earlier.ids, assume_unique=True, return_indices=True)
        held = np.zeros(len(earlier.ids), bool)
        if earlier is self._last_sent:
            held[self._sent_rows] = True
        held, usable = held[then], np.isfinite(frame.normalized[:, 0][now])
        # VINS may put a far track that starts without a right view at 5 m, and its first guess of a pose trusts that.
        in_stereo = usable & np.isfinite(frame.right_normalized[:, 0][now])
        if np.count_nonzero(in_stereo) >= _ENOUGH_STEREO:
            usable &= in_stereo | held
        now, then, held = now[usable], then[usable], held[usable]
        # One key sorts faster than three: held, then age, then level.
        ranks = frame.keypoints["octave"][now] - (frame.ages[now].astype(np.int64) << 8) - held * np.int64(1 << 48)
        order = np.argsort(ranks, kind="stable")
        candidates = as_columns(frame.keypoints).take(now[order], 0)
        picked = order[pick_apart(candidates, int(np.count_nonzero(held)), most, _SPACING_PIXELS)]
        return now[picked], then[picked]


def _observations(ids: np.ndarray, frame: Frame, now: np.ndarray, earlier: Frame, then: np.ndarray) -> np.ndarray:
    """A view that the earlier frame lacks has no velocity."""
    per_second = 1e9 / (frame.stamp_ns - earlier.stamp_ns) if frame.stamp_ns > earlier.stamp_ns else 0.0
    views = (
        (frame.normalized, earlier.normalized, positions(frame.keypoints)),
        (frame.right_normalized, earlier.right_normalized, frame.right_pixels),
    )
    out = np.empty((len(ids), len(views)), OBSERVATION_DTYPE)
    for camera, (rays, earlier_rays, pixels) in enumerate(views):
        view, rays = out[:, camera], rays[now]
        velocities = (rays - earlier_rays[then]) * per_second
        velocities[np.isnan(velocities)] = 0
        view["id"], view["camera"] = ids, camera
        (view["xn"], view["yn"]), (view["u"], view["v"]), (view["vx"], view["vy"]) = rays.T, pixels[now].T, velocities.T
    return out.ravel().compress(np.isfinite(out["xn"]).ravel())
