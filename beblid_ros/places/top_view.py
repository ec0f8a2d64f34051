"""A map from above: its landmarks, its places with the edges between them, its origin and a scale."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.geometry.poses import levelling
from beblid_ros.places.contents import PlaceMap, joined_places

_SIDE, _MARGIN, _FONT = 1200, 70, cv2.FONT_HERSHEY_SIMPLEX
_COLOURS = {"odometry": (180, 110, 30), "loops": (40, 130, 255), "places": (90, 40, 0), "origin": (40, 40, 220)}


def _ground_axes(first: np.ndarray, cameras: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the picture's right and down in the map's frame. That has z up, or is the `first` optical frame."""
    if not np.allclose(first[:3, :3], np.eye(3), atol=0.1):
        return np.array([[1.0, 0, 0], [0, -1, 0]]), "x to the right, y up the page"
    # Cameras pitch more than they roll, so their x axes span the ground. If they never turn, their z axes help.
    across, ahead = cameras[:, :3, 0], cameras[:, :3, 2]
    down = np.linalg.eigh(across.T @ across + 0.01 * ahead.T @ ahead)[1][:, 0]
    forward, left, _ = levelling(-down if down[1] > 0 else down, np.eye(3))
    return np.array([-left, -forward]), "The first camera faces up the page"


def draw_top_view(content: PlaceMap, landmarks: np.ndarray) -> np.ndarray:
    """Return a BGR picture of the places that are joined to the origin. There must be one."""
    graph, numbers = content.graph, joined_places(content)
    axes, legend = _ground_axes(graph.poses[0], graph.poses[numbers])
    # A few far landmarks should not shrink the rest.
    bulk = np.percentile(landmarks @ axes.T, (1, 99), axis=0) if len(landmarks) else np.zeros((1, 2))
    shown = np.r_[graph.poses[numbers, :3, 3] @ axes.T, bulk, np.zeros((1, 2))]
    centre, scale = (shown.min(0) + shown.max(0)) / 2, (_SIDE - 2 * _MARGIN) / max(np.ptp(shown, axis=0).max(), 1.0)

    def pixels(points: np.ndarray) -> np.ndarray:
        return np.rint(((points @ axes.T - centre) * scale + _SIDE / 2).clip(-1, _SIDE)).astype(np.int32)

    counts = np.zeros((_SIDE + 2, _SIDE + 2), np.float32)
    np.add.at(counts, tuple(pixels(landmarks).T[::-1] + 1), 1)
    grey = 255 * 0.75 ** cv2.boxFilter(counts, -1, (2, 2), normalize=False)[1:-1, 1:-1]
    canvas, spots = cv2.cvtColor(grey.astype(np.uint8), cv2.COLOR_GRAY2BGR), pixels(graph.poses[:, :3, 3])
    edges = graph.table[np.isin(graph.table["source"], numbers)]
    for kind, chosen in (("loops", edges[edges["seen"]]), ("odometry", edges[~edges["seen"]])):
        lines = np.stack([spots[chosen["source"]], spots[chosen["target"]]], 1)
        cv2.polylines(canvas, list(lines), False, _COLOURS[kind], 1, cv2.LINE_AA)
    for spot in spots[numbers].tolist():
        cv2.circle(canvas, spot, 2, _COLOURS["places"], -1, cv2.LINE_AA)
    cv2.drawMarker(canvas, pixels(np.zeros(3)).tolist(), _COLOURS["origin"], cv2.MARKER_CROSS, 24, 2)
    for column, (name, colour) in enumerate(_COLOURS.items()):
        cv2.putText(canvas, name, (20 + 130 * column, 30), _FONT, 0.7, colour, 1, cv2.LINE_AA)
    metres = 10 ** np.floor(np.log10(_SIDE / 3 / scale))
    cv2.line(canvas, (20, _SIDE - 45), (20 + round(metres * scale), _SIDE - 45), (0, 0, 0), 3)
    cv2.putText(canvas, f"{metres:g} m. {legend}", (20, _SIDE - 18), _FONT, 0.7, (0, 0, 0), 1, cv2.LINE_AA)
    return canvas
