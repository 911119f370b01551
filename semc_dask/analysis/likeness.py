"""How much two classes resemble each other."""

import numpy as np

from semc_dask.analysis import halves
from semc_dask.model.contrast import features
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics

_SIZES = np.exp(np.linspace(-0.3, 0.3, 61))


def correlation(first: Intensity, second: Intensity, geometry: Geometry) -> float:
    """Of the features of two intensities in one frame. Each shell counts by the square root of its photons."""
    bandlimit, shells = min(first.bandlimit, second.bandlimit), geometry.shells
    a, b = (features(side.at(shells.radius_voxels), bandlimit) for side in (first, second))
    weights, by_shell = harmonics.order_weights(bandlimit), np.sqrt(shells.weights)
    cross, own_a, own_b = (((x * y.conj()).real @ weights).sum(1) @ by_shell for x, y in ((a, b), (a, a), (b, b)))
    return float(cross / np.sqrt(own_a * own_b + 1e-30))


def aligned(moving: Intensity, fixed: Intensity, geometry: Geometry) -> tuple[np.ndarray, float]:
    """The rotation (3, 3) that turns one intensity onto another, and their correlation then."""
    matrix = halves.rotation_onto(moving, fixed, geometry)
    return matrix, correlation(moving.turned(matrix), fixed, geometry)
