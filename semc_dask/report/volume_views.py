"""The report's views of the intensity: slices, shells and their spectra."""

import base64
from typing import Any

import numpy as np

from semc_dask.formats.volumes.result_file import Datasets
from semc_dask.model.intensity import Intensity
from semc_dask.report import colours, hemisphere, svg
from semc_dask.report.axis import Axis, Units
from semc_dask.report.examples import sampled
from semc_dask.report.slices import PLANES, central_slices
from semc_dask.sphere import harmonics

_MOST_STACK_REACH = 70
"""The slider's cube has at most this many steps from its middle, which bounds the size of the page."""
_SIDE = 290
_SHELL_PLACES = (0.15, 0.4, 0.65, 0.9)
_SHELL_COLOURS = (svg.BLUE, svg.GREEN, svg.ORANGE, svg.PURPLE)
_CHART_STEPS = 96
_PARTS = {"All patterns": "coefficients", "Half A": "half_a", "Half B": "half_b"}


def frame_of(summary: dict[str, Any]) -> np.ndarray | None:
    """The rotation (3, 3) onto the axes of a symmetry that was found. One that was imposed has the volume's own."""
    matrix = summary.get("symmetry", {}).get("frame")
    return None if matrix is None else np.array(matrix)


def name_planes(frame: np.ndarray | None) -> list[list[str]]:
    """PLANES, with a prime on axes that are not the volume's own."""
    return [[name if frame is None else f"{name}\N{PRIME}" for name in names] for names in PLANES]


def plane_points(size: int, frame: np.ndarray) -> np.ndarray:
    """The places (3, right, up, 3) about a cube's middle of its central slices, once it is turned by `frame`."""
    right, up = np.indices((size, size))[..., None] - size // 2
    return np.array([right * frame[a] + up * frame[b] for a, b in ((0, 1), (0, 2), (1, 2))])


def cut_planes(data: Datasets, frame: np.ndarray | None) -> tuple[np.ndarray, Axis]:
    """As `central_slices`, of the volume turned by a `frame`."""
    planes, scale = central_slices(data["intens"], data["inter_weight"])
    if frame is not None:
        planes = sampled(data, plane_points(planes.shape[1], frame).reshape(-1, 3)).reshape(planes.shape)
    return planes, scale


