"""The speckles of a view that is not oriented, as those of the second particle in a double hit.

The detector is cut into cells of about a speckle each. In every cell that view is as bright as a featureless particle
times an unknown factor, which is integrated out. A cell includes its Friedel mate.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from semc_dask.data.detector import GOOD, Detector, about_centre
from semc_dask.emc.loop.likelihood import N_NOTES, Spheres
from semc_dask.emc.loop.pixel_lists import COUNT, PIXEL, PixelList
from semc_dask.runtime.simd import LANES, exp, helper, highest, load, log, store, total

_LOG_FACTORS = np.resize(np.linspace(-2.5, 2.5, 8), LANES)
_CHANCES = np.exp(-((_LOG_FACTORS + 0.5) ** 2) / 2)
PRIOR = np.array([np.exp(_LOG_FACTORS), np.log(_CHANCES / _CHANCES.sum())], np.float32)
"""(2, lane): the factors, and the logs of their chances. They are log-normal with a mean of 1, and vary about as much
as speckles do. Steps this coarse cannot fit the small errors of a model.
"""
_MOST_BANDS, _MOST_SECTORS = 8, 16
"""Farther out the photons are too few to show single speckles."""
_RINGS_PER_FRINGE = 8


class Cells(NamedTuple):
    """The cells of one beam, for some patterns."""

    of_pixel: np.ndarray
    """(pixel,), int32."""
    shares: np.ndarray
    """(pattern, cell), float32: of the signal of a featureless particle at the pattern's size."""


@lru_cache(maxsize=16)
def _cut(
    detector: Detector, setup: int, centre_voxels: tuple[float, float], fringe_voxels: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each pixel (pixel,), and the corrections that each thin ring has in each cell (ring, cell)."""
    shifted, good = about_centre(detector, centre_voxels), (detector.mask == GOOD) & (detector.setups == setup)
    radii, azimuths = shifted.radius_voxels, shifted.azimuth_rad
    bands = np.clip((radii - radii[good].min(initial=np.inf)) / fringe_voxels, 0, _MOST_BANDS - 1).astype(int)
    n_sectors = np.minimum(4 * (bands + 1), _MOST_SECTORS)
    sectors = (azimuths / np.pi % 1 * n_sectors).astype(int)
    cells = np.unique((bands * (_MOST_SECTORS + 1) + sectors) * good, return_inverse=True)[1]
    rings = np.rint(radii[good] / fringe_voxels * _RINGS_PER_FRINGE).astype(int)
    corrections = np.zeros((rings.max(initial=0) + 1, cells.max() + 1), np.float32)
    np.add.at(corrections, (rings, cells[good]), detector.correction[good])
    return cells.astype(np.int32), corrections


def cut_cells(
    detector: Detector,
    setup: int,
    centre_voxels: tuple[float, float],
    fringe_voxels: float,
    spheres: Spheres,
    log_sizes: np.ndarray,
) -> Cells:
    """The cells about a beam's centre, for patterns of one particle at these sizes (pattern,)."""
    of_pixel, corrections = _cut(detector, setup, centre_voxels, fringe_voxels)
    steps, step_of = np.unique(np.rint(log_sizes * 200), return_inverse=True)
    radii = np.outer(np.exp(steps / 200), np.arange(len(corrections)) * fringe_voxels / _RINGS_PER_FRINGE)
    places = (radii - spheres.first_voxels) * spheres.per_voxel
    signal = np.interp(places, range(len(spheres.means)), spheres.means) @ corrections
    return Cells(of_pixel, (signal / (signal.sum(1, keepdims=True) + 1e-30)).astype(np.float32)[step_of])


@helper
def integrate(
    cells: Cells, pattern: int, points: PixelList, end: int, notes: Any, note: int, photons: float, sums: Any
) -> float:
    """What one pattern gains in nats if a featureless view of so many `photons` has speckles.

    The `note` of each point is the share of its expected photons that this view gives. `sums` is room for a vector
    for each cell.
    """
    excess, nats = load(PRIOR, 0) - 1.0, 0.0
    for cell in range(cells.shares.shape[1]):
        store(sums, cell * LANES, load(PRIOR, LANES) - excess * (cells.shares[pattern, cell] * photons))
    for at in range(points.n_lattice, end):
        count = points.values[COUNT, np.uint64(at)]
        if count > 0:
            share = notes[np.uint64(at // LANES * LANES * N_NOTES + note * LANES + at % LANES)]
            first = cells.of_pixel[np.uint64(int(points.values[PIXEL, np.uint64(at)]))] * LANES
            store(sums, first, load(sums, first) + log(excess * share + 1.0) * count)
    for cell in range(cells.shares.shape[1]):
        own = load(sums, cell * LANES)
        nats += highest(own) + np.log(total(exp(own - highest(own))))
    return nats
