"""How well two volumes agree, once one is turned onto the other."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from semc_dask.sphere import harmonics
from semc_dask.sphere.correlation import best_rotation

_BANDLIMIT = 31
_NSIDE = 32


@dataclass(frozen=True, eq=False)
class Agreement:
    """Scores over spheres, with one rotation and one scale for all."""

    correlations: np.ndarray
    """(radius,), about each sphere's own mean, so a featureless volume scores 0."""
    r_factor: float
    rotation: np.ndarray
    """(3, 3): turns the volume onto the reference."""

    @property
    def mean_correlation(self) -> float:
        """The mean over the spheres."""
        return float(self.correlations.mean())


def _on_spheres(cube: np.ndarray, radius_voxels: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Trilinear values (radius, direction) for unit vectors (3, direction)."""
    return map_coordinates(cube, len(cube) // 2 + directions[:, None] * radius_voxels[:, None], order=1)


def _standardised(values: np.ndarray) -> np.ndarray:
    features = values - values.mean(1, keepdims=True)
    return features / np.maximum(features.std(1, keepdims=True), 1e-9 * abs(values).max(1, keepdims=True) + 1e-300)


def compare(volume: np.ndarray, reference: np.ndarray, radius_voxels: np.ndarray) -> Agreement:
    """Score two centred cubes (qx, qy, qz) with the same voxel, on spheres of these radii."""
    import healpy

    directions = np.array(healpy.pix2vec(_NSIDE, np.arange(12 * _NSIDE**2)))
    degree, order = np.meshgrid(harmonics.degrees(_BANDLIMIT), np.arange(_BANDLIMIT), indexing="ij")
    packed = healpy.Alm.getidx(_BANDLIMIT - 1, degree, np.minimum(order, degree))
    moving, known = (_on_spheres(cube.astype(float), radius_voxels, directions) for cube in (volume, reference))
    sides = [
        np.array([healpy.map2alm(sphere, _BANDLIMIT - 1, iter=0)[packed] for sphere in _standardised(maps)])
        * (order <= degree)
        for maps in (moving, known)
    ]
    # A nearly symmetric particle has many peaks, of which only one is right.
    rotation, _ = best_rotation(sides[0], sides[1], n_peaks=16)
    found = _on_spheres(volume.astype(float), radius_voxels, rotation.T @ directions)
    found *= known.sum() / found.sum()
    correlations = (_standardised(found) * _standardised(known)).mean(1)
    return Agreement(correlations, float(abs(found - known).sum() / known.sum()), rotation)
