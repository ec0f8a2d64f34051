"""Small SVG line charts, so that a report needs no script and no plotting library."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#7f7f7f")
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 520, 52, 14, 10, 36
_MOST_POINTS = 1500


class Line(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray


def _ticks(low: float, high: float) -> np.ndarray:
    power = 10 ** np.floor(np.log10((high - low) / 4))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 7)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _thinned(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep each stretch's extremes, so that one bad frame in a long run still shows."""
    if len(x) <= _MOST_POINTS:
        return x, y
    parts = np.array_split(np.arange(len(x)), _MOST_POINTS // 2)
    rows = np.unique([part[pick(y[part])] for part in parts for pick in (np.argmin, np.argmax)])
    return x[rows], y[rows]


def line_chart(title: str, x_label: str, lines: Sequence[Line], is_map: bool = False) -> str:
    """Return a <figure>, or nothing if there is nothing to draw. A map has equal scales on both axes."""
    drawn = [
        (COLOURS[n % len(COLOURS)], name, *_thinned(x[np.isfinite(y)], y[np.isfinite(y)]))
        for n, (name, x, y) in enumerate(lines)
    ]
    drawn = [line for line in drawn if len(line[2])]
    if not drawn:
        return ""
    height = 400 if is_map else 230
    room = np.array([_WIDTH - _LEFT - _RIGHT, height - _TOP - _BOTTOM])
    points = np.concatenate([np.c_[x, y] for _, _, x, y in drawn])
    low, high = points.min(0), points.max(0)
    if is_map:
        half = max(((high - low) / room).max(), 1e-6) * room * 0.55
        low, high = (low + high) / 2 - half, (low + high) / 2 + half
    else:
        low[1], high = 0, np.array([max(high[0], low[0] + 1), high[1] * 1.05 or 1])

    def place(x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        return (np.c_[x, y] - low) / (high - low) * room * (1, -1) + (_LEFT, height - _BOTTOM)

    parts = []
    for tick in _ticks(low[1], high[1]):
        at = place(low[0], tick)[0, 1]
        parts.append(
            f'<path class="grid" d="M{_LEFT} {at:.1f}H{_WIDTH - _RIGHT}"/>'
            f'<text x="{_LEFT - 6}" y="{at + 4:.1f}" text-anchor="end">{tick:g}</text>'
        )
    for tick in _ticks(low[0], high[0]):
        parts.append(
            f'<text x="{place(tick, 0)[0, 0]:.1f}" y="{height - _BOTTOM + 15}" text-anchor="middle">{tick:g}</text>'
        )
    parts.append(f'<text x="{_LEFT + room[0] / 2}" y="{height - 4}" text-anchor="middle">{escape(x_label)}</text>')
    for colour, _, x, y in drawn:
        path = " ".join(f"{a:.1f},{b:.1f}" for a, b in place(x, y))
        parts.append(f'<polyline stroke="{colour}" points="{path} {path if len(x) == 1 else ""}"/>')
    legend = "".join(f'<span><i style="background:{colour}"></i>{escape(name)}</span>' for colour, name, _, _ in drawn)
    return (
        f'<figure><figcaption>{escape(title)}</figcaption><svg viewBox="0 0 {_WIDTH} {height}" role="img" '
        f'aria-label="{escape(title)}">{"".join(parts)}</svg><div class="legend">{legend}</div></figure>'
    )


def widest_plane(points: np.ndarray) -> list[int]:
    """Return the two axes along which a path spreads most."""
    return sorted(np.argsort(-np.ptp(points, axis=0))[:2].tolist())
