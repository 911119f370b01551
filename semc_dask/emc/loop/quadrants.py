"""Newton's step in the positions of a detector's quadrants, from patterns whose poses are known.

To the pixels of one quadrant, its shift is an offset of the beam. So the slopes are those of likelihood.py, summed over
each quadrant apart. Each pattern's own unknowns are eliminated. So is the radial profile of the volume, which would
otherwise have taken up most of a shift of all quadrants outwards, and give it back only slowly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semc_dask.data.detector import GOOD
from semc_dask.data.photons import WHOLE
from semc_dask.emc.loop import pixel_lists
from semc_dask.emc.loop.evidence import Fitter, Posterior, turn
from semc_dask.emc.loop.likelihood import N_NOTES, Spheres, evaluate
from semc_dask.emc.loop.pixel_lists import PixelList, fill
from semc_dask.emc.loop.weighing import Weighed
from semc_dask.emc.sums import Additive
from semc_dask.model.components import CENTRE, DROPLET, FLUENCE, N_UNKNOWNS, SCALE, SIZE, TURN
from semc_dask.runtime.simd import aligned_room, kernel

_N_RINGS = 8
_RADIUS_ERROR, _LEVEL_ERROR = 0.05, 0.2
"""The widths of the priors by which a ring of the volume may be too large, and too bright."""
_MOST_MISSING = 0.03
"""A pixel without a value counts as dark here, so patterns that lack more are passed over."""


@dataclass(frozen=True, eq=False)
class QuadrantSums(Additive):
    """The parameters are x and y of each quadrant, and then the log of the size and of the level of each ring."""

    curvature: np.ndarray
    """(parameter, parameter)."""
    slopes: np.ndarray
    """(parameter,)."""
    n_patterns: int


@kernel
def _sum_bands(
    spheres: Spheres, points: PixelList, entries: Any, missing: Any, rotations: Any, unknowns: Any, slopes: Any
) -> None:
    """Write `slopes` (pattern, band, unknown + 1, unknown) as `evaluate` does."""
    notes = aligned_room(points.values.shape[1] * N_NOTES)
    for pattern in range(len(slopes)):
        fill(points, entries, missing, pattern)
        for band in range(slopes.shape[1]):
            span = points.band_starts[band], points.band_starts[band + 1]
            evaluate(spheres, points, span, rotations[pattern], unknowns[pattern], notes, slopes[pattern, band])


def _sum_patterns(fitter: Fitter, found: Posterior, rows: np.ndarray, quadrant_of: np.ndarray) -> QuadrantSums:
    detector, background, n_quadrants = fitter.geometry.detector, fitter.beam.background, int(quadrant_of.max()) + 1
    good, (inner, outer) = detector.mask == GOOD, np.sqrt(detector.range_voxels())
    rings = np.clip((np.sqrt(detector.radius_voxels) - inner) / (outer - inner + 1e-9) * _N_RINGS, 0, _N_RINGS - 1)
    band_of, missing = quadrant_of.astype(np.int16) * _N_RINGS + rings.astype(np.int16), fitter.missing.take(rows)
    points = pixel_lists.list_by_group(detector, good, band_of, background, int(np.diff(missing.starts).max(initial=0)))
    (centres, unknowns), n_bands = (each[rows] for each in found.best[:2]), int(band_of.max()) + 1
    sums = np.zeros((len(rows), n_bands, N_UNKNOWNS + 1, N_UNKNOWNS))
    entries = fitter.photons.take(rows).arrays, missing.arrays
    _sum_bands(found.spheres, points, *entries, turn(centres, unknowns[:, TURN]), unknowns, sums)
    sums[..., -1, SCALE] -= np.outer(np.exp(unknowns[:, SCALE]), np.bincount(band_of, background * good))

    bands, effect = np.arange(n_bands), np.zeros((n_bands, N_UNKNOWNS, 2 * (n_quadrants + _N_RINGS)))
    for axis in range(2):
        effect[bands, CENTRE.start + axis, 2 * (bands // _N_RINGS) + axis] = -1
    # A droplet is a ball whatever the volume is, so its rings have no errors.
    for column, unknown in enumerate((SIZE, FLUENCE)):
        effect[bands, unknown, 2 * (n_quadrants + bands % _N_RINGS) + column] = found.spheres.size_power > 0
    precisions, away = found.priors.precisions.copy(), unknowns - found.priors.means[rows]
    precisions[TURN], away[:, TURN] = 1, 0
    whole, total = sums.sum(1), sums.sum(0)
    cross = np.einsum("kbij,bjp->kip", sums[:, :, :-1], effect, optimize=True)
    response = np.linalg.solve(whole[:, :-1] + np.diag(precisions), cross)
    curvature = np.einsum("bip,bij,bjq->pq", effect, total[:, :-1], effect, optimize=True)
    slopes = np.einsum("bi,bip->p", total[:, -1], effect)
    return QuadrantSums(
        curvature - np.einsum("kip,kiq->pq", cross, response, optimize=True),
        slopes - np.einsum("ki,kip->p", whole[:, -1] - precisions * away, response),
        len(rows),
    )


def sum_quadrants(fitter: Fitter, weighed: Weighed, quadrant_of: np.ndarray) -> list[QuadrantSums]:
    """Of the patterns of each particle, and of the droplets. `quadrant_of` is (pixel,)."""
    good, joint = fitter.geometry.detector.mask == GOOD, weighed.log_joint
    is_whole = fitter.missing.totals(good) <= _MOST_MISSING * WHOLE * good.sum()
    return [
        _sum_patterns(fitter, found, rows, quadrant_of)
        for component, found in weighed.posteriors.items()
        if component >= 0 or component == DROPLET
        if len(rows := np.flatnonzero(is_whole & (joint.argmax(1) == component % joint.shape[1])))
    ]


def solve_shifts(
    parts: Sequence[QuadrantSums], fringe_voxels: float, is_volume_known: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The step (quadrant, 2) in voxels along qx and qy, and its standard error, from some sums.

    A known volume keeps the radii of its rings.
    """
    sums = sum(parts[1:], parts[0])
    count = len(sums.slopes) - 2 * _N_RINGS
    widths = np.r_[[fringe_voxels] * count, [1e-5 if is_volume_known else _RADIUS_ERROR, _LEVEL_ERROR] * _N_RINGS]
    covariance = np.linalg.inv(sums.curvature * np.outer(widths, widths) + np.eye(len(widths)))
    steps, errors = widths * (covariance @ (widths * sums.slopes)), widths * np.sqrt(abs(covariance.diagonal()))
    return steps[:count].reshape(-1, 2), errors[:count].reshape(-1, 2)
