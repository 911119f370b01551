"""The report's view of a mixture: the classes side by side, and how similar ones differ."""

from typing import Any

import numpy as np

from semc_dask.data.pattern_table import LEFT_OUT, USED
from semc_dask.formats.volumes.result_file import Datasets, of_class
from semc_dask.model.intensity import Intensity
from semc_dask.report import colours, examples, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.slices import PLANES, central_slices
from semc_dask.sphere import harmonics

_SIDE = 230
_MOST_DIFFERENCE = 1.0


def members_only(data: Datasets, number: int) -> Datasets:
    """One class's datasets, in which the patterns of other classes count as left out."""
    flags = data["patterns/flag"]
    if "patterns/class" not in data:
        return data
    is_other = (flags == USED) & (data["patterns/class"] != number)
    return of_class(data, number) | {"patterns/flag": np.where(is_other, LEFT_OUT, flags)}


def _relative_slices(data: Datasets) -> np.ndarray:
    """The central slices (3, right, up), over the mean of each sphere."""
    planes, intensity = central_slices(data["intens"], data["inter_weight"])[0], _intensity(data)
    radii = np.hypot(*(np.indices(planes.shape[1:]) - len(data["intens"]) // 2))
    means = np.interp(radii, intensity.radius_voxels, harmonics.means(intensity.coefficients))
    return planes / np.where(means > 0, means, np.nan)


def _intensity(data: Datasets) -> Intensity:
    return Intensity(data["harmonics/radius_voxels"], data["harmonics/coefficients"])


def _charts(planes: np.ndarray, scale: Axis, palette: np.ndarray, units: Units) -> list[svg.Chart]:
    charts = []
    for plane, (right, up, _) in zip(planes, PLANES, strict=True):
        x, y = (units.across(name, len(plane) / 2) for name in (right, up))
        charts.append(chart := svg.Chart(x, y, (_SIDE, _SIDE), grid=False))
        chart.image(colours.picture(colours.levels(plane, scale), palette), *chart.box)
    return charts


def classes(data: Datasets, summary: dict[str, Any], units: Units) -> dict[str, Any] | None:
    """Each class's slices, examples and difference from the one that it resembles; None for a single class."""
    if len(entries := summary.get("classes", ())) < 2:
        return None
    own = [of_class(data, number) for number in range(len(entries))]
    planes = np.array([central_slices(each["intens"], each["inter_weight"])[0] for each in own])
    scale = Axis.logarithmic(planes, "photons per pixel", dim_share=0.02)
    apart = Axis(-_MOST_DIFFERENCE, _MOST_DIFFERENCE, "difference, over the mean of the shell")
    rows = []
    for number, entry in enumerate(entries):
        pairs = examples.examples(own[number], units)["pairs"]
        row = {
            "slices": _charts(planes[number], scale, colours.BRIGHTNESS, units),
            "examples": [pair for pair in pairs if not pair["misfit"]][:2] + [pair for pair in pairs if pair["misfit"]],
            "density": [summary.get("density"), *summary.get("class_densities", ()), *[None] * number][number],
            "difference": [],
        }
        if entry["resembles"] is not None:
            difference = _relative_slices(own[number]) - _relative_slices(own[entry["resembles"]])
            row["difference"] = _charts(difference, apart, colours.DEVIATION, units)
        rows.append(entry | row)
    return {
        "rows": rows,
        "bar": svg.colour_bar(scale, colours.BRIGHTNESS),
        "difference_bar": svg.colour_bar(apart, colours.DEVIATION),
    }
