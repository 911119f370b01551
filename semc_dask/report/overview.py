"""A picture of a data set before it is run: the summed pattern, its mask, the photons and the values."""

from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.analysis.geometry_check import as_exposed, pixel_pitch_voxels
from semc_dask.data.detector import IGNORED, MERGE_ONLY, Detector
from semc_dask.data.readout import Readout
from semc_dask.data.rings import radial_profile
from semc_dask.report.axis import Units

_MARK = "semc info"
_MOST_CELLS_ACROSS = 400
_MOST_DOTS = 50_000
_MASK_COLOURS = {"good": "#4c9f70", "merged only": "#e9c46a", "ignored": "0.72"}


def is_overview(path: Path) -> bool:
    """Whether this module drew a file, which may then be drawn again."""
    with path.open("rb") as file:
        return f"Software\0{_MARK}".encode() in file.read(256)


def _images(detector: Detector, powder: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the mask (qy, qx) within the corners `box` (2, 2), NaN where there is no pixel."""
    from scipy.spatial import KDTree

    pitch, width = pixel_pitch_voxels(detector), (box[1] - box[0]).max()
    low, high, q = box[0] - pitch, box[1] + pitch, detector.q_voxels[:, :2]
    within = (detector.correction > 0) & ((q >= low) & (q <= high)).all(1)
    q, mask, counts = q[within], detector.mask[within], powder[within]
    # Pixels that are finer than the picture, or lie on one another, are averaged.
    size = (width + 2 * pitch) / _MOST_CELLS_ACROSS
    cell = ((q - low) / size).astype(np.intp) @ (_MOST_CELLS_ACROSS + 1, 1)
    x, y, level, used, counts, members = (
        np.bincount(cell, part, 1) for part in (*q.T, mask, mask < IGNORED, counts * (mask < IGNORED), None)
    )
    filled = np.flatnonzero(members)
    tree = KDTree(np.stack([x[filled], y[filled]], axis=1) / members[filled, None])
    points = np.stack(np.meshgrid(*np.linspace(box[0], box[1], 600).T), axis=-1)
    nearest = tree.query(points, distance_upper_bound=0.85 * max(pitch, size))[1]
    sums = np.where(used > 0, counts / np.maximum(used, 1), np.nan)[filled]
    return np.append(sums, np.nan)[nearest], np.append(np.rint(level[filled] / members[filled]), np.nan)[nearest]


def _draw_detector(figure: Any, panels: Any, detector: Detector, powder: np.ndarray) -> None:
    from matplotlib import colormaps, colors, patches

    q = detector.q_voxels[detector.mask < IGNORED, :2]
    pitch, (inner, outer) = pixel_pitch_voxels(detector), detector.range_voxels(MERGE_ONLY)
    whole = np.array([np.minimum(q.min(0), 0) - pitch / 2, np.maximum(q.max(0), 0) + pitch / 2])
    middle = max(outer / 5, 12 * pitch, 1.5 * inner) * np.array([[-1, -1], [1, 1]])
    sums, mask = _images(detector, powder, whole)
    greys = colors.ListedColormap([*_MASK_COLOURS.values()])
    views = [(sums, mask, whole, "Summed pattern"), (*_images(detector, powder, middle), middle, "About the beam")]
    for axes, (image, levels, box, title) in zip(panels, views, strict=False):
        style = {"origin": "lower", "extent": box.T.ravel(), "interpolation": "nearest"}
        lit = image[image > 0] if (image > 0).any() else np.ones(1)
        norm = colors.LogNorm(low := np.quantile(lit, 0.01) / 2, max(lit.max(), 30 * low))
        axes.imshow(np.where(np.isnan(levels), np.nan, IGNORED), cmap=greys, vmin=0, vmax=2, **style)
        shown = axes.imshow(np.maximum(image, low), cmap=colormaps["magma"], norm=norm, **style)
        figure.colorbar(shown, ax=axes, label="photons in a pixel, over all patterns", shrink=0.8)
        for share in (0.3, 0.6, 0.9):
            radius = share * abs(box).max()
            axes.add_patch(patches.Circle((0, 0), radius, fill=False, color="cyan", linewidth=0.6, linestyle="--"))
        axes.set_title(title)
    panels[2].imshow(mask, cmap=greys, vmin=0, vmax=2, origin="lower", extent=whole.T.ravel(), interpolation="nearest")
    keys = [patches.Patch(color=colour, label=name) for name, colour in _MASK_COLOURS.items()]
    panels[2].legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[2].set_title("Mask")
    for axes in panels:
        axes.plot(0, 0, "+", color="cyan", markersize=10, markeredgewidth=1.5)
        axes.set(xlabel="qx (voxels)", ylabel="qy (voxels)")


def _draw_totals(panels: Any, totals: np.ndarray) -> None:
    series, spread = panels
    stride = len(totals) // _MOST_DOTS + 1
    series.plot(np.arange(0, len(totals), stride), totals[::stride], ".", markersize=2 if len(totals) > 300 else 7)
    series.set(title="Photons in each pattern", xlabel="pattern", ylabel="photons")
    series.xaxis.get_major_locator().set_params(integer=True)
    edges = np.linspace(0, max(totals.max(), 1), 61)
    if totals.max() > 20 * max(np.median(totals), 1):
        series.set_yscale("symlog", linthresh=1)
        edges = np.r_[0, np.geomspace(1, totals.max(), 60)]
    spread.stairs(np.histogram(totals, edges)[0], edges, fill=True, orientation="horizontal")
    spread.set(title=f"Median {np.median(totals):,.0f}", xlabel="patterns")
    spread.tick_params(labelleft=False)
    series.set_ylim(bottom=0)


def _draw_profile(axes: Any, detector: Detector, mean: np.ndarray, voxel_per_angstrom: float | None) -> None:
    step = max(pixel_pitch_voxels(detector) / 2, detector.range_voxels(MERGE_ONLY)[1] / 300)
    (radii, profile), units = radial_profile(detector, mean, step), Units(voxel_per_angstrom)
    axes.plot(radii * units.per_voxel, profile)
    axes.set(title="Radial profile", xlabel=f"|q| ({units.name})", ylabel="photons in a pixel of a pattern", xlim=0)
    if (profile > 0).any():
        axes.set_yscale("log", nonpositive="mask")


def _draw_values(axes: Any, readout: Readout) -> None:
    values, gain, pedestal = readout.values, readout.adu_per_photon or 1, readout.pedestal_adu
    peaks = readout.peaks
    # What is applied and what the histogram shows are both kept in view, since they may not agree.
    rows = [(pedestal, gain), *([(peaks.pedestal_adu, peaks.adu_per_photon)] if peaks else [])]
    ends = np.quantile(values, (0.001, 0.98))
    low = min(min(zero - step for zero, step in rows), max(ends[0], -3 * gain))
    high = max(zero + 5.5 * step for zero, step in rows) if peaks else max(ends[1], pedestal + 5.5 * gain)
    edges = np.linspace(low, high, 241)
    if values.dtype.kind == "i":
        edges = np.arange(np.floor(low) - 0.5, high + 1, np.ceil((high - low) / 240))
    axes.stairs(np.histogram(values, edges)[0], edges, fill=True)
    title = "Values, taken as photons"
    if readout.adu_per_photon:
        title = f"Values: {gain:.4g} to a photon, pedestal {pedestal:.4g}"
        for count in range(1, 6):
            label = "thresholds for 1, 2, ... photons" if count == 1 else None
            axes.axvline(pedestal + (count - 0.5) * gain, color="firebrick", linewidth=0.8, label=label)
        axes.legend(loc="upper right", framealpha=0.9)
    axes.set(title=title, xlabel="value", ylabel="pixels in a sample", yscale="log", xlim=edges[[0, -1]])


def draw_overview(
    path: Path,
    detector: Detector,
    powder: np.ndarray,
    totals: np.ndarray,
    warnings: list[str],
    missing: np.ndarray | None = None,
    readout: Readout | None = None,
    voxel_per_angstrom: float | None = None,
) -> None:
    """Write a PNG of the sum (pixel,) and the photons of each pattern (pattern,), with the warnings above them.

    `missing` (pixel,) counts the patterns that lack a value, for which the sum is made up.
    """
    from textwrap import fill

    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(15, 8.25), dpi=100, layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=(3, 2))
    cells, exposure, sums, _ = as_exposed(detector, powder, None, missing, len(totals))
    _draw_detector(above, above.subplots(1, 3), cells, sums / np.maximum(exposure, 1e-6))
    has_values = readout is not None and len(readout.values) > 0
    panels = below.subplots(1, 3 + has_values, width_ratios=(3, 1, 2.5, 2.5)[: 3 + has_values])
    panels[1].sharey(panels[0])
    _draw_totals(panels[:2], totals)
    _draw_profile(panels[2], cells, sums / len(totals), voxel_per_angstrom)
    if readout and has_values:
        _draw_values(panels[3], readout)
    if warnings:
        text = "\n".join(fill(warning, 190) for warning in warnings[:4])
        figure.suptitle(text, color="firebrick", fontsize=10, parse_math=False)
    figure.savefig(path, format="png", metadata={"Software": _MARK})
