"""The settings of places and loops, which the library, the replay and place_node share."""

from __future__ import annotations

import dataclasses

from beblid_ros.settings.declaration import Settings, setting


@dataclasses.dataclass(frozen=True)
class PlacesSettings(Settings):
    min_age_s: float = setting(15.0, "Places younger than this are no loops.", (0, 1e9))
    max_places: int = setting(20_000, "In a full map, a new place replaces the least useful one.", (1, 1_000_000))


@dataclasses.dataclass(frozen=True)
class LoopSettings(PlacesSettings):
    search_hz: float = setting(4.0, "Searches a second, by the stamps. 0 searches in every frame.", (0, 1000))
