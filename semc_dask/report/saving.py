"""A chart as files of its own: an SVG picture, and its numbers as CSV."""

import base64
import csv
import io
import re
from collections import Counter
from html import escape
from pathlib import Path

import numpy as np

from semc_dask.report import svg

_LETTER, _KEY, _ROW = 7, 34, 17
"""The width of a letter and of a line's sample in the legend, and the height of its rows, in pixels."""
_PER_ANGSTROM = "|q| (1/Å)"


def as_svg(chart: svg.Chart, title: str) -> str:
    """A document that holds its own style and legend. Its text stays text, for a drawing program to change."""
    key, left, top = svg.Drawing(0, 0, ""), chart.box[0], chart.height - 4
    for place, (name, colour) in enumerate(chart.legend):
        length = _KEY + _LETTER * len(name) + 10
        if not place or left + length > chart.width:
            left, top = chart.box[0], top + _ROW
        key.add("path", d=f"M{left} {top}h{_KEY - 8}", stroke=colour, class_=chart.styles.get(name, "curve"))
        key.text(name, float(left + _KEY), float(top), "start")
        left += round(length)
    width, height = chart.width + 8, top + _ROW
    style = Path(__file__).with_name("chart.css").read_text(encoding="utf-8")
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        f'font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#222"><title>{escape(title)}</title>\n'
        f'<style>{style}</style><rect width="100%" height="100%" fill="white"/>\n{chart.shapes}{key.shapes}</svg>\n'
    )


def as_csv(chart: svg.Chart) -> str:
    """A row for each x and a column for each curve, with an empty cell where a curve has no value."""
    rows: dict[tuple[float, int], dict[str, float]] = {}
    for name, points in chart.curves.items():
        seen = Counter[float]()
        for x, y in points:
            rows.setdefault((x, seen[x]), {})[name] = y
            seen[x] += 1
    text, has_resolution = io.StringIO(), chart.x.label == _PER_ANGSTROM
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([chart.x.label, *["resolution (Å)"] * has_resolution, *chart.curves])
    for (x, _), values in sorted(rows.items()):
        cells = [x, *[1 / x if x else np.nan] * has_resolution, *(values.get(name, np.nan) for name in chart.curves)]
        writer.writerow(["" if np.isnan(cell) else f"{cell:.7g}" for cell in cells])
    return text.getvalue()


class Files(dict[str, bytes]):
    """The files of a page's charts, by name. The page adds each chart as it shows it."""

    def add(self, chart: svg.Chart, title: str) -> list[tuple[str, str]]:
        """Return the name of each of a chart's files, with an address that holds it."""
        stem, links = re.sub(r"[^a-z0-9]+", "_", title.lower().replace("½", " half")).strip("_"), []
        # Without its mark, a spreadsheet misreads the Å.
        for name, kind, content in (
            (f"{stem}.svg", "image/svg+xml", as_svg(chart, title).encode()),
            (f"{stem}.csv", "text/csv", as_csv(chart).encode("utf-8-sig")),
        ):
            self[name] = content
            links.append((name, f"data:{kind};base64,{base64.b64encode(content).decode()}"))
        return links
