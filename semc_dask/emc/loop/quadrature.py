"""A few points of the detector, whose weighted sum is a pattern's expected signal in all its pixels.

An intensity has no detail finer than a fringe, so lattices can stand for the pixels. Of their points only so many are
kept as the photons call for: a faint pattern cannot tell its own total to better than several per cent.
"""

from functools import lru_cache

import numpy as np

from semc_dask.data.detector import GOOD, Detector
from semc_dask.model.ball import ball_intensity
from semc_dask.model.geometry import Geometry

_LATTICES = ((0.15, 0.3, 1.0), (0.3, 1.0, 2.0), (0.6, 2.0, 3.5))
"""In fringes: each lattice's step, and how far beyond the beamstop it begins and ends taking over from the finer one.

A lattice sums a function exactly if it has a point for each fringe, and the coarse step leaves a margin for the
survey's error. A hand-over must itself be smooth, and the central speckle is too steep for the coarser lattices.
"""
_TOLERANCE = 0.018
"""The error that thinning may add to the sum, over the Poisson noise of a mean pattern's photons."""
_REACH_DIAMETERS, _RIPPLE_VARIANCE = 2.0, 1e-3
"""It allows for a particle so much longer than surveyed, whose intensity is read with this relative variance."""
_ROUND_WEIGHT = 30.0
"""An error in the weight of a whole ring counts so much more. It does not average out over the turns about the beam, so
it tilts all patterns of one view alike, and warps the volume.
"""
_ZONE_POINTS = 768
"""Points are thinned in zones of at most so many, since that takes time by the cube of their number."""


def _cubic_weights(places: np.ndarray) -> np.ndarray:
    """Lagrange's weights (4, point) of the nodes -1, 0, 1 and 2, at places (point,) between 0 and 1."""
    nodes = range(-1, 3)
    return np.array(
        [np.prod([(places - other) / (node - other) for other in nodes if other != node], 0) for node in nodes]
    )


def _lattice(positions: np.ndarray, corrections: np.ndarray, step_voxels: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (point, 2) and weights (point,) that sum a slow function as pixels at positions (pixel, 2) do."""
    places = positions / step_voxels
    corners, reach = np.floor(places).astype(int), int(abs(places).max()) + 3
    along_x, along_y = (_cubic_weights(part) for part in (places - corners).T)
    nodes = corners.T[:, None] + np.arange(-1, 3)[:, None] + reach
    cells = nodes[0][:, None] * (2 * reach + 1) + nodes[1]
    sums = np.bincount(cells.ravel(), (along_x[:, None] * along_y * corrections).ravel())
    used = np.flatnonzero(sums)
    return (np.stack(np.divmod(used, 2 * reach + 1), axis=1) - reach) * step_voxels, sums[used]


def _on_lattices(
    detector: Detector, good: np.ndarray, fringe_voxels: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weight (pixel,) of each `good` pixel, and lattice points (point, 2) and corrections (point,) for the rest."""
    positions, radii = detector.position_voxels[good], np.linalg.norm(detector.position_voxels, axis=1)
    levels = [level for level in _LATTICES if level[0] * fringe_voxels > 1.3 * detector.pitch_voxels]

    def taken_over(radius_voxels: np.ndarray, level: int) -> np.ndarray:
        """The share that this lattice and the coarser ones have."""
        if level == len(levels):
            return 0 * radius_voxels
        _, first, last = levels[level]
        beyond = (radius_voxels - radii[good].min()) / fringe_voxels
        return np.sin(np.pi / 2 * np.clip((beyond - first) / (last - first), 0, 1)) ** 2

    points, corrections = [np.zeros((0, 2))], [np.zeros(0)]
    for level, (step, _, _) in enumerate(levels):
        nodes, weights = _lattice(positions, detector.correction[good], step * fringe_voxels)
        own = np.linalg.norm(nodes, axis=1)
        shares = taken_over(own, level) - taken_over(own, level + 1)
        points.append(nodes[shares > 0])
        corrections.append((weights * shares)[shares > 0])
    return good * (1 - taken_over(radii, 0)), np.concatenate(points), np.concatenate(corrections)


def thin(positions_fringes: np.ndarray, photons: np.ndarray, tolerance_photons: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of some points (point, 2), and the photons that each of them stands for in place of its own (point,).

    This is Bayesian quadrature. The intensity over its profile is taken to be the speckles of a ball. Each step adds
    the point that says most about the sum, until the sum is known to the tolerance.
    """
    x, y = (np.pi * _REACH_DIAMETERS * positions_fringes).T
    phases = np.linspace(1e-2, np.hypot(np.ptp(x), np.ptp(y)) + 1, 8192)
    speckle = ball_intensity(phases)
    covariance = np.interp(np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2), phases, speckle)
    radii = np.hypot(x, y)
    ring_waves = np.exp(1j * np.outer(radii, np.linspace(0, 2, int(np.ptp(radii)) + 8))).view(float)
    covariance += 2 * _ROUND_WEIGHT / ring_waves.shape[1] * ring_waves @ ring_waves.T
    covariance[np.diag_indices(len(x))] += _RIPPLE_VARIANCE
    with_sum, root, rows = covariance @ photons, np.empty_like(covariance), list[int]()
    left, variances, variance = with_sum.copy(), covariance.diagonal().copy(), photons @ with_sum
    while not rows or (variance > tolerance_photons**2 and len(rows) < len(x)):
        gains, count = left**2 / variances, len(rows)
        rows.append(row := int(gains.argmax()))
        root[count] = (covariance[row] - root[:count, row] @ root[:count]) / np.sqrt(variances[row])
        left -= root[count] * left[row] / np.sqrt(variances[row])
        variances, variance = variances - root[count] ** 2, variance - gains[row]
        variances[row] = np.inf
    rows.sort()
    return np.array(rows), np.linalg.solve(covariance[np.ix_(rows, rows)], with_sum[rows])


@lru_cache(maxsize=8)
def choose_points(geometry: Geometry, setup: int) -> np.ndarray:
    """(point, 4): x and y in voxels, the curvature, and the sum of the corrections that each point stands for."""
    detector, fringe, profile = geometry.detector, geometry.fringe_voxels, geometry.profile
    if not (good := (detector.mask == GOOD) & (detector.setups == setup)).any():
        return np.zeros((0, 4))
    weights, nodes, corrections = _on_lattices(detector, good, fringe)
    pixels = np.column_stack([detector.position_voxels, detector.curvature, detector.correction * weights])
    lattice = np.column_stack([nodes, np.full(len(nodes), np.median(detector.curvature[good])), corrections])
    points, rings = np.concatenate([pixels[weights > 0], lattice]), geometry.rings.radius_voxels
    blur = np.exp(-(((rings[:, None] - rings) * 4 / fringe) ** 2) / 2)
    log_envelope = blur @ np.log(np.maximum(profile, 1e-6 * profile.max() + 1e-30)) / blur.sum(1)
    radii, kept = np.hypot(*points[:, :2].T), []
    envelope = np.exp(np.interp(radii, rings, log_envelope))
    zones = np.array_split(np.argsort(radii, kind="stable"), -(-len(radii) // _ZONE_POINTS))
    tolerance = _TOLERANCE * abs(points[:, 3] @ envelope / len(zones)) ** 0.5
    for zone in zones:
        rows, photons = thin(points[zone, :2] / fringe, points[zone, 3] * envelope[zone], tolerance)
        kept.append(np.column_stack([points[zone[rows], :3], photons / envelope[zone[rows]]]))
    return np.concatenate(kept)
