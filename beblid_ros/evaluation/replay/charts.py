"""Small SVG charts, so that a report needs no script and no plotting library."""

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


class Links(NamedTuple):
    """Pairs of points to join, as (N, 2, 2)."""

    name: str
    ends: np.ndarray
    width: float = 0.8


class Bar(NamedTuple):
    name: str
    median: float
    high: float


def _ceiling(values: Sequence[np.ndarray]) -> float:
    """Return the top of an axis that a few huge values do not stretch."""
    usual = max(float(np.sort(y)[int(0.9 * (len(y) - 1))]) for y in values)
    highest = max(float(y.max()) for y in values)
    return 2 * usual if 0 < 2.5 * usual < highest else 1.05 * highest or 1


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


def line_chart(
    title: str,
    x_label: str,
    lines: Sequence[Line],
    is_map: bool = False,
    clip: bool = False,
    links: Links | None = None,
) -> str:
    """Return a <figure>, or nothing if there is nothing to draw. A map has equal scales on both axes.

    With `clip`, rare peaks leave the chart, and the highest is marked with its value.
    """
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
        finite = [y[np.isfinite(y)] for _, _, y in lines if np.isfinite(y).any()]
        ceiling = _ceiling(finite) if clip else 1.05 * high[1] or 1
        low[1], high = 0, np.array([max(high[0], low[0] + 1), ceiling])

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
        path = " ".join(f"{a:.1f},{b:.1f}" for a, b in place(x, np.minimum(y, high[1])))
        parts.append(f'<polyline stroke="{colour}" points="{path} {path if len(x) == 1 else ""}"/>')
    keys = [(colour, name) for colour, name, _, _ in drawn]
    if links and len(links.ends):
        ends = place(*links.ends[:: len(links.ends) // _MOST_POINTS + 1].reshape(-1, 2).T).reshape(-1, 4)
        path = "".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*row) for row in ends)
        keys.append((COLOURS[len(lines)], links.name))
        parts.append(f'<path class="links" stroke="{keys[-1][0]}" stroke-width="{links.width}" d="{path}"/>')
    peak_x, peak = points[points[:, 1].argmax()]
    if peak > high[1]:
        at = place(peak_x, high[1])[0, 0]
        side = f'x="{at - 5:.1f}" text-anchor="end"' if at > _WIDTH / 2 else f'x="{at + 5:.1f}"'
        parts.append(f'<text {side} y="{_TOP + 9}">&#9650; {peak:.4g} at {peak_x:g}</text>')
    legend = "".join(f'<span><i style="background:{colour}"></i>{escape(name)}</span>' for colour, name in keys)
    return (
        f'<figure><figcaption>{escape(title)}</figcaption><svg viewBox="0 0 {_WIDTH} {height}" role="img" '
        f'aria-label="{escape(title)}">{"".join(parts)}</svg><div class="legend">{legend}</div></figure>'
    )


def bar_chart(title: str, bars: Sequence[Bar], longest: float) -> str:
    """Return a <figure> of labelled bars, scaled for medians up to `longest`."""
    left, pitch, total = 90, 24, sum(bar.median for bar in bars) or 1
    room = _WIDTH - left - 120
    per_unit, parts = room / (1.4 * longest or 1), []
    for row, bar in enumerate(bars):
        y = pitch * row + pitch / 2
        parts.append(
            f'<text x="{left - 8}" y="{y + 4}" text-anchor="end">{escape(bar.name)}</text>'
            f'<path stroke="#556" d="M{left} {y}h{min(bar.high * per_unit, room):.1f}"/>'
            f'<rect x="{left}" y="{y - 8}" width="{bar.median * per_unit:.1f}" height="16" fill="{COLOURS[0]}"/>'
            f'<text x="{_WIDTH - 50}" y="{y + 4}" text-anchor="end">{bar.median:.2f} ms</text>'
            f'<text x="{_WIDTH - _RIGHT}" y="{y + 4}" text-anchor="end">{bar.median / total:.0%}</text>'
        )
    return (
        f'<figure><figcaption>{escape(title)}</figcaption><svg viewBox="0 0 {_WIDTH} {pitch * len(bars)}" role="img" '
        f'aria-label="{escape(title)}">{"".join(parts)}</svg></figure>'
    )


def widest_plane(points: np.ndarray) -> list[int]:
    """Return the two axes along which a path spreads most."""
    return sorted(np.argsort(-np.ptp(points, axis=0))[:2].tolist())
