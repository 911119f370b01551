"""The report's views of the density: slices, a shaded surface, and the curves that judge it."""

import base64
from typing import Any

import numpy as np
from PIL import Image

from semc_dask.phasing.thresholds import apply_usual_thresholds
from semc_dask.report import colours, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.curves import against_q
from semc_dask.report.volume_views import name_planes, plane_points
from semc_dask.sphere.rotations import from_vector

SURFACE_COLOUR = (112, 164, 216)
LIGHT = (-0.36, 0.48, 0.8)
"""Towards the lamp: to the right, upwards, and towards the viewer."""
_SIDE, _STILL_SIDE = 290, 120
_MOST_VOXELS = 81
"""A side of the cube that the page holds for the surface, which bounds its size."""
_ENCLOSED_SHARE = 0.75


def contour_level(density: np.ndarray) -> float:
    """A level that encloses most of the mass. It is no more than half the peak, where a solid's edge lies."""
    values = np.sort(density[density > 0.02 * density.max()])[::-1]
    mass = np.cumsum(values, dtype=float)
    return float(min(values[np.searchsorted(mass, _ENCLOSED_SHARE * mass[-1])], values[0] / 2))


def broadside(density: np.ndarray) -> np.ndarray:
    """The rotation (3, 3) from the screen to a density (x, y, z) that shows its widest side."""
    points = np.argwhere(density >= contour_level(density)) - len(density) // 2
    axes = np.linalg.eigh(points.T @ points)[1][:, ::-1]
    # A slight tilt shows the depth of a particle whose faces lie along its axes.
    return axes * [1, 1, np.linalg.det(axes)] @ from_vector(np.array([0.25, 0.2, 0]))


