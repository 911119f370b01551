"""The report's views of a particle's motions. A result of an earlier release has none."""

from typing import Any

import numpy as np
from PIL import Image

from semc_dask.formats.volumes.density_files import series_of
from semc_dask.formats.volumes.motion_file import weigh_steps
from semc_dask.formats.volumes.result_file import Datasets, of_class
from semc_dask.report import colours, density_views, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.findings import describe_motion, name_motion
from semc_dask.report.slices import PLANES
from semc_dask.sphere import harmonics

_BINS, _SIDE = 50, 290
_MOST_VOXELS = 57
"""A side of the cube that the page holds for each step, which bounds its size."""


def _spread(coordinates: np.ndarray, steps: list[float]) -> svg.Chart | None:
    """A histogram of the coordinates (pattern,). The bins at the ends also hold what lies beyond."""
    if not len(coordinates := coordinates[np.isfinite(coordinates)]):
        return None
    x = Axis.around([*np.quantile(coordinates, [0.002, 0.998]), *steps], "coordinate (standard deviations)")
    edges = np.linspace(x.low, x.high, _BINS + 1)
    counts = np.histogram(np.clip(coordinates, edges[0], edges[-1]), edges)[0]
    chart = svg.Chart(x, Axis.around([4, *counts], "patterns"), top=42)
    chart.bars(edges, counts, svg.BLUE, "")
    for place in steps:
        chart.guide(np.full(2, place), np.array([chart.y.low, chart.y.high]), svg.ORANGE, style=svg.THIN)
    chart.upper_axis({place: str(number) for number, place in enumerate(steps)}, "step")
    return chart


def _enlarged(plane: np.ndarray) -> np.ndarray:
    return np.array(Image.fromarray(plane.astype(np.float32)).resize((_SIDE, _SIDE), Image.Resampling.BILINEAR))


def _rim(inside: np.ndarray) -> np.ndarray:
    """The pixels (right, up) of a shape that have a neighbour outside it."""
    return inside & ~np.all([np.roll(inside, way, axis) for way in (-1, 1) for axis in (0, 1)], axis=0)


def _density_variation(densities: np.ndarray, shares: np.ndarray, voxel_angstrom: float | None) -> dict[str, Any]:
    """Projections of the standard deviation of maps (step, x, y, z), each with the outline of their mean."""
    mean = sum(share * each for share, each in zip(shares.tolist(), densities, strict=True))
    variance = sum(share * np.square(each - mean) for share, each in zip(shares.tolist(), densities, strict=True))
    deviation, level = np.sqrt(variance) / np.max(mean), density_views.contour_level(np.asarray(mean))
    scale = Axis(0, max(float(deviation.max()), 1e-3), "standard deviation, over the peak of the density")
    reach, unit = len(deviation) / 2 * (voxel_angstrom or 1), "Å" if voxel_angstrom else "voxels"
    charts = []
    for axis, (right, up, along) in zip((2, 1, 0), PLANES, strict=True):
        levels = colours.levels(_enlarged(deviation.max(axis)), scale) * ~_rim(_enlarged(np.max(mean, axis)) >= level)
        x, y = (Axis(-reach, reach, f"{name[1:]} ({unit})") for name in (right, up))
        charts.append((svg.plane(levels, x, y, _SIDE, scale), f"seen along {along[1:]}"))
    return {"charts": charts, "bar": svg.colour_bar(scale, colours.BRIGHTNESS)}


def _intensity_variation(deviations: np.ndarray, data: Datasets, units: Units) -> dict[str, Any]:
    """The standard deviation (3, right, up) of a class's central slices, over the mean of each sphere."""
    size = deviations.shape[-1]
    radii = np.hypot(*(np.indices((size, size)) - size // 2))
    means = np.interp(radii, data["harmonics/radius_voxels"], harmonics.means(data["harmonics/coefficients"]))
    measured = np.array([data["inter_weight"].take(size // 2, axis) > 0 for axis in (2, 1, 0)]) & (means > 0)
    planes = deviations / np.where(measured, means, np.nan)
    most = max(float(np.quantile(np.nan_to_num(planes), 0.995)), 1e-3)
    scale, charts = Axis(0, most, "standard deviation, over the mean of the shell"), []
    for plane, (right, up, cut) in zip(planes, PLANES, strict=True):
        x, y = (units.across(name, size / 2) for name in (right, up))
        charts.append((svg.plane(colours.levels(plane, scale), x, y, _SIDE, scale), f"{cut} = 0"))
    return {"charts": charts, "bar": svg.colour_bar(scale, colours.BRIGHTNESS)}


def _of_motion(data: Datasets, summary: dict[str, Any], number: int, units: Units) -> dict[str, Any]:
    entry = summary["motions"][number]
    series, densities = series_of(summary, entry), data.get(f"motions/{number}/densities")
    members, places = data["patterns/class"] == entry["class"], [each["coordinate"] for each in entry["steps"]]
    found = {
        "entry": entry,
        "name": name_motion(summary, entry),
        "headline": describe_motion(summary, entry),
        "spread": _spread(data["patterns/coordinate"][members, entry["mode"]], places),
        "series": series,
    }
    if densities is None:
        variation = _intensity_variation(data[f"motions/{number}/variation"], of_class(data, entry["class"]), units)
        return found | {"surface": None, "variation": variation}
    voxel = [summary["density"], *summary.get("class_densities", ())][entry["class"]]["voxel_angstrom"]
    densities = densities[(slice(None), *density_views.find_box(densities.max(0)))]
    return found | {
        "surface": density_views.surface_views(densities / densities.max(), voxel, _MOST_VOXELS),
        "variation": _density_variation(densities, weigh_steps(entry), voxel),
    }


def views(data: Datasets, summary: dict[str, Any], units: Units) -> list[dict[str, Any]]:
    """What motions.html shows of each motion."""
    return [_of_motion(data, summary, number, units) for number in range(len(summary.get("motions", ())))]
