"""ROC curves, and the paper's Figure 1: a descriptor's sampling pattern and heat map."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from beblid_ros.errors import require
from beblid_ros.features.weights import Weights
from beblid_ros.files import write_atomically

_TESTS_DRAWN = 24


def _figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plotting").Figure((width, height), dpi=120, tight_layout=True)


def _save(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    write_atomically(path, picture.getvalue())


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def plot_roc(curves: Mapping[str, tuple[np.ndarray, np.ndarray]], path: Path) -> None:
    figure = _figure(7, 5)
    axes = figure.subplots()
    for number, (name, (false, true)) in enumerate(curves.items()):
        axes.plot(false[false > 0], true[false > 0], "-" if number < 10 else "--", label=_literal(name))
    axes.set(xscale="log", xlim=(1e-4, 1), ylim=(0.5, 1), xlabel="False positive rate", ylabel="True positive rate")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize=8)
    _save(figure, path)


def heat_map(weights: Weights) -> np.ndarray:
    """Return how much all tests together weigh each cell."""
    heat = np.zeros((weights.grid, weights.grid))
    for x1, y1, x2, y2, side in weights.boxes.tolist():
        for x, y in ((x1, y1), (x2, y2)):
            heat[max(y, 0) : max(y + side, 0), max(x, 0) : max(x + side, 0)] += 1 / side**2
    return heat


def plot_pattern(weights: Weights, path: Path) -> None:
    """Both are drawn on the grid of cells."""
    figure = _figure(9, 4.4)
    pattern, heat = figure.subplots(1, 2)
    for x1, y1, x2, y2, side in weights.boxes[:_TESTS_DRAWN].tolist():
        pattern.bar([x1, x2], side, side, [y1, y2], align="edge", fill=False, edgecolor=["tab:blue", "tab:red"])
        pattern.plot(np.add([x1, x2], side / 2), np.add([y1, y2], side / 2), color="gray", linewidth=0.6)
    pattern.set(
        xlim=(0, weights.grid),
        ylim=(weights.grid, 0),
        aspect=1,
        title=f"{_literal(weights.name)}: first {_TESTS_DRAWN} tests",
    )
    figure.colorbar(heat.imshow(heat_map(weights), cmap="inferno", extent=(0, weights.grid, weights.grid, 0)))
    heat.set_title("Weight of each cell, all tests")
    _save(figure, path)
