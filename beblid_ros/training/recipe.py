"""What to train and on what: a YAML file, checked before any work starts."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from beblid_ros.errors import FileError, SettingError, suggestion
from beblid_ros.features.weights import PatchShape
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml
from beblid_ros.kernels.limits import MAX_BITS, MAX_BOX, MAX_GRID
from beblid_ros.settings.declaration import Settings, setting

METHODS = ("triplet", "beblid", "belid-u-ada", "belid-u", "belid")


@dataclasses.dataclass(frozen=True)
class Recipe(Settings):
    name: str = setting("custom", "The name inside the weights file.")
    method: str = setting("triplet", "The loss.", choices=METHODS)
    tests: int = setting(512, "Weak learners to keep: the bits of a binary descriptor.", (8, MAX_BITS))
    seed: int = setting(0, "Fixes the pairs and the search.", (0, 2**31))
    grid: int = setting(18, "Cells along a patch's side. Description time grows with its square.", (8, MAX_GRID))
    scale_factor: float = setting(2.3, "A patch's width in keypoint sizes.", (0.1, 20))
    fovea: float = setting(0.5, "Spacing of the central cells against the mean. 1 is the paper's even grid.", (0.1, 1))
    warps: int = setting(4, "Random warps of each photograph or pair of views.", (1, 1000))
    max_tilt: float = setting(2.0, "Most foreshortening in a warp. 2 is a slant of 60 degrees.", (1, 6))
    frames: int = setting(0, "Use only so many first frames of a bag or sequence. 0 uses all.", (0, 10**9))
    topic: str = setting("", "The image topic, in a bag that has several cameras.")
    locations: int = setting(500, "Random pairs of box centres tried in a round.", (1, 20_000))
    box_sizes: int = setting(7, "Box sides from 1 to this many cells are tried.", (1, MAX_BOX))
    search: str = setting(
        "exhaustive", "Try every size and threshold at a location, or one at random.", choices=("exhaustive", "random")
    )
    refinements: int = setting(0, "Rounds of local search around the best candidates.", (0, 20))
    pairs: int = setting(1_000_000, "Boosting: labelled pairs.", (100, 20_000_000))
    positives: float = setting(0.2, "Boosting: the share of pairs that match.", (0.01, 0.99))
    gamma: float = setting(0.0055, "Boosting: the learning rate, and BEBLID's common weight.", (1e-6, 2))
    balanced: bool = setting(False, "Boosting: give matches and non-matches equal weight in every round.")
    dimensions: int = setting(128, "BELID: eigenvectors to keep.", (1, MAX_BITS))
    epochs: int = setting(3, "BELID: passes of FP-Boost over the pairs.", (1, 1000))
    batch: int = setting(32_768, "Triplet: anchors drawn for each bit.", (1024, 2_000_000))
    passes: int = setting(2, "Triplet: passes over the bits. Later ones replace weak bits.", (1, 20))
    margin: float = setting(
        0.05, "Triplet: wanted lead over the nearest non-match, as a share of the bits.", (-0.5, 0.5)
    )
    softness: float = setting(0.03, "Triplet: width of the loss's knee, as a share of the bits.", (0.001, 0.5))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.binary and self.tests % 8:
            raise SettingError(f"tests must be a multiple of 8 for a binary descriptor, not {self.tests}")
        if self.box_sizes >= self.grid:
            raise SettingError(f"box_sizes ({self.box_sizes}) must be smaller than grid ({self.grid})")
        if self.method == "belid" and self.dimensions > self.tests:
            raise SettingError(f"dimensions ({self.dimensions}) cannot exceed tests ({self.tests})")
        if not 0 < round(self.pairs * self.positives) < self.pairs:
            raise SettingError(f"positives of {self.positives} in {self.pairs} pairs leaves one class empty")

    @property
    def shape(self) -> PatchShape:
        return PatchShape(self.scale_factor, self.grid, self.fovea)

    @property
    def binary(self) -> bool:
        return self.method in ("triplet", "beblid")


@dataclasses.dataclass(frozen=True)
class DataSet:
    """A path, and the name and credit that weights trained on it will carry."""

    path: Path
    name: str
    credit: str = ""


def shipped_recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted((shipped("config") / "recipes").glob("*.yaml"))}


def _read_with_base(name_or_path: str, folder: Path, depth: int = 0) -> dict[str, Any]:
    known = shipped_recipes()
    path = known.get(name_or_path) or folder / name_or_path
    if not path.is_file():
        raise FileError(
            f"no recipe is named '{name_or_path}', and there is no such file. {suggestion(name_or_path, known)}"
        )
    if depth > 8:
        raise SettingError(f"{path}: its chain of `base` recipes is a loop")
    values = {"name": path.stem, **read_yaml(path)}
    base = values.pop("base", None)
    return {**_read_with_base(str(base), path.parent, depth + 1), **values} if base else values


def _data_set(entry: Any, root: Path) -> DataSet:
    entry = {"path": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, dict) or not isinstance(entry.get("path"), str) or set(entry) - {"path", "credit"}:
        raise SettingError(f"each item of `data` must be a path, or have `path` and `credit`, not {entry!r}")
    path = Path(entry["path"]).expanduser()
    return DataSet(root / path, path.name if path.is_absolute() else entry["path"], str(entry.get("credit", "")))


def load_recipe(
    name_or_path: str, changes: Mapping[str, Any], data: Sequence[str] = (), data_root: str | Path = "."
) -> tuple[Recipe, list[DataSet]]:
    """Read a recipe. `data` replaces its own list, whose relative paths start at `data_root`."""
    values = _read_with_base(name_or_path, Path())
    listed = values.pop("data", [])
    recipe = Recipe.parse({**values, **changes})
    if not isinstance(listed, list):
        listed = [listed]
    sets = [_data_set(path, Path()) for path in data] or [_data_set(entry, Path(data_root)) for entry in listed]
    if not sets:
        raise SettingError(f"recipe '{name_or_path}' lists no `data`. Add it, or pass --data")
    for data_set in sets:
        if not data_set.path.exists():
            raise FileError(f"training data {data_set.path} does not exist. Pass --data-root, or your own --data")
    return recipe, sets
