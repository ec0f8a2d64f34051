"""beblid match"""

from __future__ import annotations

import argparse
import dataclasses

from beblid_ros.cli.common import add_settings, given_settings
from beblid_ros.features.describer import Describer
from beblid_ros.features.detector import Detector
from beblid_ros.features.keypoints import positions
from beblid_ros.features.matcher import Matcher
from beblid_ros.formats.pictures import read_gray, write_picture
from beblid_ros.geometry.verification import verify
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS, DetectorSettings, MatcherSettings
from beblid_ros.tracking.drawing import draw_matches

_INLIER_PIXELS = 2.0


@dataclasses.dataclass(frozen=True)
class _Settings(MatcherSettings, DetectorSettings):
    pass


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", help="an image")
    parser.add_argument("second", help="another")
    parser.add_argument("--out", default="matches.png", help="the picture to write (default: %(default)s)")
    parser.add_argument("--weights", default=DEFAULT_WEIGHTS, help="name or path (default: %(default)s)")
    add_settings(parser, _Settings)


def run(options: argparse.Namespace) -> None:
    settings = _Settings.parse(given_settings(options, _Settings))
    first, second = read_gray(options.first), read_gray(options.second)
    detector, describer = Detector(**settings.values(DetectorSettings)), Describer(options.weights)
    a, b = detector.detect(first), detector.detect(second)
    matches = Matcher(**settings.values(MatcherSettings)).match(
        describer.compute(first, a), describer.compute(second, b)
    )
    starts, ends = positions(a)[matches["query"]], positions(b)[matches["train"]]
    inliers = verify(starts, ends, _INLIER_PIXELS)
    write_picture(options.out, draw_matches(first, second, starts, ends, inliers))
    print(f"{len(a)} and {len(b)} keypoints, {len(matches)} matches, {inliers.sum()} inliers. Wrote {options.out}")
