"""The intensity on a cube of voxels."""

from typing import Any

import numpy as np

from semc_dask.model.intensity import Intensity
from semc_dask.runtime.simd import (
    LANES,
    arctan2,
    floor,
    kernel,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    to_integers,
)
from semc_dask.sphere.chart import bilinear
from semc_dask.sphere.harmonics import chart

_BAND = 16


@kernel
def _fill(cube: Any, maps: Any, inner_voxels: float, outer_voxels: float) -> None:
    """Set the voxels between two radii from maps on evenly spaced spheres, and their inverses too."""
    middle, (n_spheres, n_rows, n_columns) = len(cube) // 2, maps.shape
    per_rad, per_voxel = 2 * (n_rows - 1) / np.pi, (n_spheres - 1) / (outer_voxels - inner_voxels)
    heights, line = np.arange(middle + 1 + LANES).astype(np.float32), np.empty(middle + 1 + LANES, np.float32)
    for x in range(-middle, middle + 1):
        for y in range(-middle, middle + 1):
            square = x * x + y * y
            if square > outer_voxels**2:
                continue
            first = int(np.ceil(np.sqrt(max(inner_voxels**2 - square, 0.0))))
            stop = min(int(np.sqrt(outer_voxels**2 - square)), middle) + 1
            column = splat(min((np.arctan2(y, x) + np.pi) * per_rad, n_columns - 1.001))
            for at in range(first, stop, LANES):
                z = load(heights, at)
                row = minimum(maximum(arctan2(splat(np.sqrt(square)), z) * per_rad, 0.0), n_rows - 1.001)
                sphere = minimum(maximum((sqrt(z * z + square) - inner_voxels) * per_voxel, 0.0), n_spheres - 1.001)
                start = to_integers(sphere) * (n_rows * n_columns)
                below = bilinear(maps, start, row, column)[0]
                above = bilinear(maps, start + n_rows * n_columns, row, column)[0]
                store(line, at, maximum(below + (above - below) * (sphere - floor(sphere)), 0.0))
            for at in range(first, stop):
                cube[middle + x, middle + y, middle + at] = cube[middle - x, middle - y, middle - at] = line[at]


def assemble(intensity: Intensity, size: int) -> np.ndarray:
    """Values (qx, qy, qz), float32, with q = 0 at index size // 2.

    They are never negative, and 0 outside the radii that the intensity covers.
    """
    cube = np.zeros((size, size, size), np.float32)
    nodes = intensity.radius_voxels
    # Linear interpolation needs closer spheres and a closer mesh than the model does.
    radii = np.linspace(nodes[0], nodes[-1], 3 * len(nodes))
    mesh = chart(intensity.bandlimit, max(2 * intensity.bandlimit, 48))
    for first in range(0, len(radii) - 1, _BAND):
        band = radii[first : first + _BAND + 1]
        _fill(cube, mesh.synthesise(intensity.at(band)), band[0], band[-1])
    return cube
