"""Charts as SVG that a page holds inline. Their look is in chart.css and head.html."""

import json
from html import escape

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from semc_dask.report import colours
from semc_dask.report.axis import Axis, number

INK, BLUE, ORANGE, GREEN, PURPLE, GREY = "#222", "#2a6fb0", "#c76a12", "#2b8a62", "#8a4fa8", "#999"
SOLID, DASHED, DOTTED, THIN = STYLES = "curve", "curve dashed", "curve dotted", "curve thin"
"""A later curve in a later style leaves an earlier one visible where they coincide."""
_LEFT, _RIGHT, _BELOW = 62, 14, 42


class Drawing:
    """Shapes, in pixels from the upper left corner. A template takes it as markup."""

    def __init__(self, width: int, height: int, description: str) -> None:
        self.width, self.height, self._description = width, height, description
        self._shapes: list[str] = []
        self.legend: list[tuple[str, str]] = []
        """Names and their colours."""

    def add(self, tag: str, text: str = "", **attributes: object) -> None:
        """Add an element. `class_` stands for class, and `text_anchor` for text-anchor."""
        written = ""
        for name, value in attributes.items():
            shown = f"{value:.1f}" if isinstance(value, float) else escape(str(value))
            written += f' {name.strip("_").replace("_", "-")}="{shown}"'
        self._shapes.append(f"<{tag}{written}>{escape(text)}</{tag}>")

    def text(self, text: str, x: float, y: float, anchor: str = "middle", **attributes: object) -> None:
        """Text whose height is centred on `y`."""
        self.add("text", text, x=x, y=y + 4, text_anchor=anchor, **attributes)

    def image(self, picture: Image.Image, x: float, y: float, width: float, height: float, class_: str = "") -> None:
        """A picture, stretched to a box."""
        address = colours.data_address(picture)
        self.add("image", href=address, x=x, y=y, width=width, height=height, preserveAspectRatio="none", class_=class_)

    @property
    def shapes(self) -> str:
        """All the elements, as markup."""
        return "".join(self._shapes)

    def _facts(self) -> dict[str, object]:
        """What pointer.js needs to read values off it."""
        return {}

    def __html__(self) -> str:
        head = f'<svg viewBox="0 0 {self.width} {self.height}" role="img" aria-label="{escape(self._description)}"'
        if facts := self._facts():
            text = json.dumps(facts, separators=(",", ":"))
            head += f' data-facts="{escape(text)}"'
        return f"{head}>{self.shapes}</svg>"


