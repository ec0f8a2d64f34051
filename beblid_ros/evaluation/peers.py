"""Other descriptors, behind the same call as ours."""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import MissingDependencyError
from beblid_ros.features.describer import Describer
from beblid_ros.features.guided import Features
from beblid_ros.features.keypoints import from_opencv
from beblid_ros.features.opencv_import import MODELS, create_extractor
from beblid_ros.features.weights import load_weights
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.tracking.budget import Allowance
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.stages.extractor import Extractor
from beblid_ros.tracking.stages.images import Images

# Factory, its arguments, the keypoint size to pass for each of ours, and the patch's width in our sizes.
_CLASSICS: dict[str, tuple[str, tuple[Any, ...], float, float]] = {
    "orb": ("ORB_create", (), 1, 1),
    "sift": ("SIFT_create", (), 1 / 6.75, 0.9),
    "brisk": ("BRISK_create", (), 1 / 3, 1),
    "freak": ("FREAK_create", (), 1 / 5, 1.3),
    "latch": ("LATCH_create", (), 1, 1.55),
    "binboost": ("BoostDesc_create", (302, True, 1.0), 1, 1),
}
PEERS = (*_CLASSICS, *MODELS)
# Wide enough that no peer drops a keypoint for lying near the edge.
_PADDING = 160


@dataclasses.dataclass(frozen=True)
class Contender:
    """`compute` is as `Describer.compute`, and looks at a patch `support` keypoint sizes wide."""

    name: str
    compute: Callable[[np.ndarray, np.ndarray], np.ndarray]
    support: float


def peer_extractor(name: str) -> Any:
    if name in MODELS:
        return create_extractor(name)
    factory, arguments, _, _ = _CLASSICS[name]
    create = getattr(cv2, factory, None) or getattr(getattr(cv2, "xfeatures2d", None), factory, None)
    if create is None:
        raise MissingDependencyError(
            f"this OpenCV ({cv2.__version__}) has no {name}. It is in opencv-contrib-python-headless"
        )
    return create(*arguments)


def installed_peers() -> list[str]:
    def installed(name: str) -> bool:
        try:
            return peer_extractor(name) is not None
        except MissingDependencyError:
            return False

    return [name for name in PEERS if installed(name)]


def peer_keypoints(name: str, keypoints: np.ndarray, offset: float = 0) -> list[Any]:
    """Return cv2.KeyPoints at the size that a peer expects, numbered in `class_id`. Only ORB shares our octaves."""
    factor = _CLASSICS[name][2] if name in _CLASSICS else 1
    return [
        cv2.KeyPoint(x + offset, y + offset, size * factor, angle, response, octave if name == "orb" else 0, number)
        for number, (x, y, size, angle, response, octave) in enumerate(keypoints.tolist())
    ]


def contender(name: str) -> Contender:
    """Return a peer, which is OpenCV's own code, or else our describer with these weights."""
    if name not in _CLASSICS and name not in installed_peers():
        weights = load_weights(name)
        return Contender(name, Describer(weights).compute, weights.scale_factor)
    extractor = peer_extractor(name)

    def compute(image: np.ndarray, keypoints: np.ndarray) -> np.ndarray:
        padding = 0 if name in MODELS else _PADDING
        padded = cv2.copyMakeBorder(image, *[padding] * 4, cv2.BORDER_REPLICATE)
        kept, rows = extractor.compute(padded, peer_keypoints(name, keypoints, padding))
        out = np.zeros((len(keypoints), extractor.descriptorSize()), np.float32 if name == "sift" else np.uint8)
        if rows is not None:
            out[[keypoint.class_id for keypoint in kept]] = rows
        return out

    return Contender(name, compute, _CLASSICS[name][3] if name in _CLASSICS else 1)


class _PeerExtractor(Extractor):
    def __init__(self, peer: str) -> None:
        self.fingerprint, self._extractor = zlib.crc32(peer.encode()), peer_extractor(peer)

    def detect(self, images: Images, tracked: np.ndarray, settings: FrontEndSettings, effort: Allowance) -> np.ndarray:
        """OpenCV's descriptors drop some keypoints, so those are known only once they are described."""
        opencv: Any = cv2
        image, mask = images.left.image, None if images.setup.mask is None else images.setup.mask * np.uint8(255)
        found = opencv.ORB_create(effort.features).detect(image, mask) if min(image.shape) > 31 else ()
        kept, rows = self._extractor.compute(image, found[: effort.features]) if found else ((), None)
        self._rows = np.empty((0, self._extractor.descriptorSize()), np.uint8) if rows is None else rows
        return from_opencv(kept)

    def describe(self, images: Images, keypoints: np.ndarray) -> Features:
        return Features.of(keypoints, self._rows)


class PeerFrontEnd(FrontEnd):
    """OpenCV's ORB detector and one of OpenCV's descriptors in every frame, before our matching and stereo."""

    def __init__(self, peer: str, **settings: Any) -> None:
        super().__init__(**{**settings, "align": False})
        self._extractor = _PeerExtractor(peer)


def front_end_named(name: str, **settings: Any) -> FrontEnd:
    """`orb` and `opencv-*` are OpenCV's own code where it is installed. Any other name is weights for our front end."""
    if name == "orb" or (name in MODELS and name in installed_peers()):
        return PeerFrontEnd(name, **settings)
    return FrontEnd(**{**settings, "weights": name})
