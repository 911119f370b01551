"""The report's view of a mixture: the classes side by side, and how similar ones differ."""

import json
from typing import Any

import numpy as np

from semc_dask.data.pattern_table import LEFT_OUT, USED
from semc_dask.formats.volumes.result_file import Datasets, group_of, of_class, suffix_of
from semc_dask.report import colours, curves, density_views, examples, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.findings import bring_up_to_date, density_of
from semc_dask.report.volume_views import cut_planes, frame_of, name_planes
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


def _relative_slices(data: Datasets, frame: np.ndarray | None) -> np.ndarray:
    """The central slices (3, right, up), over the mean of each sphere."""
    planes = cut_planes(data, frame)[0]
    radii = np.hypot(*(np.indices(planes.shape[1:]) - len(data["intens"]) // 2))
    means = np.interp(radii, data["harmonics/radius_voxels"], harmonics.means(data["harmonics/coefficients"]))
    return planes / np.where(means > 0, means, np.nan)


def _charts(
    planes: np.ndarray, frame: np.ndarray | None, scale: Axis, palette: np.ndarray, units: Units
) -> list[svg.Chart]:
    charts = []
    for plane, (right, up, _) in zip(planes, name_planes(frame), strict=True):
        x, y = (units.across(name, len(plane) / 2) for name in (right, up))
        charts.append(chart := svg.Chart(x, y, (_SIDE, _SIDE), grid=False))
        chart.image(colours.picture(colours.levels(plane, scale), palette), *chart.box)
        chart.scale = scale if palette is colours.BRIGHTNESS else None
    return charts


def name_files(summary: dict[str, Any], class_number: int) -> list[str]:
    """A class's maps, which lie beside the run's report."""
    density = density_of(summary, class_number) or {}
    names = [f"intensity{suffix_of(class_number)}.mrc", *density.get("files", ())[:1], density.get("absolute_file")]
    return [name for name in names if name]


def read_summaries(data: Datasets) -> list[dict[str, Any]]:
    """The summary of each class. That of class 0 is the run's."""
    n_classes = len(json.loads(data["summary"]).get("classes", [0]))
    return [bring_up_to_date(json.loads(data[f"{group_of(number)}summary"])) for number in range(n_classes)]


def classes(data: Datasets, summary: dict[str, Any], units: Units) -> dict[str, Any] | None:
    """Each class's curves, density, slices and examples, and its difference from the one that it resembles.

    None for a single class.
    """
    if len(entries := summary.get("classes", ())) < 2:
        return None
    own, summaries = [of_class(data, number) for number in range(len(entries))], read_summaries(data)
    frames: list[np.ndarray | None] = []
    for entry, each in zip(entries, summaries, strict=True):
        frames.append(frame_of(each) if entry["resembles"] is None else frames[entry["resembles"]])
    planes = np.array([cut_planes(each, frame)[0] for each, frame in zip(own, frames, strict=True)])
    scale = Axis.logarithmic(planes, "photons per pixel", dim_share=0.02)
    apart = Axis(-_MOST_DIFFERENCE, _MOST_DIFFERENCE, "difference, over the mean of the shell")
    rows = []
    for number, (entry, frame) in enumerate(zip(entries, frames, strict=True)):
        pairs, phased = examples.examples(own[number], units)["pairs"], density_of(summary, number)
        density = data.get(f"{group_of(number)}density")
        row = {
            "summary": summaries[number],
            "files": name_files(summary, number),
            "agreement": curves.agreement(own[number], summaries[number], units),
            "merges": curves.merges(own[number], summaries[number], units),
            "profile": curves.profile(own[number], units),
            "slices": _charts(planes[number], frame, scale, colours.BRIGHTNESS, units),
            "examples": [pair for pair in pairs if not pair["misfit"]][:2] + [pair for pair in pairs if pair["misfit"]],
            "density": phased,
            "views": density_views.views(density, phased, units, frame) if phased and density is not None else None,
            "difference": [],
        }
        if entry["resembles"] is not None:
            difference = _relative_slices(own[number], frame) - _relative_slices(own[entry["resembles"]], frame)
            row["difference"] = _charts(difference, frame, apart, colours.DEVIATION, units)
        rows.append(entry | row)
    return {
        "rows": rows,
        "bar": svg.colour_bar(scale, colours.BRIGHTNESS),
        "difference_bar": svg.colour_bar(apart, colours.DEVIATION),
    }
