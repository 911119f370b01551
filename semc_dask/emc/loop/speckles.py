"""The speckles of a view that is not oriented, as those of the second particle in a double hit.

The detector is cut into cells of about a speckle each. In every cell that view is as bright as a featureless particle
times an unknown factor, which is integrated out. A cell includes its Friedel mate.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from semc_dask.data.detector import GOOD, Detector, about_centre
from semc_dask.emc.loop.likelihood import MEAN, N_NOTES, Spheres, given, place, read, read_means
from semc_dask.emc.loop.pixel_lists import CORRECTION, COUNT, PIXEL, PixelList, list_by_group
from semc_dask.model.components import CENTRE, SIZE
from semc_dask.runtime.simd import LANES, aligned_room, exp, helper, highest, kernel, load, log, splat, store, total

_LOG_FACTORS = np.resize(np.linspace(-2.5, 2.5, 8), LANES)
_CHANCES = np.exp(-((_LOG_FACTORS + 0.5) ** 2) / 2)
PRIOR = np.array([np.exp(_LOG_FACTORS), np.log(_CHANCES / _CHANCES.sum())], np.float32)
"""(2, lane): the factors, and the logs of their chances. They are log-normal with a mean of 1, and vary about as much
as speckles do. Steps this coarse cannot fit the small errors of a model.
"""
_MOST_BANDS, _MOST_SECTORS = 8, 16
"""Farther out the photons are too few to show single speckles."""


class Cells(NamedTuple):
    """The cells of one beam, for some patterns."""

    of_pixel: np.ndarray
    """(pixel,), int32."""
    shares: np.ndarray
    """(pattern, cell), float32: of the signal of a featureless particle at the pattern's size and centre."""


@lru_cache(maxsize=16)
def _cut(
    detector: Detector, setup: int, centre_voxels: tuple[float, float], fringe_voxels: float
) -> tuple[np.ndarray, PixelList]:
    """The cell of each pixel (pixel,), and the good pixels listed cell by cell."""
    shifted, good = about_centre(detector, centre_voxels), (detector.mask == GOOD) & (detector.setups == setup)
    radii, azimuths = shifted.radius_voxels, shifted.azimuth_rad
    bands = np.clip((radii - radii[good].min(initial=np.inf)) / fringe_voxels, 0, _MOST_BANDS - 1).astype(int)
    n_sectors = np.minimum(4 * (bands + 1), _MOST_SECTORS)
    sectors = (azimuths / np.pi % 1 * n_sectors).astype(int)
    cells = np.unique((bands * (_MOST_SECTORS + 1) + sectors) * good, return_inverse=True)[1]
    return cells.astype(np.int32), list_by_group(detector, good, cells, np.zeros(len(detector)))


@kernel
def _sum_cells(spheres: Spheres, points: PixelList, unknowns: Any, signal: Any) -> None:
    """Write the `signal` (pattern, cell) of a featureless particle, in any unit."""
    notes, span = aligned_room(points.values.shape[1] * N_NOTES), (0, points.n_shared)
    for pattern in range(len(signal)):
        place(spheres, points, span, unknowns[pattern], notes)
        read_means(spheres, span, notes)
        for cell in range(signal.shape[1]):
            own = splat(0.0)
            for at in range(points.band_starts[cell], points.band_starts[cell + 1], LANES):
                own += given(points, CORRECTION, at) * read(notes, MEAN, at)
            signal[pattern, cell] = total(own)


def cut_cells(
    detector: Detector,
    setup: int,
    centre_voxels: tuple[float, float],
    fringe_voxels: float,
    spheres: Spheres,
    unknowns: np.ndarray,
) -> Cells:
    """The cells about a beam's centre, for patterns of one particle with these unknowns (pattern, unknown).

    The sums are over every pixel, since the factors would turn an error in them into a gain for every photon.
    """
    of_pixel, points = _cut(detector, setup, centre_voxels, fringe_voxels)
    are_alike = not (np.ptp(unknowns[:, SIZE]) or np.ptp(unknowns[:, CENTRE], axis=0).any())
    signal = np.zeros((1 if are_alike else len(unknowns), len(points.band_starts) - 1), np.float32)
    _sum_cells(spheres, points, unknowns, signal)
    return Cells(of_pixel, (signal / (signal.sum(1, keepdims=True) + 1e-30)).repeat(len(unknowns) // len(signal), 0))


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
