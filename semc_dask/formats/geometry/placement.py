"""From where the pixels are in the laboratory to where they are in reciprocal space."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, MERGE_ONLY, Detector, real_type
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.detector_file import checked_detector
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import InputOptions

_STEP_PIXELS = 1 << 18
_ROUNDING = 1e-6
_LEAST_GOOD_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Panel:
    """A flat grid of pixels. Vectors are (x, y, z) in pixels, with z counted from the detector's distance."""

    place: tuple[Any, ...]
    """Its index in a frame, which selects a (slow, fast) array."""
    corner: np.ndarray
    """The outer corner of its first pixel."""
    slow: np.ndarray
    fast: np.ndarray

    def centres(self, shape: tuple[int, ...]) -> np.ndarray:
        """(3, slow, fast)."""
        down, across = np.arange(shape[0])[:, None] + 0.5, np.arange(shape[1]) + 0.5
        return self.corner[:, None, None] + self.slow[:, None, None] * down + self.fast[:, None, None] * across


@dataclass(frozen=True, eq=False)
class Placement:
    """A detector, as far as a file describes it. With neither panels nor points it is one rectangle."""

    path: Path
    shape: tuple[int, ...]
    distance_mm: float | None = None
    pixel_size_mm: float | None = None
    wavelength_angstrom: float | None = None
    polarization: str = "none"
    panels: list[Panel] = field(default_factory=list)
    points: np.ndarray | None = None
    """(3, pixel): centres, measured as those of a panel are."""
    steps: tuple[tuple[float, ...], tuple[float, ...]] = ((1, 0, 0), (0, 1, 0))
    """Of a rectangle, along its slow and fast axes."""
    center_pixels: tuple[float, float] | None = None
    """Of a rectangle."""
    distance_pixels: float | None = None
    """For a file that gives angles, and no lengths."""
    adu_per_photon: float | np.ndarray | None = None
    """One value, or (pixel,)."""


def _distance_pixels(placement: Placement, options: InputOptions) -> float:
    if placement.distance_pixels:
        if options.distance_mm or options.pixel_size_mm:
            raise InputError(placement.path, "gives each pixel's q", "Leave out --distance-mm and --pixel-size-mm")
        return placement.distance_pixels
    distance, size = options.distance_mm or placement.distance_mm, options.pixel_size_mm or placement.pixel_size_mm
    if distance and size and len(placement.shape) > 1:
        if not 1 <= distance / size <= 1e8:
            cause = f"puts pixels of {size:.4g} mm at a distance of {distance:.4g} mm"
            raise InputError(placement.path, cause, "Check the units, or give --distance-mm and --pixel-size-mm")
        return distance / size
    needs = [
        (distance, "detector distance", "--distance-mm", "detd"),
        (size, "pixel size", "--pixel-size-mm", "pixsize"),
        (len(placement.shape) > 1, "frame shape", "--frame-shape", "detsize"),
    ]
    _, names, flags, keys = zip(*(need for need in needs if not need[0]), strict=True)
    remedy = f"Give {', '.join(flags)}"
    if not placement.panels:
        remedy += f" (in a config: {', '.join(keys)}), or a Dragonfly detector file or CrystFEL .geom with --detector"
    raise InputError(placement.path, f"has no {', no '.join(names)}", remedy)


def _with_panels(placement: Placement, options: InputOptions, provenance: Provenance) -> Placement:
    """A rectangle as one panel, and a lone panel moved to the centre that the user gives."""
    center, panels = options.center_pixels, placement.panels
    if placement.points is not None or len(panels) > 1:
        if center:
            raise InputError(placement.path, "places several panels itself", "Leave out --center-pixels")
        return placement
    if not panels:
        if len(placement.shape) != 2:
            cause = f"has frames of shape {placement.shape}, and does not say where their panels are"
            remedy = "Give a CrystFEL .geom or Dragonfly detector file with --detector; if the first two axes count "
            raise InputError(placement.path, cause, remedy + "trains and cells, give --frame-shape")
        if not (center := center or placement.center_pixels):
            center = (placement.shape[0] - 1) / 2, (placement.shape[1] - 1) / 2
            provenance.notes.append(f"No beam centre is given, so it is the middle: pixel {center[0]:g} {center[1]:g}")
        panels = [Panel(np.s_[:, :], np.zeros(3), *np.array(placement.steps, float))]
    if center:
        (panel,) = panels
        first = [part.start or 0 for part in panel.place if isinstance(part, slice)]
        corner = -(center[0] - first[0] + 0.5) * panel.slow - (center[1] - first[1] + 0.5) * panel.fast
        panels = [replace(panel, corner=corner)]
    return replace(placement, panels=panels)


