"""From the consensus of the whole and of the halves to maps in real space, and the curves that judge them."""

from dataclasses import dataclass

import numpy as np

from semc_dask.constants.phasing import (
    MAP_DIAMETERS,
    MAP_TAPER,
    MAP_ZOOM,
    OUTLINE_LEVEL,
    SYMMETRIC_DENSITY,
    WIDEST_SUPPORT,
)
from semc_dask.phasing.alignment import alignment, correlation, fsc, shifted
from semc_dask.phasing.problem import Amplitudes, Grid
from semc_dask.phasing.projections import Patch, along_axes, waves_at
from semc_dask.phasing.support import symmetrised
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.sphere.maps import nodes


@dataclass(frozen=True, eq=False)
class Placing:
    """What gives a similar map the origin, the hand and the scale of this one."""

    factors: np.ndarray
    """(qx, qy, qz), of the whole."""
    unit: float
    """The density that is written as 1."""


@dataclass(frozen=True, eq=False)
class Maps:
    """Densities with their centre of mass in the middle voxel and a peak of 1, unless they were laid onto another."""

    densities: tuple[np.ndarray, ...]
    """Each (x, y, z): the whole, and then the halves if there are any."""
    width: float
    """The greatest of the whole, in voxels of the map."""
    fsc: np.ndarray | None
    """(shell,), of the halves."""
    fsc_with_whole: np.ndarray | None
    """(shell,), of their sum with the whole."""
    symmetry_correlation: float | None
    """Of the whole with its symmetrised self, if a group was given."""
    placing: Placing


def _places(grid: Grid) -> np.ndarray:
    """Of a map's voxels along one axis, in voxels of the cell."""
    reach = int(MAP_ZOOM * min(MAP_DIAMETERS * grid.diameter + 2, grid.size - 1) / 2)
    return np.arange(-reach, reach + 1) / MAP_ZOOM


def _in_real_space(factors: np.ndarray, places: np.ndarray) -> np.ndarray:
    return along_axes((waves_at(places, len(factors)),) * 3, factors).real / len(factors) ** 3


def centred(factors: np.ndarray) -> np.ndarray:
    """Structure factors (qx, qy, qz) about the centre of mass of their density."""
    size = len(factors)
    # The lowest frequencies find the particle in the periodic cell, and its moments then place it exactly.
    lowest = factors[tuple(size // 2 + np.eye(3, dtype=int))]
    factors = shifted(factors, -np.angle(lowest) * size / (2 * np.pi))
    places = np.arange(size) - size // 2
    density = _in_real_space(factors, places)
    heavy = np.where(density > 0.02 * density.max(), density, 0)
    moments = np.array([heavy.sum(others) @ places for others in ((1, 2), (0, 2), (0, 1))])
    return shifted(factors, moments / max(heavy.sum(), 1e-30))


def cut_out(factors: np.ndarray, grid: Grid) -> Patch:
    """The density of structure factors (qx, qy, qz), in a box that holds the particle."""
    reach = min(int(WIDEST_SUPPORT * grid.diameter + 2), grid.size - 1) // 2
    density = _in_real_space(centred(factors), np.arange(-reach, reach + 1))
    return Patch(density.astype(np.float32), np.full(3, -reach))


def _width(density: np.ndarray) -> float:
    points = np.argwhere(density >= OUTLINE_LEVEL * density.max())
    points = points[:: 1 + len(points) // 100_000].astype(np.float32)
    return float(max(np.ptp(points @ direction) for direction in nodes(4).T[:96].astype(np.float32)))


def _symmetric(factors: np.ndarray, group: str, grid: Grid) -> np.ndarray:
    """Averaged over a group about the origin. Splines are accurate on the map's finer voxels."""
    places = _places(grid)
    density = symmetrised(_in_real_space(factors, places), np.full(3, len(places) // 2), group, order=3)
    lower = MAP_ZOOM * grid.size // 2 - grid.size // 2
    fine = Patch(density, np.full(3, -(len(places) // 2))).transform(MAP_ZOOM * grid.size)
    return fine[(slice(lower, lower + grid.size),) * 3] / MAP_ZOOM**3


@one_blas_thread
def make_maps(
    amplitudes: Amplitudes, found: list[np.ndarray], symmetry: str | None, onto: Placing | None = None
) -> Maps:
    """`found` holds the structure factors (qx, qy, qz) of the whole, and then of both halves or neither."""
    grid, weights, likeness = amplitudes.grid, amplitudes.weights, None
    whole, *halves = map(centred, found)
    if symmetry:
        symmetric = _symmetric(whole, symmetry, grid)
        if (likeness := correlation(whole, symmetric, weights)) > SYMMETRIC_DENSITY:
            whole, halves = symmetric, [_symmetric(half, symmetry, grid) for half in halves]
    if onto:
        # Unlike the centre of mass, the best overlap keeps still what does not move.
        whole = alignment(whole, onto.factors, weights)(whole)

    fading = np.interp(grid.radius_voxels / grid.outer_voxels, MAP_TAPER, (np.pi / 2, 0))
    taper = np.square(np.sin(fading), dtype=np.float32)
    between = with_whole = None
    if halves:
        # The halves meet only each other, and move onto the whole as one, so that it adds nothing to their FSC.
        first, second = halves[0], alignment(halves[1], halves[0], weights)(halves[1])
        onto_whole = alignment(first + second, whole, weights)
        halves = [onto_whole(first), onto_whole(second)]
        between, with_whole = fsc(first, second), fsc(halves[0] + halves[1], whole)
        # Rosenthal and Henderson's weight: the correlation of the whole with a perfect map.
        trust = np.where(grid.shell_voxels < grid.inner_voxels, 1, np.clip(between, 0.02, 1))
        whole = whole * np.interp(grid.radius_voxels, grid.shell_voxels, np.sqrt(2 * trust / (1 + trust))).astype("f4")
    densities = [_in_real_space(each * taper, _places(grid)) for each in (whole, *halves)]
    unit = onto.unit if onto else max(densities[0].max(), 1e-30)
    return Maps(
        tuple((each / unit).astype(np.float32) for each in densities),
        _width(densities[0]),
        between,
        with_whole,
        likeness,
        Placing(whole, unit),
    )