def slices(data: Datasets, summary: dict[str, Any], units: Units) -> dict[str, Any]:
    """The central slices in full, and for the slider the levels of a thinned cube's half qx >= 0."""
    volume, weights = data["intens"], data["inter_weight"]
    frame, middle = frame_of(summary), len(volume) // 2
    (planes, scale), names = cut_planes(data, frame), name_planes(frame)
    charts = []
    for plane, (right, up, _) in zip(planes, names, strict=True):
        axes = (units.across(name, middle + 0.5) for name in (right, up))
        charts.append(chart := svg.plane(colours.levels(plane, scale), next(axes), next(axes), _SIDE, scale))
        if radius := summary["resolution_voxels"]:
            left, top = chart.box[:2]
            reach = _SIDE * radius / len(volume)
            chart.add("circle", cx=left + _SIDE / 2, cy=top + _SIDE / 2, r=reach, class_="resolution")

    stride = -(-middle // _MOST_STACK_REACH)
    thinned = np.s_[middle::stride, middle % stride :: stride, middle % stride :: stride]
    stack = colours.levels(volume[thinned], scale) * (weights[thinned] > 0)
    # The slider's canvas lies under a chart, on the voxels that the thinned cube stands for.
    (left, top, *_), width, height = charts[0].box, charts[0].width, charts[0].height
    side = _SIDE * stack.shape[1] * stride / len(volume)
    inset = (_SIDE - side) / 2
    return {
        "charts": list(zip(charts, (cut for *_, cut in names), strict=True)),
        "bar": svg.colour_bar(scale, colours.BRIGHTNESS),
        "canvas": f"left:{(left + inset) / width:.3%};top:{(top + inset) / height:.3%};width:{side / width:.3%}",
        "levels": base64.b64encode(stack.tobytes()).decode(),
        "facts": {
            "reach": middle // stride,
            "stride": stride,
            "perVoxel": units.per_voxel,
            "resolution": summary["resolution_voxels"],
            "frame": None if frame is None else frame.tolist(),
        },
    }


def measured_radii(data: Datasets) -> np.ndarray:
    """Whether anything was measured on each sphere (sphere,) of the harmonics."""
    middle = len(data["inter_weight"]) // 2
    plane = data["inter_weight"][middle] + data["inter_weight"][:, middle]
    found = np.rint(np.hypot(*(np.argwhere(plane > 0) - middle).T))
    return np.isin(np.rint(data["harmonics/radius_voxels"]), found)


def _shell_radii(data: Datasets, summary: dict[str, Any]) -> np.ndarray:
    radii, measured = data["harmonics/radius_voxels"], measured_radii(data)
    usable = radii[measured & (radii <= max(summary["edge_voxels"], summary["resolution_voxels"] or 0))]
    usable = usable if len(usable) else radii
    return np.unique(usable[(np.array(_SHELL_PLACES) * len(usable)).astype(int)])


def _relative(data: Datasets, part: str, radii: np.ndarray) -> np.ndarray:
    """Coefficients (radius, degree, order) of shells over their means; NaN if that is not positive."""
    shells = Intensity(data["harmonics/radius_voxels"], data[f"harmonics/{part}"]).at(radii)
    means = harmonics.means(shells)
    return shells * (1 / np.where(means > 1e-30, means, np.nan))[:, None, None]


def _on_disc(charts: np.ndarray) -> np.ndarray:
    """Bilinear values (shell, x, y) of charts (shell, row, column). Importing scipy.ndimage would slow every run."""
    polar, azimuth = hemisphere.angles()
    places = np.array([polar, azimuth + np.pi]) * (2 * _CHART_STEPS / np.pi * (1 - 1e-9))
    (row, column), (down, along) = places.astype(int), places % 1
    upper, lower = (charts[:, at, column] * (1 - along) + charts[:, at, column + 1] * along for at in (row, row + 1))
    return upper * (1 - down) + lower * down


def shell_maps(data: Datasets, summary: dict[str, Any], units: Units) -> dict[str, Any]:
    """A few shells of the volume and of each half, on one colour scale."""
    radii = _shell_radii(data, summary)
    maps = {}
    for name, part in _PARTS.items():
        if f"harmonics/{part}" in data:
            shells = _relative(data, part, radii)
            maps[name] = _on_disc(harmonics.chart(shells.shape[-1], _CHART_STEPS).synthesise(shells))
    # Too fine a scale would make features of a flat shell's noise.
    peak = np.quantile(np.nan_to_num(maps["All patterns"][:, ::4, ::4]), 0.98)
    scale = Axis.ratio(
        10 if peak > 3 else 4 if peak > 1.7 else 2 if peak > 1.2 else 1.25, "intensity over the shell's mean"
    )
    names = [units.shell(radius) for radius in radii]
    rows = {
        part: [
            hemisphere.disc(values, scale, f"{part}, {name}", 90) for name, values in zip(names, shells, strict=True)
        ]
        for part, shells in maps.items()
    }
    return {"names": names, "rows": rows, "bar": svg.colour_bar(scale, colours.DEVIATION)}


def energy(data: Datasets, summary: dict[str, Any], units: Units) -> svg.Chart:
    """The energy in each degree of the shells that have maps."""
    radii = _shell_radii(data, summary)
    shares = harmonics.angular_power(_relative(data, "coefficients", radii))[:, 1:] / (4 * np.pi)
    degrees = 2 * np.arange(1, shares.shape[1] + 1)
    # A fixed range shows a featureless volume as that.
    scale = Axis(
        1e-6, max(1, 2 * float(np.nan_to_num(shares).max(initial=0))), "energy over that of degree 0", log=True
    )
    chart = svg.Chart(Axis.around([4, *degrees], "degree"), scale)
    for radius, share, colour, style in zip(radii, shares, _SHELL_COLOURS, svg.STYLES, strict=False):
        chart.line(degrees, share, colour, units.shell(radius), style)
    return chart