def _trilinear(cube: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Values (point,) at places (3, point), kept within the cube. SciPy's would take longer to load than to run."""
    places = np.clip(points, 0, len(cube) - 1.001).astype(np.float32)
    (x, y, z), (u, v, w) = places.astype(np.intp), places % 1
    lines = [cube[x + i, y + j, z] * (1 - w) + cube[x + i, y + j, z + 1] * w for i in (0, 1) for j in (0, 1)]
    return (lines[0] * (1 - v) + lines[1] * v) * (1 - u) + (lines[2] * (1 - v) + lines[3] * v) * u


def surface(density: np.ndarray, level: float, view: np.ndarray, side: int) -> Image.Image:
    """The shaded surface of a cube (x, y, z) at a level, `side` pixels wide. density.js draws the same."""
    middle = (len(density) - 1) / 2
    across = np.linspace(-middle, middle, side)
    right, up = np.nonzero(np.hypot(across[:, None], across) < middle)
    origins = middle + view[:, :2] @ [across[right], across[up]]
    depth, rays, before = np.full(len(up), np.nan), np.arange(len(up)), np.zeros(len(up))
    for at in np.arange(middle, -middle, -1.0):
        values = _trilinear(density, origins[:, rays] + at * view[:, 2:])
        hit = values >= level
        depth[rays[hit]] = at + (values[hit] - level) / (values[hit] - before[hit])
        rays, before = rays[~hit], values[~hit]
    seen = ~np.isnan(depth)
    right, up, depth, points = right[seen], up[seen], depth[seen], (origins + depth * view[:, 2:])[:, seen]
    normals = -np.array([_trilinear(slope, points) for slope in np.gradient(density)])
    lit = np.maximum(view @ LIGHT @ normals, 0) / np.maximum(np.linalg.norm(normals, axis=0), 1e-20)
    shade = (0.3 + 0.7 * lit) * (0.9 + 0.3 * depth / middle)
    pixels = np.full((side, side, 3), 255, np.uint8)
    pixels[side - 1 - up, right] = np.minimum(np.outer(shade, SURFACE_COLOUR) + 50 * lit[:, None] ** 20, 255)
    return Image.fromarray(pixels)


def find_box(density: np.ndarray) -> tuple[slice, ...]:
    """The cube about the middle of a map (x, y, z) that holds the particle however it is turned."""
    middle = len(density) // 2
    reach = np.linalg.norm(np.argwhere(density > 0.1 * density.max()) - middle, axis=1).max()
    margin = max(middle - int(1.05 * reach) - 2, 0)
    return (slice(margin, len(density) - margin),) * 3


def _slices(
    density: np.ndarray, voxel_angstrom: float | None, scale: Axis, frame: np.ndarray | None
) -> list[tuple[svg.Chart, str]]:
    reach, unit = len(density) / 2 * (voxel_angstrom or 1), "Å" if voxel_angstrom else "voxels"
    points, charts = len(density) // 2 + plane_points(len(density), np.eye(3) if frame is None else frame), []
    for places, (right, up, cut) in zip(points, name_planes(frame), strict=True):
        plane = _trilinear(density, places.reshape(-1, 3).T).reshape(places.shape[:2])
        x, y = (Axis(-reach, reach, f"{name[1:]} ({unit})") for name in (right, up))
        charts.append((svg.plane(colours.levels(plane, scale), x, y, _SIDE, scale), cut[1:]))
    return charts


def _chart(entry: dict[str, Any], units: Units, y: Axis) -> svg.Chart:
    chart = against_q(1.04 * max(*entry["radius_voxels"], entry["resolution_voxels"] or 1, 1), units, y)
    if radius := entry["resolution_voxels"]:
        chart.upright_rule(radius * units.per_voxel, svg.GREEN, "resolution")
    return chart


def _fsc(entry: dict[str, Any], units: Units) -> svg.Chart | None:
    q, fsc = np.array(entry["radius_voxels"]) * units.per_voxel, np.array(entry["fsc"])
    if not len(fsc):
        return None
    chart = _chart(entry, units, Axis(float(fsc.min(initial=0.03)) - 0.03, 1.04, "FSC"))
    chart.level_rule(entry["fsc_threshold"], "0.5")
    chart.line(q, fsc, svg.BLUE, "FSC of the filtered halves")
    if entry["half_bit"]:
        chart.line(q, np.array(entry["half_bit"]["curve"]), svg.PURPLE, "half-bit threshold", svg.DOTTED)
    return chart


def _prtf(entry: dict[str, Any], units: Units) -> svg.Chart:
    q, chart = np.array(entry["radius_voxels"]) * units.per_voxel, _chart(entry, units, Axis(0, 1.04, "PRTF"))
    chart.level_rule(entry["prtf_threshold"], "0.5, for the weighted one")
    chart.line(q, np.array(entry["prtf"]), svg.BLUE, "weighted PRTF")
    if entry["one_over_e"]:
        chart.level_rule(np.exp(-1), "1/e, for the plain one")
        chart.line(q, np.array(entry["plain_prtf"]), svg.ORANGE, "plain PRTF", svg.DASHED)
    return chart


def word_threshold(found: dict[str, Any] | None, units: Units) -> str | None:
    """The resolution by one of the usual thresholds."""
    if not found:
        return None
    return units.resolution(found["resolution_voxels"]) + " (the last shell)" * found["holds_to_the_last_shell"]


def _scale_bar(width: float, unit: str) -> dict[str, Any]:
    """The longest round length within a third of a view's `width`. density.js chooses the same."""
    power = 10 ** np.floor(np.log10(width / 3))
    length = max(step * power for step in (1, 2, 5) if step * power <= width / 3)
    return {"share": length / width, "text": f"{length:g} {unit}"}


def surface_views(densities: np.ndarray, voxel_angstrom: float | None, most_voxels: int) -> dict[str, Any]:
    """What density.js needs to show maps (step, x, y, z) whose peak is 1, and a picture of the middle one."""
    small, size = densities, densities.shape[-1]
    if size > most_voxels:
        places = np.indices((most_voxels,) * 3).reshape(3, -1) * (size - 1) / (most_voxels - 1)
        small = np.array([_trilinear(each, places).reshape((most_voxels,) * 3) for each in densities])
    middle = small[len(small) // 2]
    level, view = round(contour_level(middle), 2), broadside(middle)
    width, unit = (size - 1) * (voxel_angstrom or 1), "Å" if voxel_angstrom else "voxels"
    looks = {"view": view.T.round(6).tolist(), "light": LIGHT, "colour": SURFACE_COLOUR}
    return {
        "scale": _scale_bar(width, unit),
        "still": colours.data_address(surface(middle, level, view, _STILL_SIDE)),
        "levels": base64.b64encode(np.rint(255 * small.clip(0, 1)).astype(np.uint8).tobytes()).decode(),
        "level": level,
        "n_steps": len(small),
        "facts": {"size": len(middle), "width": width, "unit": unit, **looks},
    }


def views(density: np.ndarray, entry: dict[str, Any], units: Units, frame: np.ndarray | None = None) -> dict[str, Any]:
    """What density.html shows of a map (x, y, z) whose peak is 1. A `frame` (3, 3) turns it for the slices."""
    entry = entry | apply_usual_thresholds(entry, units.voxel_per_angstrom)
    density, scale = density[find_box(density)], Axis(0, 1, "density over its peak")
    return {
        "slices": _slices(density, entry["voxel_angstrom"], scale, frame),
        "bar": svg.colour_bar(scale, colours.BRIGHTNESS),
        "fsc": _fsc(entry, units),
        "prtf": _prtf(entry, units),
        **{name: word_threshold(entry[name], units) for name in ("half_bit", "one_over_e")},
        **surface_views(density[None], entry["voxel_angstrom"], _MOST_VOXELS),
    }
