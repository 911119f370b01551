"""Reading maps on `harmonics.chart` inside kernels, a vector of points at a time."""

from typing import Any

import numpy as np

from semc_dask.runtime.simd import arctan2, floor, gather_pairs, helper, if_less, maximum, minimum, sqrt, to_integers


@helper
def on_chart(r: Any, qx: Any, qy: Any, qz: Any, n_steps: int) -> Any:
    """Vectors, turned by r and folded north: x, y, z, distance from the axis, row, column."""
    z = qx * r[2][0] + qy * r[2][1] + qz * r[2][2]
    sign = if_less(z, 0.0, -1.0, 1.0)
    x = (qx * r[0][0] + qy * r[0][1] + qz * r[0][2]) * sign
    y = (qx * r[1][0] + qy * r[1][1] + qz * r[1][2]) * sign
    z = z * sign
    off_axis, per_rad = sqrt(x * x + y * y), 2 * n_steps / np.pi
    row = minimum(maximum(arctan2(off_axis, z) * per_rad, 0.0), n_steps - 1e-3)
    column = minimum(maximum((arctan2(y, x) + np.pi) * per_rad, 0.0), 4 * n_steps - 1e-3)
    return x, y, z, off_axis, row, column


@helper
def bilinear(maps: Any, map_start: Any, row: Any, column: Any) -> Any:
    """Values of the maps (map, row, column) that start at these flat positions, and their slopes per row and column."""
    down, along = row - floor(row), column - floor(column)
    node = map_start + to_integers(row) * maps.shape[2] + to_integers(column)
    a, b = gather_pairs(maps, node)
    c, d = gather_pairs(maps, node + maps.shape[2])
    upper, lower = a + (b - a) * along, c + (d - c) * along
    return upper + (lower - upper) * down, lower - upper, (b - a) + ((d - c) - (b - a)) * down


@helper
def torque(x: Any, y: Any, z: Any, off_axis: Any, by_polar: Any, by_azimuth: Any) -> Any:
    """The slopes of a map by a small turn about each axis, at unit vectors, from its slopes by the two angles."""
    inverse = 1.0 / maximum(off_axis, 1e-4)
    downward, sideways = by_polar * inverse, by_azimuth * z * inverse * inverse
    return 0.0 - downward * y - sideways * x, downward * x - sideways * y, by_azimuth
