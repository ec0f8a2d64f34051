"""Which file the node's map is kept in."""

from __future__ import annotations

import os
from pathlib import Path

from beblid_ros.errors import FileError, SettingError
from beblid_ros.files import write_atomically
from beblid_ros.formats.g2o import g2o_text
from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.map_file import MapWriter, PlaceMap, is_for_lack_of_room, load_map, may_be_map
from beblid_ros.settings.nodes import PlaceNodeSettings


def _named(setting: str, name: str) -> Path:
    if not name or "\0" in name:
        raise SettingError(f"set the parameter {setting} to a file's name first")
    return Path(os.path.expanduser(name))


def read_map(settings: PlaceNodeSettings) -> PlaceMap:
    return load_map(_named("map_file", settings.map_file))


def read_map_at_start(settings: PlaceNodeSettings) -> PlaceMap | None:
    """A file that is not there yet is a new map, if one may be made."""
    if not settings.map_file or (settings.extend_map and not os.path.exists(_named("map_file", settings.map_file))):
        return None
    return read_map(settings)


def write_graph(settings: PlaceNodeSettings, graph: PoseGraph) -> Path:
    path = _named("graph_file", settings.graph_file or (settings.map_file and settings.map_file + ".g2o"))
    if os.path.isfile(path) and os.path.getsize(path) and may_be_map(path):
        raise FileError(f"{path} holds a map. Set graph_file to another name")
    write_atomically(path, g2o_text(graph))
    return path


class Autosave:
    """Follows the file that was last loaded or saved. So naming another in `map_file` overwrites nothing by itself."""

    def __init__(self) -> None:
        self._writer: MapWriter | None = None

    @property
    def path(self) -> Path | None:
        return self._writer.path if self._writer else None

    def start(self, settings: PlaceNodeSettings, content: PlaceMap) -> None:
        """Save to `map_file`, and go on there. After a failure, go on as before.

        A map that was just loaded or has no places yet needs no room, so a full disk does not keep it from starting.
        """
        path = _named("map_file", settings.map_file)
        if not may_be_map(path):
            raise FileError(f"{path} exists, and is not a map. Remove it, or set map_file to another name")
        is_under_way = self._writer is not None and self._writer.content is content
        writer = MapWriter(path, content, self._writer)
        try:
            if is_under_way or not writer.holds_the_map:
                writer.write_whole()
        except FileError as error:
            if is_under_way or len(content.places) or not is_for_lack_of_room(error):
                writer.close()
                if not (is_under_way and is_for_lack_of_room(error) and self.path == writer.path):
                    raise
                # What is new may fit where a second copy does not.
                return self.catch_up()
        self.stop()
        self._writer = writer

    def catch_up(self) -> None:
        if self._writer:
            self._writer.catch_up()

    def stop(self) -> None:
        if self._writer:
            self._writer.close()
        self._writer = None
