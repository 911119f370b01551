"""The report's curves of a run that follows its files: against the patterns, and against the time."""

from typing import Any

import numpy as np

from semc_dask.report import svg
from semc_dask.report.axis import Axis, Units, number

_CLOCKS = ((3 * 3600, 3600, "hours"), (180, 60, "minutes"), (0, 1, "seconds"))
"""From what span on each unit is used, and its seconds."""


def _column(history: list[dict[str, Any]], key: str) -> np.ndarray:
    return np.array([point[key] for point in history], float)


def _drawn(chart: svg.Chart, x: np.ndarray, y: np.ndarray, name: str = "") -> svg.Chart:
    chart.line(x, y, svg.BLUE, name)
    chart.dots(x, y, svg.BLUE)
    return chart


def _resolution(summary: dict[str, Any], units: Units) -> svg.Chart:
    """In q, so that better is higher, as in the other charts, and nothing resolved is 0."""
    history, step = summary["follow"]["history"], summary["follow"]["next_step"]
    counts, radii = _column(history, "patterns"), np.nan_to_num(_column(history, "resolution_voxels"))
    ahead = np.array(
        [[counts[-1], counts[-1] + (step["more_patterns"] or 0)], [radii[-1], step["resolution_voxels"] or 0]]
    )
    q, edge = radii * units.per_voxel, summary["edge_voxels"] * units.per_voxel
    y = Axis.around([*q, 1.05 * edge], f"resolved out to |q| ({units.name})")
    chart = svg.Chart(Axis.around([*counts, *ahead[0]], "patterns"), y, (360, 220))
    if units.voxel_per_angstrom:
        chart.right_axis({tick: number(1 / tick, 3) for tick in y.ticks()[1:]}, "resolution (Å)")
    chart.level_rule(edge, "last good pixel")
    _drawn(chart, counts, q, "so far")
    if step["more_patterns"] and step["resolution_voxels"]:
        chart.line(ahead[0], ahead[1] * units.per_voxel, svg.ORANGE, "foretold", svg.DASHED)
    return chart


def _agreement(history: list[dict[str, Any]]) -> svg.Chart:
    counts, cc_half = _column(history, "patterns"), _column(history, "mean_cc_half")
    return _drawn(svg.Chart(Axis.around(counts, "patterns"), Axis.around([*cc_half, 1], "mean CC½")), counts, cc_half)


def _rate(history: list[dict[str, Any]]) -> svg.Chart | None:
    seconds, rates = _column(history, "file_time"), _column(history, "hits_per_second")
    if np.isnan(rates).all():
        return None
    seconds -= seconds.min()
    unit, name = next(clock[1:] for clock in _CLOCKS if seconds.max() >= clock[0])
    chart = svg.Chart(
        Axis.around(seconds / unit, f"{name} since the first update"), Axis.around(rates, "hits a second")
    )
    return _drawn(chart, seconds / unit, rates)


def views(summary: dict[str, Any], units: Units) -> dict[str, svg.Chart | None] | None:
    """None for any other run."""
    if "follow" not in summary:
        return None
    history = summary["follow"]["history"]
    return {"resolution": _resolution(summary, units), "agreement": _agreement(history), "rate": _rate(history)}
