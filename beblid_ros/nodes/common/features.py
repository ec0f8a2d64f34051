"""A frame's features between nodes: a `features` message, or within one process the frame itself."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from beblid_ros.formats.messages.clouds import feature_records, read_features, stamp_of
from beblid_ros.nodes.common.messages import cloud_message
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.frame import Frame


class Features:
    """Each form is made when it is first asked for. A bad message raises then."""

    def __init__(self, header: Any, source: Any) -> None:
        self.header, self._source = header, source

    @staticmethod
    def of(given: Any) -> Features:
        return given if isinstance(given, Features) else Features(given.header, given)

    def __len__(self) -> int:
        return len(self._source.ids) if isinstance(self._source, Frame) else int(self._source.width)

    @cached_property
    def records(self) -> np.ndarray:
        return feature_records(self._source) if isinstance(self._source, Frame) else read_features(self._source)

    @cached_property
    def frame(self) -> FeatureFrame:
        return FeatureFrame.of(self._source if isinstance(self._source, Frame) else self.records, stamp_of(self))

    def message(self) -> Any:
        return cloud_message(self.header, self.records)
