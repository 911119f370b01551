"""Where the density may be other than zero."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from semc_dask.constants.phasing import FIRST_SUPPORT, WIDEST_SUPPORT
from semc_dask.phasing.options import Mask
from semc_dask.phasing.problem import Grid
from semc_dask.phasing.projections import Patch, along_axes
from semc_dask.phasing.sampling import radii
from semc_dask.sphere import groups
from semc_dask.sphere.rotations import from_vector

_GROWTH_VOXELS = 2


def ball(grid: Grid) -> Patch:
    """The first support, about the origin."""
    width = min(int(FIRST_SUPPORT * grid.diameter) | 1, grid.size)
    return Patch(radii(width) <= width / 2, np.full(3, -(width // 2)))


def from_mask(mask: Mask, grid: Grid, voxel_per_angstrom: float) -> Patch:
    """The voxels of the cell that touch a user's mask."""
    per_voxel = mask.voxel_angstrom * grid.size * grid.step_voxels * voxel_per_angstrom
    inside = mask.inside[ndimage.find_objects(mask.inside.astype(np.int8))[0]]
    overlaps = []
    for n in inside.shape:
        width = min(int(n * per_voxel) + 2, grid.size)
        apart = abs(np.arange(width)[:, None] - (width - 1) / 2 - (np.arange(n) - (n - 1) / 2) * per_voxel)
        overlaps.append((apart < (1 + per_voxel) / 2).astype(np.float32))
    touched = along_axes(tuple(overlaps), inside.astype(np.float32)) > 0
    return Patch(touched, -(np.array(touched.shape) // 2))


@lru_cache(maxsize=256)
def _blur(n_voxels: int, blur_voxels: float) -> np.ndarray:
    """The matrix (new, old) of a Gaussian blur along one axis, onto a few more voxels."""
    apart = np.arange(-_GROWTH_VOXELS, n_voxels + _GROWTH_VOXELS)[:, None] - np.arange(n_voxels)
    # The floor keeps the products clear of the slow denormals.
    return np.exp(np.maximum(-0.5 * np.square(apart / blur_voxels), -15), dtype=np.float32)


def shrink_wrap(density: Patch, blur_voxels: float, threshold: float, grid: Grid) -> Patch:
    """Where the blurred density is above a share of its peak. It can also grow by a few voxels."""
    blurred = along_axes(tuple(_blur(n, blur_voxels) for n in density.values.shape), density.values)
    inside, box = blurred >= threshold * blurred.max(), []
    widest = min(int(WIDEST_SUPPORT * grid.diameter) + 2, grid.size)
    for others in ((1, 2), (0, 2), (0, 1)):
        first, last = np.flatnonzero(inside.any(others))[[0, -1]]
        if last - first >= widest:
            first = np.convolve(blurred.sum(others), np.ones(widest), "valid").argmax()
            last = first + widest - 1
        box.append(slice(first, last + 1))
    return Patch(inside[tuple(box)], density.corner - _GROWTH_VOXELS + [along.start for along in box])


def symmetrised(values: np.ndarray, centre: np.ndarray, group: str, order: int = 1) -> np.ndarray:
    """The mean of a density (x, y, z) over a point group about a `centre` (3,), by splines of this `order`."""
    for fold, frame in groups.axes(group):
        turns = (from_vector(frame[:, 2] * 2 * np.pi * step / fold) for step in range(1, fold))
        copies = (ndimage.affine_transform(values, turn, centre - turn @ centre, order=order) for turn in turns)
        values = (values + sum(copies)) / fold
    return values
