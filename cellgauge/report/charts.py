"""Small charts as inline SVG. A fleet's report has thousands, and a service must draw them in little memory."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from markupsafe import Markup

_LEFT, _RIGHT, _TOP, _BOTTOM = 40, 14, 8, 32  # margins, in px
_PX_PER_X_TICK, _PX_PER_Y_TICK = 85, 30
_MOST_LABELS, _LABEL_LENGTH, _LABEL_PX = 12, 16, 10


class Point(NamedTuple):
    """`y` has the 95 % interval ± `spread`. `look` is a class of the style sheet."""

    x: float
    y: float
    spread: float
    look: str = ""
    label: str = ""


class Axis(NamedTuple):
    title: str
    low: float
    high: float
    text: Callable[[float], str] = "{:z,g}".format
    least_step: float = 0.0


def around(title: str, values: Iterable[float], least_span: float) -> Axis:
    """An axis that holds these values."""
    low, high = min(values := list(values)), max(values)
    margin = max(least_span - (high - low), 0.1 * (high - low)) / 2
    return Axis(title, low - margin, high + margin)


class Chart:
    """Add marks to it, and put it into a template."""

    def __init__(self, x: Axis, y: Axis, width: int = 340, height: int = 150) -> None:
        self._x, self._y, self._width, self._height, self._marks = x, y, width, height, list[Markup]()
        for value in _ticks(y, (height - _TOP - _BOTTOM) / _PX_PER_Y_TICK):
            self._line(x.low, value, x.high, value, "grid")
            self._text(_LEFT - 4, self._down(value) + 3, y.text(value), "end")
        for value in _ticks(x, width / _PX_PER_X_TICK) if x.least_step < math.inf else ():
            self._text(self._across(value), height - _BOTTOM + 13, x.text(value), "middle")
        self._text((_LEFT + width - _RIGHT) / 2, height - 4, x.title, "middle")

    def band(self, points: Sequence[Point], longest_step: float) -> "Chart":
        """A line with its interval, which is broken where the points lie further apart."""
        cuts = [at for at in range(1, len(points)) if points[at].x - points[at - 1].x > longest_step]
        for run in (points[first:end] for first, end in zip([0, *cuts], [*cuts, len(points)], strict=True)):
            edge = [*((p.x, p.y + p.spread) for p in run), *((p.x, p.y - p.spread) for p in run[::-1])]
            self._add('<polygon class="band" points="{}"/>', self._path(edge))
            self._add('<polyline class="mean" points="{}"/>', self._path((p.x, p.y) for p in run))
            self.dots(run if len(run) == 1 else ())
        return self

    def dots(self, points: Sequence[Point]) -> "Chart":
        """Each with its interval. Labels are left out if they are many, or would cover each other."""
        placed: list[tuple[float, float]] = []
        for each in points:
            across, down = self._across(each.x), self._down(each.y)
            self._line(each.x, each.y - each.spread, each.x, each.y + each.spread, f"bar {each.look}")
            self._add('<circle class="dot {}" cx="{:.0f}" cy="{:.1f}" r="2.5"/>', each.look, across, down)
            is_free = all(
                abs(across - x) > _LABEL_PX * len(each.label) * 0.7 or abs(down - y) > _LABEL_PX for x, y in placed
            )
            if each.label and is_free and len(placed) < _MOST_LABELS:
                side = 1 if across < 0.75 * self._width else -1
                self._text(across + 5 * side, down + 3, each.label[:_LABEL_LENGTH], "start" if side > 0 else "end")
                placed.append((across, down))
        return self

    def columns(self, heights: Sequence[float], labels: Sequence[str]) -> "Chart":
        """On an axis from 0 to their number."""
        for at, (height, label) in enumerate(zip(heights, labels, strict=True)):
            corners = [(at + 0.1, 0.0), (at + 0.1, height), (at + 0.9, height), (at + 0.9, 0.0)]
            self._add('<polygon class="column" points="{}"/>', self._path(corners))
            self._text(self._across(at + 0.5), self._height - _BOTTOM + 13, label, "middle")
        return self

    def limit(self, value: float, label: str, is_left: bool = False) -> "Chart":
        self._line(self._x.low, value, self._x.high, value, "limit")
        across, anchor = (_LEFT + 3, "start") if is_left else (self._width - _RIGHT, "end")
        self._text(across, self._down(value) - 3, label, anchor)
        return self

    def __html__(self) -> Markup:
        frame = (
            "<figure><figcaption>{0}</figcaption>"
            '<svg viewBox="0 0 {1} {2}" role="img" aria-label="{0}">{3}</svg></figure>'
        )
        return Markup(frame).format(self._y.title, self._width, self._height, Markup().join(self._marks))

    def _across(self, x: float) -> float:
        return _LEFT + (self._width - _LEFT - _RIGHT) * (x - self._x.low) / (self._x.high - self._x.low)

    def _down(self, y: float) -> float:
        share = min(max((self._y.high - y) / (self._y.high - self._y.low), 0.0), 1.0)
        return _TOP + (self._height - _TOP - _BOTTOM) * share

    def _path(self, points: Iterable[tuple[float, float]]) -> str:
        return " ".join(f"{self._across(x):.0f},{self._down(y):.1f}" for x, y in points)

    def _line(self, x: float, y: float, to_x: float, to_y: float, look: str) -> None:
        self._add('<polyline class="{}" points="{}"/>', look, self._path([(x, y), (to_x, to_y)]))

    def _text(self, across: float, down: float, text: str, anchor: str) -> None:
        self._add('<text x="{:.0f}" y="{:.0f}" text-anchor="{}">{}</text>', across, down, anchor, text)

    def _add(self, mark: str, *values: object) -> None:
        self._marks.append(Markup(mark).format(*values))


def _ticks(axis: Axis, count: float) -> list[float]:
    wanted = max((axis.high - axis.low) / (count + 1), axis.least_step)
    power = 10 ** math.floor(math.log10(wanted))
    step = next(power * each for each in (1, 2, 5, 10) if power * each >= wanted)
    return [round(step * n, 9) for n in range(math.ceil(axis.low / step), math.floor(axis.high / step) + 1)]
