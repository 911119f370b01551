"""How well two volumes agree, once one is turned onto the other."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from semc_dask.errors import InputError
from semc_dask.sphere import maps
from semc_dask.sphere.correlation import best_rotation

R_FACTOR_THRESHOLD = 0.2
"""Where papers read a resolution off the cumulative R-factor."""
_BANDLIMIT = 31
_NSIDE = 32
_LEAST_FILLED = 0.75


@dataclass(frozen=True, eq=False)
class Agreement:
    """Scores over spheres, with one rotation and one scale for all."""

    correlations: np.ndarray
    """(radius,), about each sphere's own mean, so a featureless volume scores 0."""
    r_factor: float
    """The sum of |volume - reference| over that of either, with equally many points on each sphere."""
    featureless_r_factor: float
    """That of the reference's own radial average."""
    rotation: np.ndarray
    """(3, 3): turns the volume onto the reference."""
    amplitude_r_factors: np.ndarray
    """(radius,): see `accumulate_r_factor`."""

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


def _r_factor(found: np.ndarray, known: np.ndarray) -> float:
    """Of values (sphere, point) that have the same total."""
    return float(abs(found - known).sum() / known.sum())


def accumulate_r_factor(first: np.ndarray, second: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The R-factor (radius,) of amplitudes (radius, point) over the ball out to each of evenly spaced radii.

    It is the sum of |a / sum(a) - b / sum(b)| over that ball's voxels, of which a sphere has its radius squared.
    """
    sides = [(side * np.square(radii)[:, None]).astype(np.float32) for side in (first, second)]
    a, b = (np.maximum(side.sum(1, dtype=float).cumsum(), 1e-30).tolist() for side in sides)
    return np.array(
        [abs(sides[0][: at + 1] / a[at] - sides[1][: at + 1] / b[at]).sum() for at in range(len(radii))], float
    )


def measured_radii(cube: np.ndarray) -> np.ndarray:
    """The whole radii at which a centred cube is positive nearly all round, and a voxel in and out too."""
    radii = np.arange((len(cube) - 1) // 2 + 1.0)
    points = len(cube) // 2 + maps.nodes(8)[:, None] * radii[:, None]
    filled = (map_coordinates(cube, points, order=0) > 0).mean(1) > _LEAST_FILLED
    return radii[1:-1][filled[:-2] & filled[1:-1] & filled[2:]]


def compare(volume: np.ndarray, reference: np.ndarray, radius_voxels: np.ndarray, zoom: float = 1.0) -> Agreement:
    """Score two centred cubes (qx, qy, qz) on spheres of the reference, whose voxel is `zoom` of the volume's."""
    volume, directions = np.asarray(volume, float), maps.nodes(_NSIDE)
    moving = _on_spheres(volume, zoom * radius_voxels, directions)
    known = _on_spheres(np.asarray(reference, float), radius_voxels, directions)
    sides = [
        np.array([maps.from_map(sphere, _BANDLIMIT, n_refinements=0) for sphere in _standardised(spheres)])
        for spheres in (moving, known)
    ]
    # A nearly symmetric particle has many peaks, of which only one is right.
    rotation, _ = best_rotation(sides[0], sides[1], n_peaks=16)
    found = _on_spheres(volume, zoom * radius_voxels, rotation.T @ directions)
    if not min(found.sum(), known.sum()) > 0:
        span = f"radii {radius_voxels[0]:g} to {radius_voxels[-1]:g}"
        raise InputError(span, "one of the volumes is empty there", "Compare them where both were measured")
    found *= known.sum() / found.sum()
    correlations = (_standardised(found) * _standardised(known)).mean(1)
    cumulative = accumulate_r_factor(
        np.sqrt(found.clip(0) / known.max()), np.sqrt(known.clip(0) / known.max()), radius_voxels
    )
    featureless = _r_factor(known.mean(1, keepdims=True), known)
    return Agreement(correlations, _r_factor(found, known), featureless, rotation, cumulative)
