"""The report's views of all the patterns: their orientations, fluences and fits."""

from typing import Any

import numpy as np

from semc_dask.analysis.orientations import beam_directions, thinned
from semc_dask.data.pattern_table import BLANK, LEFT_OUT, OUTLIER, USED
from semc_dask.formats.volumes.result_file import Datasets, inverted
from semc_dask.report import colours, hemisphere, svg
from semc_dask.report.axis import Axis
from semc_dask.sphere import groups

_PATTERNS_PER_CELL, _MOST_BANDS = 30, 16
_BINS = 50
_KINDS = {
    USED: ("used", svg.BLUE),
    BLANK: ("blank", svg.GREY),
    OUTLIER: ("misfit", svg.ORANGE),
}


def _cells(height: np.ndarray, azimuth_rad: np.ndarray, n_bands: int) -> np.ndarray:
    """Which of 4 n_bands^2 cells of equal area each direction is in. Band k from the pole has 4 (2k + 1)."""
    band = np.minimum((n_bands * np.sqrt(np.maximum(1 - height, 0))).astype(int), n_bands - 1)
    count = 4 * (2 * band + 1)
    return 4 * band**2 + np.floor(count * azimuth_rad / (2 * np.pi)).astype(int) % count


def coverage(data: Datasets, summary: dict[str, Any]) -> dict[str, Any] | None:
    """How often the beam came from each direction, if any pattern was used."""
    used = np.flatnonzero(data["patterns/flag"] == USED)
    if not len(used):
        return None
    of_detector = inverted(data["patterns/quaternions"][thinned(used)])
    x, y, z = beam_directions(of_detector, summary["symmetry"]["imposed"] or groups.NONE).T
    n_bands = int(np.clip(np.sqrt(len(z) / (4 * _PATTERNS_PER_CELL)), 1, _MOST_BANDS))
    counts = np.bincount(_cells(z, np.arctan2(y, x), n_bands), minlength=4 * n_bands**2)
    (polar, azimuth), scale = hemisphere.angles(), Axis.ratio(4, "patterns over those of even coverage")
    values = (counts / counts.mean())[_cells(np.cos(polar), azimuth, n_bands)]
    return {
        "map": hemisphere.disc(values, scale, "Directions of the beam", 110),
        "bar": svg.colour_bar(scale, colours.DEVIATION),
        "chance": float(counts.mean() ** -0.5),
    }


def histogram(data: Datasets, name: str, label: str) -> svg.Chart | None:
    """One of the `patterns` datasets, stacked by flag. The last bin at each end also holds what lies beyond."""
    flags, values = data["patterns/flag"], data[f"patterns/{name}"]
    known = (flags != LEFT_OUT) & np.isfinite(values)
    if not known.any():
        return None
    flags, values = flags[known], values[known]
    x = Axis.around(np.quantile(values, [0.002, 0.995]), label)
    bins = np.minimum((_BINS * x.share(values)).astype(int), _BINS - 1)
    counts = {flag: np.bincount(bins[flags == flag], minlength=_BINS) for flag in _KINDS}
    heights = np.sum(list(counts.values()), axis=0)
    chart = svg.Chart(x, Axis.around([4, *heights], "patterns"))
    for flag, (kind, colour) in reversed(_KINDS.items()):
        if counts[flag].any():
            heights = heights - counts[flag]
            chart.bars(np.linspace(x.low, x.high, _BINS + 1), counts[flag], colour, kind, heights)
    chart.legend.reverse()
    return chart
