"""One camera's tracks over a window of keyframes, each with a landmark."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.inertial.filter import Evidence
from beblid_ros.kernels.inertial import bundle, tuning
from beblid_ros.kernels.inertial.layouts import POINT_DTYPE
from beblid_ros.kernels.odometry.layouts import MEASUREMENT_DTYPE
from beblid_ros.kernels.odometry.tuning import MIN_INLIERS

_FIELDS = len(MEASUREMENT_DTYPE.names or ())
_SIGMA = (MEASUREMENT_DTYPE.names or ()).index("sigma")


class TrackWindow:
    """`landmarks` are of `POINT_DTYPE`, in the order of their tracks. `times` are the keyframes', oldest first."""

    def __init__(self, pixel_sigma: float = 0.0) -> None:
        self.landmarks, self.times = np.empty(0, POINT_DTYPE), list[float]()
        # Measurements as plain floats, which NumPy copies far quicker than records.
        self._table = np.zeros((0, tuning.KEYFRAMES, _FIELDS), np.float32)
        self.usual, self.pixel_sigma, self.focal = 1.0, max(pixel_sigma, tuning.LEAST_PIXEL_SIGMA), 1.0
        self._spread, self.parallax, self.scale_sigma = 1.0, 0.0, tuning.REST_SCALE
        self._slack, self.flow = tuning.REST_SLACK, math.inf

    @property
    def _measurements(self) -> np.ndarray:
        return self._table.view(MEASUREMENT_DTYPE)[..., 0]

    def seen_in(self, key: int) -> np.ndarray:
        return self._table[:, key, _SIGMA] > 0

    def rays(self) -> np.ndarray:
        """Return x and y of the tracks that every keyframe sees, for each keyframe."""
        table = self._table[:, : len(self.times)]
        return table[(table[..., _SIGMA] > 0).all(1), :, :2].transpose(1, 0, 2).astype(np.float64, order="C")

    def ended_share(self, tracks: np.ndarray) -> float:
        """Return the share of the newest keyframe's tracks that a frame has lost."""
        known = self.landmarks["track"][self.seen_in(len(self.times) - 1)]
        return 1 - len(np.intersect1d(known, tracks, assume_unique=True)) / len(known) if len(known) else 1.0

    def add(self, time: float, observations: np.ndarray, focal: float) -> int:
        """Add a keyframe, whose sigmas are for a pixel of noise. Return how many tracks go on into it."""
        tracks, rows = np.unique(observations["track"], return_index=True)
        tracks, rows, known = tracks[: tuning.MOST_TRACKS], rows[: tuning.MOST_TRACKS], self.landmarks["track"]
        every = np.union1d(known, tracks)
        landmarks, table = np.zeros(len(every), POINT_DTYPE), np.zeros((len(every), *self._table.shape[1:]), np.float32)
        landmarks["track"], landmarks["prior"], landmarks["point"][:, 3] = every, self.usual, self.usual
        old = every.searchsorted(known)
        landmarks[old], table[old] = self.landmarks, self._table
        values = observations.view(np.float32).reshape(len(observations), observations.itemsize // 4)
        table[every.searchsorted(tracks), len(self.times)] = values[rows, :_FIELDS]
        self.landmarks, self._table, self.focal = landmarks, table, focal
        self.times.append(time)
        landmarks["until"], landmarks["slack"] = len(self.times), self._slack
        return len(known) + len(tracks) - len(every)

    def triangulate(self, cameras: np.ndarray, readout: float) -> float:
        """Fit the landmarks to these poses. Return the usual variance in the newest keyframe, over the learnt one."""
        variance = self.pixel_sigma**2
        bundle.triangulate(self.landmarks, self._measurements, cameras, readout, variance)
        errors = self.landmarks["error"][(self.landmarks["count"] > 1) & self.seen_in(len(self.times) - 1)]
        ratio = float(np.partition(errors, len(errors) // 2)[len(errors) // 2]) / variance if len(errors) else 1.0
        self._spread = variance * min(max(ratio, 1.0), 1e6)
        return ratio

    def evidence(
        self, cameras: np.ndarray, readout: float, scale_sigma: float, rows: np.ndarray | None = None
    ) -> Evidence:
        """Return what the triangulated landmarks say, if the scale of their priors has this sigma."""
        landmarks, measurements = self.landmarks, self._measurements
        if rows is not None:
            landmarks, measurements = landmarks.take(rows), self._table.take(rows, 0).view(MEASUREMENT_DTYPE)[..., 0]
            bundle.triangulate(landmarks, measurements, cameras, readout, self.pixel_sigma**2)
        information, vector = bundle.reduce(landmarks, measurements, cameras, readout, self._spread)
        kept = np.concatenate([np.arange(6 * len(cameras) - 6), [len(vector) - 2]])
        shared = information[-1, kept] / math.sqrt(max(information[-1, -1], 0) + scale_sigma**-2)
        along = vector[-1] / math.sqrt(max(information[-1, -1], 0) + scale_sigma**-2)
        return Evidence(
            information.take(kept, 0).take(kept, 1) - shared * shared[:, None], vector[kept] - shared * along
        )

    def fitting(self) -> np.ndarray:
        return self.landmarks["error"] < tuning.TRACK_GATE * self._spread

    def known(self) -> np.ndarray:
        """Say of each landmark whether it fits, and parallax has given its depth."""
        landmarks = self.landmarks
        return self.fitting() & (
            landmarks["sigma"] < min(tuning.KNOWN_DEPTH, self._slack / 2) * landmarks["point"][:, 3]
        )

    def note_parallax(self, cameras: np.ndarray) -> None:
        """Note how far the window's way shifts the nearer landmarks, in pixels of a camera with the least noise.

        Without parallax, any motion would do if the scene were far enough. Then the scene is held where it was.
        """
        depths, ways = self.landmarks["point"][self.fitting(), 3], cameras[:, :3, 3] - cameras[-1, :3, 3]
        nearer = np.partition(depths, rank := 3 * len(depths) // 4)[rank] if len(depths) else self.usual
        pixels = math.sqrt((ways * ways).sum(1).max()) * abs(nearer) * self.focal
        unit, self.flow = tuning.LEAST_PIXEL_SIGMA / self.pixel_sigma, math.inf
        if pixels * unit < 2 * tuning.HOVER_PIXELS and (rays := self.rays()).shape[1] >= MIN_INLIERS:
            flows = np.hypot(*(rays - rays[-1]).T).max(1)
            self.flow = float(np.partition(flows, len(flows) // 2)[len(flows) // 2]) * self.focal * unit
        # Tracks that creep along edges can pass for near landmarks, so most tracks must have moved at all.
        self.parallax = min(pixels * unit, self.flow)
        loosening = 1 + (self.parallax / tuning.REST_PIXELS) ** 2
        self.scale_sigma, self._slack = tuning.REST_SCALE * loosening, min(tuning.REST_SLACK * loosening, 1.0)
        self.landmarks["slack"] = self._slack

    def remember(self, with_scale: bool) -> None:
        """Keep the depths that are known as priors, in their own scale or else in the old priors'."""
        known, priors = self.known(), self.landmarks["prior"]
        if np.count_nonzero(known) >= MIN_INLIERS:
            depths = self.landmarks["point"][known, 3]
            priors[known] = depths if with_scale else depths * np.exp(np.log(priors[known] / depths).mean())
            # With little parallax only the near ones are known.
            if 2 * len(depths) > np.count_nonzero(self.fitting()):
                self.usual = float(np.median(priors[known]))

    def learn_noise(self, ratio: float, rate: float) -> None:
        """Change the sigma's logarithm by at most `rate`."""
        change = min(max(math.log(max(ratio, 1e-9)) / 2, -rate), rate)
        self.pixel_sigma = min(max(self.pixel_sigma * math.exp(change), tuning.LEAST_PIXEL_SIGMA), 3.0)

    def rescale(self, metres: float) -> None:
        """Change the unit of length, which has this many metres."""
        self.landmarks["prior"] /= metres
        self.landmarks["point"][:, 3] /= metres
        self.usual /= metres

    def due(self) -> np.ndarray:
        """Return the landmarks whose tracks have ended, or reach back to a keyframe that must go. Set their `until`."""
        count, landmarks = len(self.times), self.landmarks
        ended = ~self.seen_in(count - 1)
        leaving = self.seen_in(0) & ~ended if count == tuning.KEYFRAMES else np.zeros_like(ended)
        # Tracks that began together are cut at different keyframes, so that others span each cut.
        landmarks["until"][leaving] = count - 1 - landmarks["track"][leaving] % 4
        return np.flatnonzero(ended | leaving)

    def remove(self, rows: np.ndarray) -> None:
        """Drop the measurements of these landmarks that were used, and the landmarks that have no others."""
        used = np.arange(tuning.KEYFRAMES) < self.landmarks["until"][rows, None]
        self._table[rows, :, _SIGMA] *= ~used
        self._keep(self.seen_in(len(self.times) - 1))

    def drop_oldest(self) -> None:
        self._table[:, :-1], self._table[:, -1] = self._table[:, 1:], 0
        self.times.pop(0)
        self.landmarks["anchor"] -= 1
        self._keep(self._table[..., _SIGMA].max(1) > 0)

    def _keep(self, chosen: np.ndarray) -> None:
        self.landmarks, self._table = self.landmarks.compress(chosen), self._table.compress(chosen, 0)
        self.landmarks["until"] = len(self.times)
