"""Small SVG charts and tables, so that a report needs no script and no plotting library."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#7f7f7f")
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 520, 52, 14, 10, 36
_MAP_SIZE, _MOST_POINTS = (720, 480), 1500
LOST, _SHADE, _BAND, _REFERENCE = "#c1121f", "#c1121f30", "#0072b22b", ("#b4bcc6", 4.5)
_NO_STRETCHES = np.empty((0, 2))


class Line(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    is_reference: bool = False


class Links(NamedTuple):
    """Pairs of points to join, as (N, 2, 2)."""

    name: str
    ends: np.ndarray
    width: float = 0.8
    colour: str = COLOURS[1]


class Pin(NamedTuple):
    label: str
    at: np.ndarray
    colour: str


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


def _thinned(points: np.ndarray, most: int) -> np.ndarray:
    """Keep each stretch's extremes, so that one bad frame in a long run still shows."""
    if len(points) <= most:
        return points
    parts = np.array_split(np.arange(len(points)), max(most // 2, 1))
    rows = [part[pick(points[part, 1])] for part in parts for pick in (np.argmin, np.argmax)]
    return points[np.unique([0, *rows, len(points) - 1])]


def _pieces(line: Line) -> list[np.ndarray]:
    """Return a line's points, broken where one is not known, unless that happens all the time."""
    points = np.c_[line.x, line.y]
    known = np.flatnonzero(np.isfinite(points).all(1))
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    runs = runs if len(runs) < _MOST_POINTS // 4 else [known]
    return [_thinned(points[run], _MOST_POINTS * len(run) // len(known)) for run in runs if len(run)]


class _Plot:
    """Axes from `low` to `high`, on which things are drawn in order."""

    def __init__(self, low: np.ndarray, high: np.ndarray, size: tuple[int, int], x_label: str) -> None:
        self._low, self._high, self._size, (width, height) = low, high, size, size
        self.parts: list[str] = []
        self.keys: dict[str, str] = {}
        for tick in _ticks(low[1], high[1]):
            at = self.place([low[0], tick])[1]
            self.parts.append(
                f'<path class="grid" d="M{_LEFT} {at:.1f}H{width - _RIGHT}"/>'
                f'<text x="{_LEFT - 6}" y="{at + 4:.1f}" text-anchor="end">{tick:.6g}</text>'
            )
        for tick in _ticks(low[0], high[0]):
            self._text(self.place([tick, 0])[0], height - _BOTTOM + 15, f"{tick:.6g}")
        self._text((_LEFT + width - _RIGHT) / 2, height - 4, x_label)

    def _text(self, x: float, y: float, text: str, style: str = "") -> None:
        self.parts.append(f'<text {style}x="{x:.1f}" y="{y:.1f}" text-anchor="middle">{escape(text)}</text>')

    def place(self, points: Any) -> np.ndarray:
        """What lies beyond the axes is drawn on their edge."""
        shares = ((np.asarray(points) - self._low) / (self._high - self._low)).clip(0, 1)
        return shares * _room(self._size) * (1, -1) + (_LEFT, self._size[1] - _BOTTOM)

    def _outline(self, points: np.ndarray) -> str:
        return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in self.place(points)) + "h0"

    def draw(self, lines: Sequence[Line]) -> None:
        """A reference lies below the others."""
        colours = iter(COLOURS * len(lines))
        styles = [_REFERENCE if line.is_reference else (next(colours), 1.6) for line in lines]
        self.keys |= {line.name: colour for line, (colour, _) in zip(lines, styles) if _pieces(line)}
        for line, (colour, width) in sorted(zip(lines, styles), key=lambda entry: not entry[0].is_reference):
            path = "".join(map(self._outline, _pieces(line)))
            self.parts.append(f'<path class="line" stroke="{colour}" style="stroke-width:{width}" d="{path}"/>')

    def link(self, links: Links | None) -> None:
        if links and len(links.ends):
            path = "".join(map(self._outline, links.ends[:: len(links.ends) // _MOST_POINTS + 1]))
            self.keys[links.name] = links.colour
            self.parts.append(f'<path class="links" stroke="{links.colour}" stroke-width="{links.width}" d="{path}"/>')

    def band(self, bound: Line) -> None:
        for upper in _pieces(bound):
            self.keys[bound.name] = _BAND
            self.parts.append(
                f'<path class="bounds" fill="{_BAND}" d="{self._outline(np.r_[upper, upper[::-1] * (1, -1)])}"/>'
            )

    def shade(self, stretches: np.ndarray) -> None:
        """Take the starts and ends along x of the stretches that were lost."""
        edges = {tuple(self.place([[start, 0], [end, 0]])[:, 0].round().tolist()) for start, end in stretches}
        path = "".join(f"M{a:g} {_TOP}h{max(b - a, 1):g}V{self._size[1] - _BOTTOM}H{a:g}" for a, b in sorted(edges))
        if path:
            self.keys["lost"] = _SHADE
            self.parts.append(f'<path class="lost" fill="{_SHADE}" d="{path}"/>')

    def pin(self, pins: Sequence[Pin]) -> None:
        """Pins on one spot stand side by side, towards the middle."""
        taken: list[np.ndarray] = []
        for pin in pins:
            spot = self.place(pin.at)
            way = np.where(spot < np.divide(self._size, 2), 1, -1)
            head = spot + 20 * way
            while any(np.abs(head - other).max() < 20 for other in taken):
                head = head + (21 * way[0], 0)
            taken.append(head)
            self.parts.append(
                f'<path stroke="{pin.colour}" d="M{spot[0]:.1f} {spot[1]:.1f}L{head[0]:.1f} {head[1]:.1f}"/>'
                f'<circle cx="{head[0]:.1f}" cy="{head[1]:.1f}" r="9.5" fill="{pin.colour}"/>'
            )
            self._text(head[0], head[1] + 4, pin.label, 'class="pin" ')

    def figure(self, title: str) -> str:
        legend = "".join(f'<span><i style="background:{c}"></i>{escape(name)}</span>' for name, c in self.keys.items())
        return _figure(title, self._size, self.parts, f'<div class="legend">{legend}</div>')


def _room(size: tuple[int, int]) -> np.ndarray:
    return np.subtract(size, (_LEFT + _RIGHT, _TOP + _BOTTOM))


def _figure(title: str, size: tuple[int, int], parts: Sequence[str], legend: str = "") -> str:
    return (
        f'<figure><figcaption>{escape(title)}</figcaption><svg viewBox="0 0 {size[0]} {size[1]}" role="img" '
        f'aria-label="{escape(title)}">{"".join(parts)}</svg>{legend}</figure>'
    )


def _points(lines: Sequence[Line]) -> np.ndarray:
    return np.concatenate([np.empty((0, 2)), *(piece for line in lines for piece in _pieces(line))])


def line_chart(
    title: str,
    x_label: str,
    lines: Sequence[Line],
    clip: bool = False,
    links: Links | None = None,
    shaded: np.ndarray = _NO_STRETCHES,
    bound: Line | None = None,
    from_zero: bool = True,
    size: tuple[int, int] = (_WIDTH, 230),
) -> str:
    """Return a <figure>, or nothing if there is nothing to draw. A `bound` is drawn on both sides of zero.

    With `clip`, rare peaks leave the chart, and the highest is marked with its value. A bound's always do.
    """
    points, limits = _points(lines), _points([bound] if bound else [])
    if not len(points) + len(limits):
        return ""
    low, high = np.r_[points, limits].min(0), np.r_[points, limits].max(0)
    if bound:
        # A loss makes the bounds so wide that the rest of the run would be a flat line.
        usual = min(1.05 * limits[:, 1].max(), 3 * float(np.nanmedian(bound.y))) if len(limits) else 0
        high[1] = max(1.05 * np.abs(points[:, 1]).max(initial=0), usual, 1e-6)
        low[1] = -high[1]
    elif from_zero:
        finite = [line.y[np.isfinite(line.y)] for line in lines if np.isfinite(line.y).any()]
        low[1], high[1] = 0, _ceiling(finite) if clip else 1.05 * high[1] or 1
    else:
        margin = max(0.05 * (high[1] - low[1]), 1e-3 * abs(high[1]), 1e-4)
        low[1], high[1] = low[1] - margin, high[1] + margin
    high[0] = high[0] if high[0] > low[0] else low[0] + 1
    plot = _Plot(low, high, size, x_label)
    if bound:
        plot.band(bound)
    plot.shade(shaded)
    plot.draw(lines)
    plot.link(links)
    if len(points) and (peak := points[points[:, 1].argmax()])[1] > high[1]:
        at = plot.place(peak)[0]
        side = f'x="{at - 5:.1f}" text-anchor="end"' if at > size[0] / 2 else f'x="{at + 5:.1f}"'
        plot.parts.append(f'<text {side} y="{_TOP + 9}">&#9650; {peak[1]:.4g} at {peak[0]:g}</text>')
    return plot.figure(title)


def map_chart(
    title: str, label: str, lines: Sequence[Line], links: Links | None = None, pins: Sequence[Pin] = ()
) -> str:
    """Return a <figure> with equal scales on both axes. A flat path gets a low one."""
    if not len(points := _points(lines)):
        return ""
    low, high, width = points.min(0), points.max(0), _MAP_SIZE[0]
    size = width, round(np.clip(width * (high[1] - low[1] + 1e-9) / (high[0] - low[0] + 1e-9), 260, _MAP_SIZE[1]))
    half = max(((high - low) / _room(size)).max(), 1e-6) * _room(size) * 0.55
    plot = _Plot((low + high) / 2 - half, (low + high) / 2 + half, size, label)
    plot.draw(lines)
    plot.link(links)
    plot.pin(pins)
    return plot.figure(title)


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
    return _figure(title, (_WIDTH, pitch * len(bars)), parts)


def table(rows: Sequence[Sequence[str]]) -> str:
    lines = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(["th"] + ["td"] * len(rows), rows)
    ]
    return '<div class="scroll"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"