def _positions(placement: Placement, distance_pixels: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's centre (pixel, 3), and its solid angle times its distance cubed: 0 if it is on no panel."""
    real = real_type(math.prod(placement.shape))
    points, facing = np.zeros((*placement.shape, 3), real), np.zeros(placement.shape, real)
    for panel in placement.panels:
        view = points[panel.place]
        step = max(_STEP_PIXELS // view.shape[1], 1)
        for row in range(0, len(view), step):
            rows = replace(panel, corner=panel.corner + row * panel.slow)
            view[row : row + step] = np.moveaxis(rows.centres(view[row : row + step].shape), 0, -1)
        corner = panel.corner + np.array([0, 0, distance_pixels])
        facing[panel.place] = abs(np.cross(panel.slow, panel.fast) @ corner)
    points = points.reshape(-1, 3)
    if placement.points is not None:
        placed = np.isfinite(placement.points).all(0)
        np.copyto(points.T, placement.points, where=placed)
        np.copyto(facing.ravel(), points[:, 2] + real(distance_pixels), where=placed)
    points[:, 2] += distance_pixels
    return points, facing.ravel()


def _rim_pixels(
    points: np.ndarray, off_axis: np.ndarray, used: np.ndarray, as_dragonfly: bool, provenance: Provenance
) -> float:
    """How far from the beam pixels help to orient patterns: as far as the detector reaches on two of its sides."""
    if as_dragonfly:
        rim = -points[:2, 0].max()
        if np.count_nonzero(used & (off_axis <= rim)) >= _LEAST_GOOD_SHARE * np.count_nonzero(used):
            return rim
        provenance.notes.append("The beam is far off the middle, so more pixels orient the patterns than in Dragonfly")
    reaches = [(axis.max(where=used, initial=0), -axis.min(where=used, initial=0)) for axis in points[:2]]
    second, first = np.sort(reaches, axis=None)[-2:]
    # A detector that stands to one side of the beam reaches far in one direction only.
    return second if np.count_nonzero(used & (off_axis <= second)) >= _LEAST_GOOD_SHARE * used.sum() else first


def build_detector(
    placement: Placement,
    options: InputOptions,
    levels: np.ndarray,
    provenance: Provenance,
    as_dragonfly: bool = False,
    ewald_radius_voxels: float | None = None,
) -> Detector:
    """The detector with the mask `levels` (pixel,). Near the beam a voxel is one pixel, unless a radius is given."""
    distance = _distance_pixels(placement, options)
    points, correction = _positions(_with_panels(placement, options, provenance), distance)
    if points[:, 2].min() <= 0:
        raise InputError(placement.path, "puts pixels behind the sample", "Check the distance and the panels' offsets")
    off_axis = np.hypot(points[:, 0], points[:, 1])
    mask = np.where((correction == 0) | (off_axis < (options.beamstop_pixels or 0) - _ROUNDING), IGNORED, levels)
    rim = _rim_pixels(points.T, off_axis, mask < IGNORED, as_dragonfly, provenance)
    mask[(mask == GOOD) & (off_axis > rim * (1 + _ROUNDING))] = MERGE_ONLY
    del off_axis

    along_x = {"x": 1, "y": 0, "none": 0.5}[options.polarization or placement.polarization]
    radius = ewald_radius_voxels or distance
    for first in range(0, len(points), _STEP_PIXELS):
        x, y, z = rays = points[span := slice(first, first + _STEP_PIXELS)].T.astype(float, order="C")
        rays /= (length := np.sqrt(x * x + y * y + z * z))
        correction[span] *= (1 - along_x * x**2 - (1 - along_x) * y**2) / (length * length * length)
        z -= 1
        points[span] = radius * rays.T
    return checked_detector(placement.path, points, correction, mask, radius)


def differ(one: Placement, other: Placement) -> bool:
    """Whether two detectors are too far apart for one to stand for both."""
    for name in ("distance_mm", "distance_pixels", "pixel_size_mm", "wavelength_angstrom"):
        if not math.isclose(getattr(one, name) or 0, getattr(other, name) or 0, rel_tol=0.01):
            return True
    gains = (np.median(each.adu_per_photon if each.adu_per_photon is not None else 1) for each in (one, other))
    if not math.isclose(*gains, rel_tol=0.05):
        return True
    first, second = (
        np.concatenate(
            [
                placement.center_pixels or (),
                *(panel.corner[:2] for panel in placement.panels),
                () if placement.points is None else placement.points[:2].ravel(),
            ]
        )
        for placement in (one, other)
    )
    return first.shape != second.shape or not np.allclose(first, second, rtol=0, atol=0.5, equal_nan=True)
