"""The report's curves: against |q|, and against the iteration."""

from typing import Any

import numpy as np

from semc_dask.formats.volumes.result_file import Datasets
from semc_dask.report import svg
from semc_dask.report.axis import Axis, Units, number
from semc_dask.report.volume_views import measured_radii
from semc_dask.sphere import harmonics

_TRACES = {
    "half_a": ("half A", svg.BLUE, svg.SOLID),
    "half_b": ("half B", svg.ORANGE, svg.DASHED),
    "all": ("all patterns", svg.INK, svg.SOLID),
}


def against_q(reach_voxels: float, units: Units, y: Axis) -> svg.Chart:
    """An empty chart from q = 0, with the resolution along its top if that is known."""
    x = Axis(0, reach_voxels * units.per_voxel, f"|q| ({units.name})")
    if not units.voxel_per_angstrom:
        return svg.Chart(x, y)
    chart = svg.Chart(x, y, top=42)
    chart.upper_axis({q: number(1 / q, 3) for q in x.ticks()[1:]}, "resolution (Å)")
    return chart


def _against_q(data: Datasets, units: Units, y: Axis) -> svg.Chart:
    return against_q(float(data["harmonics/radius_voxels"][-1]), units, y)


def _with_gaps(summary: dict[str, Any], name: str) -> np.ndarray:
    """One of the summary's lists, with NaN where it skips radii that no pixel reaches."""
    gaps = np.flatnonzero(np.diff(summary["radius_voxels"]) > 1.5) + 1
    return np.insert(np.array(summary[name], float), gaps, np.nan)


def _mark_resolution(chart: svg.Chart, summary: dict[str, Any], units: Units) -> svg.Chart:
    radius, edge = summary["resolution_voxels"], summary["edge_voxels"]
    if radius != edge:
        chart.upright_rule(edge * units.per_voxel, svg.GREY, "last good pixel")
    if radius:
        name = "resolution, at the last good pixel" if radius == edge else "resolution"
        chart.upright_rule(radius * units.per_voxel, svg.GREEN, name)
    return chart


def agreement(data: Datasets, summary: dict[str, Any], units: Units) -> svg.Chart | None:
    """CC1/2 of the filtered halves, if there were any."""
    if not summary["cc_half"]:
        return None
    q, cc_half = _with_gaps(summary, "radius_voxels") * units.per_voxel, _with_gaps(summary, "cc_half")
    chart = _against_q(data, units, Axis(min(0, float(np.nanmin(cc_half)) - 0.03), 1.04, "CC½"))
    chart.level_rule(summary["cc_half_threshold"], "threshold")
    chart.line(q, cc_half, svg.BLUE, "CC½ of the filtered halves")
    return _mark_resolution(chart, summary, units)


def merges(data: Datasets, summary: dict[str, Any], units: Units) -> svg.Chart | None:
    """The plain CC1/2 and R-split, if the run has made unfiltered merges."""
    if not any(summary.get("plain_cc_half", ())):
        return None
    radii, cc_half, r_split = (_with_gaps(summary, name) for name in ("radius_voxels", "plain_cc_half", "r_split"))
    # Noise alone gives an R-split of up to the root of 2, or any at all once a background is subtracted.
    y = Axis.around([1, *cc_half, *np.minimum(r_split, 2)], "plain CC½ and R-split")
    chart = _against_q(data, units, y)
    chart.line(radii * units.per_voxel, cc_half, svg.BLUE, "plain CC½")
    chart.guide(radii * units.per_voxel, np.where(r_split < y.high, r_split, np.nan), svg.ORANGE, "R-split", svg.DASHED)
    chart.record("R-split", radii * units.per_voxel, r_split)
    return _mark_resolution(chart, summary, units)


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
        chart.guide(np.array(span) * units.per_voxel, np.full(2, height), svg.GREY, "" if shell else "a shell")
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
            (title, colour, style), off_grid = _TRACES[part], trace[:, 0] > 0
            chart.line(steps[part], trace[:, column], colour, title, style)
            chart.dots(
                steps[part][off_grid], trace[off_grid, column], colour, "dots small" if part == "half_b" else "dots"
            )
    return charts