class Chart(Drawing):
    """Two axes, and what is plotted on them. `box` is their left, top, width and height."""

    def __init__(self, x: Axis, y: Axis, size: tuple[int, int] = (400, 220), top: int = 10, grid: bool = True) -> None:
        super().__init__(_LEFT + size[0] + _RIGHT, top + size[1] + _BELOW, f"{y.label} against {x.label}")
        self.x, self.y, self.box = x, y, (_LEFT, top, *size)
        self.curves: dict[str, list[tuple[float, float]]] = {}
        """The points that were plotted, by the name of their curve."""
        self.styles: dict[str, str] = {}
        """Of the lines in the legend, by their names."""
        self.scale: Axis | None = None
        """Of its picture's brightness."""
        right, bottom = _LEFT + size[0], top + size[1]
        for tick in x.ticks():
            at = self._across(tick)
            self.add("path", d=f"M{at:.1f} {bottom}v4", class_="axis")
            self.text(number(tick), float(at), bottom + 14)
        for tick in y.ticks():
            at = self._down(tick)
            self.add("path", d=f"M{_LEFT} {at:.1f}h-4", class_="axis")
            self.text(number(tick), _LEFT - 7, float(at), "end")
            if grid:
                self.add("path", d=f"M{_LEFT} {at:.1f}H{right}", class_="grid")
        self.add("path", d=f"M{_LEFT} {top}V{bottom}H{right}", class_="axis")
        self.text(x.label, _LEFT + size[0] / 2, bottom + 32)
        self.text(y.label, -(top + size[1] / 2), 8, transform="rotate(-90)")

    def _facts(self) -> dict[str, object]:
        if not (self.curves or self.scale):
            return {}
        axes = {"x": self.x, "y": self.y, "scale": self.scale}
        ranges = {name: [float(a.low), float(a.high), a.log, a.label] for name, a in axes.items() if a}
        return {"box": self.box, "curves": self.curves, **ranges}

    def record(self, name: str, x: ArrayLike, y: ArrayLike) -> None:
        """Keep points for the pointer and for saving. Without a name they are called as the y axis is."""
        points = np.array([x, y], float).T
        kept = [(float(f"{a:.7g}"), float(f"{b:.6g}")) for a, b in points[np.isfinite(points).all(1)].tolist()]
        self.curves.setdefault(name or self.y.label, []).extend(kept)

    def _across(self, x: ArrayLike) -> np.ndarray:
        return self.box[0] + self.box[2] * self.x.share(x)

    def _down(self, y: ArrayLike) -> np.ndarray:
        return self.box[1] + self.box[3] * (1 - self.y.share(y))

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        pairs = zip(self._across(x).tolist(), self._down(y).tolist(), strict=True)
        return [f"{across:.1f} {down:.1f}" for across, down in pairs if np.isfinite(across + down)]

    def line(self, x: np.ndarray, y: np.ndarray, colour: str, name: str = "", style: str = SOLID) -> None:
        """A curve, broken where y is NaN. A lone point shows as a dot."""
        self.guide(x, y, colour, name, style)
        self.record(name, x, y)

    def guide(self, x: np.ndarray, y: np.ndarray, colour: str, name: str = "", style: str = SOLID) -> None:
        """A line that only guides the eye, and whose points are not data."""
        pieces = (self._points(x[part], y[part]) for part in np.split(np.arange(len(x)), np.flatnonzero(np.isnan(y))))
        self.add("path", d="".join(f"M{'L'.join(piece)}h0" for piece in pieces if piece), stroke=colour, class_=style)
        self.legend += [(name, colour)] if name else []
        self.styles[name] = style

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, class_: str = "dots") -> None:
        """Single points."""
        self.add("path", d="".join(f"M{point}h0" for point in self._points(x, y)), stroke=colour, class_=class_)

    def bars(self, edges: np.ndarray, counts: np.ndarray, colour: str, name: str, below: ArrayLike = 0) -> None:
        """A histogram, stacked on others that are `below` it and are drawn later."""
        self.record(name, (edges[1:] + edges[:-1]) / 2, counts)
        heights = counts + below
        outline = self._points(np.repeat(edges, 2), [0, *np.repeat(heights, 2), 0])
        self.add("path", d=f"M{'L'.join(outline)}Z", fill=colour)
        self.legend += [(name, colour)] if name else []

    def upright_rule(self, x: float, colour: str, name: str) -> None:
        """A dashed line at `x`."""
        self.add("path", d=f"M{self._across(x):.1f} {self.box[1]}v{self.box[3]}", stroke=colour, class_="rule")
        self.legend.append((name, colour))
        self.styles[name] = "rule"

    def level_rule(self, y: float, name: str) -> None:
        """A dashed line at `y`."""
        at = float(self._down(y))
        self.add("path", d=f"M{_LEFT} {at:.1f}h{self.box[2]}", stroke=GREY, class_="rule")
        self.text(name, _LEFT + 6, at + 10, "start", class_="note")

    def upper_axis(self, ticks: dict[float, str], label: str) -> None:
        """Other names for places on the x axis. It needs a `top` of 42."""
        left, top, width, _ = self.box
        self.add("path", d=f"M{left} {top}h{width}", class_="axis")
        for x, name in ticks.items():
            self.add("path", d=f"M{self._across(x):.1f} {top}v-4", class_="axis")
            self.text(name, float(self._across(x)), top - 13)
        self.text(label, left + width / 2, top - 32)

    def right_axis(self, ticks: dict[float, str], label: str) -> None:
        """Other names for places on the y axis. The chart widens to hold them."""
        right, top, height = self.box[0] + self.box[2], self.box[1], self.box[3]
        self.width = right + _LEFT - 8
        self.add("path", d=f"M{right} {top}v{height}", class_="axis")
        for y, name in ticks.items():
            self.add("path", d=f"M{right} {self._down(y):.1f}h4", class_="axis")
            self.text(name, right + 7, float(self._down(y)), "start")
        self.text(label, -(top + height / 2), self.width - 8, transform="rotate(-90)")


def plane(levels: np.ndarray, x: Axis, y: Axis, side: int, scale: Axis | None = None) -> Chart:
    """An intensity's levels (x, y) between two axes. With their `scale`, the pointer can read them."""
    chart = Chart(x, y, (side, side), grid=False)
    chart.scale = scale
    chart.image(colours.picture(levels, colours.BRIGHTNESS), *chart.box)
    return chart


def colour_bar(scale: Axis, palette: np.ndarray) -> Drawing:
    """The key to a colour scale."""
    left, width = 24, 292
    bar = Drawing(2 * left + width, 54, f"Colour scale of {scale.label}")
    bar.image(colours.picture(np.arange(1, 256, dtype=np.uint8)[:, None], palette), left, 2, width, 12)
    for tick in scale.ticks():
        at = left + width * float(scale.share(tick))
        bar.add("path", d=f"M{at:.1f} 14v4", class_="axis")
        bar.text(number(tick), at, 27)
    bar.text(scale.label, left + width / 2, 44)
    return bar
