"""The report's views of what varies from shot to shot. A result of the first release has none of it."""

from typing import Any

import numpy as np

from semc_dask.data.pattern_table import USED
from semc_dask.formats.volumes.result_file import Datasets
from semc_dask.model import beam_directions
from semc_dask.report import colours, examples, hemisphere, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.sphere.directions import unit_vectors

_BINS, _MOST_DOTS, _SIDE = 50, 1500, 220
_MOST_GROUPS, _LEAST_GROUP = 40, 25
_MAP_STRIDE = 3
"""The density of directions is smooth, so it is worked out for only one in so many pixels along each axis."""


def _histogram(values: np.ndarray, label: str) -> svg.Chart:
    """The bins at the ends also hold what lies beyond."""
    low, high = np.quantile(values, [0.002, 0.998]).tolist()
    room = 0.05 * (high - low) + 1e-3
    edges = np.linspace(low - room, high + room, _BINS + 1)
    counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
    chart = svg.Chart(Axis(edges[0], edges[-1], label), Axis.around([4, *counts], "patterns"))
    chart.bars(edges, counts, svg.BLUE, "")
    return chart


def centres(offsets_pixels: np.ndarray, mean_pixels: list[float]) -> svg.Chart:
    """Some of the offsets (pattern, 2) and their mean, with the geometry's own centre in the middle."""
    reach = 1.15 * max(float(np.quantile(abs(offsets_pixels), 0.995)), *map(abs, mean_pixels), 0.1)
    x, y = (Axis(-reach, reach, f"offset in {name} (pixels)") for name in "xy")
    chart, some = svg.Chart(x, y, (_SIDE, _SIDE), grid=False), offsets_pixels[:: len(offsets_pixels) // _MOST_DOTS + 1]
    ends = np.array([-reach, reach])
    chart.guide(ends, 0 * ends, svg.GREY)
    chart.guide(0 * ends, ends, svg.GREY)
    some = some[abs(some).max(1) < reach]
    chart.dots(some[:, 0], some[:, 1], svg.BLUE, "dots cloud")
    chart.record("", some[:, 0], some[:, 1])
    chart.dots(np.array(mean_pixels[:1]), np.array(mean_pixels[1:]), svg.ORANGE)
    return chart


def _drift(numbers: np.ndarray, offsets_pixels: np.ndarray) -> svg.Chart | None:
    """The mean offset in each stretch of the run."""
    if (n_groups := min(len(numbers) // _LEAST_GROUP, _MOST_GROUPS)) < 2:
        return None
    middles, x, y = np.array([part.mean(0) for part in np.array_split(np.c_[numbers, offsets_pixels], n_groups)]).T
    chart = svg.Chart(Axis.around(numbers, "pattern"), Axis.around([-0.1, 0.1, *x, *y], "offset (pixels)"))
    chart.line(middles, x, svg.BLUE, "x")
    chart.line(middles, y, svg.GREEN, "y", svg.DASHED)
    return chart


def background(data: Datasets, units: Units) -> dict[str, Any]:
    """The learnt image, on the detector of the first example. The correction evens out pixels that were joined."""
    correction = data["examples/correction"][0]
    columns = np.vstack([data["effects/q_voxels"][:, :2].T, data["effects/background"], correction])[:, correction > 0]
    reach = 1.03 * float(abs(columns[:2]).max())
    columns = examples.coarsened(columns, reach)
    values = columns[2] / columns[3]
    scale = Axis.logarithmic(values, "photons per pixel", dim_share=0.02, decades=3)
    plane = colours.levels(np.append(values, np.nan), scale)[examples.nearest_points(columns[:2].T, reach)]
    return {
        "map": svg.plane(plane, units.across("qx", reach), units.across("qy", reach), _SIDE, scale),
        "bar": svg.colour_bar(scale, colours.BRIGHTNESS),
    }


def _map_directions(stride: int = 1) -> np.ndarray:
    """Unit vectors (x, y, 3) of a map of directions."""
    polar_rad, azimuth_rad = (angle[stride // 2 :: stride, stride // 2 :: stride] for angle in hemisphere.angles())
    return unit_vectors(polar_rad, azimuth_rad)


def directions(coefficients: np.ndarray) -> dict[str, Any]:
    """The density (degree, order) of beam directions."""
    points = _map_directions(_MAP_STRIDE)
    values = beam_directions.at(coefficients, points.reshape(-1, 3)).reshape(points.shape[:2])
    scale = Axis.ratio(10, "density over that of even coverage")
    return {
        "map": hemisphere.disc(values, scale, "Learnt density of the beam's directions", 110),
        "bar": svg.colour_bar(scale, colours.DEVIATION),
        "peak": float(values.max()),
    }


def directional(summary: dict[str, Any], units: Units) -> dict[str, Any]:
    """The resolution in the nearest cone to each direction. Past the edge only the corners have pixels."""
    cones, edge = summary["directional"], summary["edge_voxels"]
    radii = np.minimum(cones["resolution_voxels"], edge)
    nearest = abs(_map_directions() @ np.transpose(cones["directions"])).argmax(-1)
    scale = Axis(0, edge * units.per_voxel, f"|q| to which the halves agree ({units.name})")
    return {
        "map": hemisphere.disc(
            radii[nearest] * units.per_voxel, scale, "Resolution by direction", 110, colours.BRIGHTNESS
        ),
        "bar": svg.colour_bar(scale, colours.BRIGHTNESS),
        "best": float(radii.max()),
        "worst": float(radii.min()),
    }


def views(data: Datasets, summary: dict[str, Any], units: Units) -> dict[str, Any] | None:
    """A view of each effect that is present, by name."""
    if (effects := summary.get("effects")) is None:
        return None
    used, found = np.flatnonzero(data["patterns/flag"] == USED), dict[str, Any]()
    if effects["size_spread"] and len(used):
        found["sizes"] = _histogram(data["patterns/size"][used], "size (relative to the mean)")
    if (effects["centre_spread_pixels"] or any(effects["centre_offset_pixels"])) and len(used):
        found["centres"] = centres(data["patterns/centre"][used], effects["centre_offset_pixels"])
    if effects["centre_spread_pixels"]:
        found["drift"] = _drift(used, data["patterns/centre"][used])
    if "effects/background" in data:
        found["background"] = background(data, units)
        if len(used):
            found["scales"] = _histogram(data["patterns/background"][used], "strength of the background (relative)")
    if "effects/directions" in data:
        found["directions"] = directions(data["effects/directions"])
    if summary.get("directional"):
        found["directional"] = directional(summary, units)
    return found
