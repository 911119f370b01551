"""The report's curves: against |q|, and against the iteration."""

from typing import Any

import numpy as np

from semc_dask.formats.volumes.result_file import Datasets
from semc_dask.report import svg
from semc_dask.report.axis import Axis, Units, number
from semc_dask.report.volume_views import measured_radii
from semc_dask.sphere import harmonics

_TRACES = {"half_a": ("half A", svg.BLUE), "half_b": ("half B", svg.ORANGE), "all": ("all patterns", svg.INK)}


def _against_q(data: Datasets, units: Units, y: Axis) -> svg.Chart:
    x = Axis(0, float(data["harmonics/radius_voxels"][-1]) * units.per_voxel, f"|q| ({units.name})")
    if not units.voxel_per_angstrom:
        return svg.Chart(x, y)
    chart = svg.Chart(x, y, top=42)
    chart.upper_axis({q: number(1 / q, 3) for q in x.ticks()[1:]}, "resolution (Å)")
    return chart


def agreement(data: Datasets, summary: dict[str, Any], units: Units) -> svg.Chart | None:
    """CC1/2 and R-split, if there were halves."""
    radii, cc_half, r_split = (np.array(summary[name], float) for name in ("radius_voxels", "cc_half", "r_split"))
    if not len(radii):
        return None
    chart = _against_q(data, units, Axis(min(0, float(np.nanmin(cc_half)) - 0.03), 1.04, "CC½ and R-split"))
    chart.level_rule(summary["cc_half_threshold"], "threshold")
    # Radii that no pixel reaches have no score.
    gaps = np.flatnonzero(np.diff(radii) > 1.5) + 1
    q = np.insert(radii, gaps, np.nan) * units.per_voxel
    chart.line(q, np.insert(cc_half, gaps, np.nan), svg.BLUE, "CC½")
    if len(plain := np.array(summary.get("plain_cc_half", []))) == len(radii):
        chart.line(q, np.insert(plain, gaps, np.nan), svg.GREY, "plain CC½")
    chart.line(q, np.insert(r_split, gaps, np.nan), svg.ORANGE, "R-split")
    chart.upright_rule(summary["edge_voxels"] * units.per_voxel, svg.GREY, "last good pixel")
    if radius := summary["resolution_voxels"]:
        chart.upright_rule(radius * units.per_voxel, svg.GREEN, "resolution")
    return chart


def profile(data: Datasets, units: Units) -> svg.Chart:
    """The mean of each shell."""
    means = np.where(measured_radii(data), harmonics.means(data["harmonics/coefficients"]), np.nan)
    chart = _against_q(data, units, Axis.logarithmic(means, "photons per pixel"))
    chart.line(data["harmonics/radius_voxels"] * units.per_voxel, np.where(means > 0, means, np.nan), svg.INK)
    return chart


def overlaps(data: Datasets, summary: dict[str, Any], units: Units) -> svg.Chart | None:
    """How well neighbouring thick shells agree on each sphere that they share, and below that where each lies."""
    shells = summary.get("shells")
    if not shells or not shells["overlaps"]:
        return None
    lowest = min(0, *(min(overlap["correlations"]) for overlap in shells["overlaps"]))
    chart = _against_q(data, units, Axis.around([lowest, 1], "correlation of neighbours"))
    for shell, span in enumerate(shells["range_voxels"]):
        height = 0.05 * (1 + shell % 3)
        chart.line(np.array(span) * units.per_voxel, np.full(2, height), svg.GREY, "" if shell else "a shell")
    for overlap in shells["overlaps"]:
        q, correlations = np.array(overlap["radius_voxels"]) * units.per_voxel, np.array(overlap["correlations"])
        chart.line(q, correlations, svg.INK)
        chart.dots(q, correlations, svg.INK)
    return chart


def alignment(data: Datasets, summary: dict[str, Any], units: Units) -> svg.Chart | None:
    """How well the shells fitted together, if they were thin ones."""
    if "shells/alignment" not in data or summary.get("shells"):
        return None
    q, correlations = data["shells/radius_voxels"] * units.per_voxel, data["shells/alignment"]
    chart = _against_q(data, units, Axis.around([1, *correlations], "correlation with neighbours"))
    chart.line(q, correlations, svg.GREY)
    chart.dots(q, correlations, svg.INK)
    return chart


def convergence(data: Datasets) -> dict[str, svg.Chart]:
    """The likelihood and the bandlimit of each iteration. Those on all patterns follow the halves'."""
    traces = {part: trace for part in _TRACES if len(trace := data.get(f"convergence/{part}", ()))}
    if sum(map(len, traces.values())) < 2:
        return {}
    after = max((len(trace) for part, trace in traces.items() if part != "all"), default=0)
    steps = {part: 1 + np.arange(len(trace)) + after * (part == "all") for part, trace in traces.items()}
    x, charts = Axis.around([4, *np.concatenate(list(steps.values()))], "iteration"), {}
    for name, column, label in (("likelihood", 3, "log-likelihood per pattern (nats)"), ("bandlimit", 1, "bandlimit")):
        chart = charts[name] = svg.Chart(x, Axis.around(np.concatenate(list(traces.values()))[:, column], label))
        for part, trace in traces.items():
            (title, colour), off_grid = _TRACES[part], trace[:, 0] > 0
            chart.line(steps[part], trace[:, column], colour, title)
            chart.dots(steps[part][off_grid], trace[off_grid, column], colour)
    return charts
