"""A map from above: its landmarks, its places with the edges between them, its origin and a scale."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.places.contents import PlaceMap, joined_places

_SIDE, _MARGIN, _FONT = 1200, 70, cv2.FONT_HERSHEY_SIMPLEX
_COLOURS = {"odometry": (180, 110, 30), "loops": (40, 130, 255), "places": (90, 40, 0), "origin": (40, 40, 220)}


def _ground_axes(cameras: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the picture's right and down in the map's frame, which has z up or is an optical one."""
    down = cameras[:, :3, 1].mean(0)
    if down[1] > 0.9 and np.allclose(cameras[0], np.eye(4), atol=1e-3):
        return np.array([[1.0, 0, 0], [0, 0, -1]]), "x to the right, z up the page"
    return np.array([[1.0, 0, 0], [0, -1, 0]]), "x to the right, y up the page"


def draw_top_view(content: PlaceMap, landmarks: np.ndarray) -> np.ndarray:
    """Return a BGR picture of the places that are joined to the origin. There must be one."""
    graph, numbers = content.graph, joined_places(content)
    axes, legend = _ground_axes(graph.poses[numbers])
    # A few far landmarks should not shrink the rest.
    bulk = np.percentile(landmarks, (2, 98), axis=0) if len(landmarks) else np.zeros((1, 3))
    shown = np.r_[graph.poses[numbers, :3, 3], bulk, np.zeros((1, 3))] @ axes.T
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
