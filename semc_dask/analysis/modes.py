"""Comparing the modes of motion that two halves have found, and measuring each."""

from collections.abc import Sequence

import numpy as np

from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.model.motion import Motion, raise_to_powers
from semc_dask.sphere import harmonics


def flatten_features(intensities: Sequence[Intensity], geometry: Geometry) -> np.ndarray:
    """Rows (intensity, value) whose products compare intensities in one frame, as `likeness.correlation` does.

    All are taken relative to the mean radial profile of them all, so that a change of the profile counts too.
    """
    shells, bandlimit = geometry.shells, min(each.bandlimit for each in intensities)
    rows = np.array([each.resized(bandlimit).at(shells.radius_voxels) for each in intensities])
    profile = np.maximum(harmonics.means(rows).mean(0), 1e-30)
    rows[..., 0, 0] -= profile * harmonics.ROOT_4PI
    weights = (shells.weights**0.25 / profile)[:, None, None] * np.sqrt(harmonics.order_weights(bandlimit))
    return (rows * weights).astype(np.complex64).reshape(len(rows), -1).view(np.float32)


def match_coordinates(
    moving: tuple[Intensity, Motion, np.ndarray], fixed: tuple[Intensity, Motion, np.ndarray], geometry: Geometry
) -> np.ndarray:
    """The coordinates (pattern, mode) of one half's patterns, as the other half would give them.

    Each half is a mean and a motion in one frame, and the coordinates of its patterns. The modes are turned onto each
    other. Then each is stretched so that its patterns spread alike, since both halves are draws from one sample.
    """
    slopes = []
    for mean, motion, _ in moving, fixed:
        ends = [motion.move(mean, way * unit) for way in (1, -1) for unit in np.eye(motion.n_modes)]
        slopes.append(np.subtract(*np.split(flatten_features(ends, geometry), 2)))
    left, _, right = np.linalg.svd(slopes[0] @ slopes[1].T)
    turned, levels = moving[2] @ left @ right, np.linspace(0.02, 0.98, 13)
    shifts = np.quantile(fixed[2], levels, axis=0) - (marks := np.quantile(turned, levels, axis=0))
    return turned + np.array(list(map(np.interp, turned.T, marks.T, shifts.T))).T


def _correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The canonical correlations (correlation,) of two sets of columns (pattern, column); 0 if they say nothing."""
    if len(first) <= 4 * first.shape[1] or not all(np.ptp(each, axis=0).all() for each in (first, second)):
        return np.zeros(1)
    a, b = (np.linalg.qr(each - each.mean(0))[0] for each in (first, second))
    return np.linalg.svd(a.T @ b, compute_uv=False)


def correlate_coordinates(first: np.ndarray, second: np.ndarray) -> float:
    """The least canonical correlation of the coordinates (pattern, mode) that two models give the same patterns.

    It is high only if each mode of one is a mixture of the other's, and it needs no common frame.
    """
    return float(_correlate(first, second).min())


def measure_dependence(coordinates: np.ndarray) -> float:
    """The correlation with which the last of some coordinates (pattern, mode), or its square, follows from the rest."""
    if coordinates.shape[1] == 1:
        return 0.0
    last = raise_to_powers(coordinates[:, -1:])[:, :2]
    return float(_correlate(raise_to_powers(coordinates[:, :-1]), last).max())
