"""The main ways in which patterns depart from the one volume that they were all fitted to.

Central slices cross, so the residuals of two patterns correlate along their common line if both depart in the same
way. The leading eigenvectors of that correlation place every pattern along the difference between two particles.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from semc_dask.constants.classes import CELLS_PER_FRINGE, GROUPING_STEPS, MODEL_ERROR, RESIDUAL_FRINGES
from semc_dask.data.detector import GOOD, Detector
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.model import forward
from semc_dask.model.cube import assemble
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.runtime.simd import helper, kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SLAB_PIXELS = 200_000
_SMALLER = 0.998


def _dense(photons: Photons, n_pixels: int) -> np.ndarray:
    from scipy import sparse

    return sparse.csr_array((photons.counts, photons.pixels, photons.starts), (len(photons), n_pixels)).toarray()


@helper
def _trilinear(cube: Any, x: float, y: float, z: float) -> float:
    i, j, k, value = int(x), int(y), int(z), 0.0
    for di in range(2):
        for dj in range(2):
            line = cube[i + di, j + dj, k] * (1 + k - z) + cube[i + di, j + dj, k + 1] * (z - k)
            value += line * (x - i if di else 1 + i - x) * (y - j if dj else 1 + j - y)
    return value


@kernel
def _sum_by_cell(
    cube: Any, points: Any, per_voxel: float, n_across: int, counts: Any, seen: Any, columns: Any, scales: Any
) -> Any:
    """Each pattern's cells, where its entries start, and their sums (entry, 5).

    Those are of the counts, the model, a featureless particle, the background, and the model's change with size.
    `columns` (3, pixel) are the correction, the featureless signal and the background.
    `seen` (pattern, pixel) is the share of each pixel that was measured.
    """
    n_patterns, n_pixels = seen.shape
    starts, cells = np.zeros(n_patterns + 1, np.int64), np.empty(n_patterns * n_pixels, np.int32)
    sums, entry_of = np.zeros((len(cells), 5), np.float32), np.full(n_across**3 // 2 + 1, -1, np.int64)
    middle, end = len(cube) // 2, 0
    for pattern in range(n_patterns):
        for pixel in range(n_pixels):
            x, y, z = points[pattern, pixel, 0], points[pattern, pixel, 1], points[pattern, pixel, 2]
            if seen[pattern, pixel] == 0 or not max(abs(x), abs(y), abs(z)) < middle:
                continue
            model = _trilinear(cube, x + middle, y + middle, z + middle)
            if model <= 0:
                continue
            # A point and its Friedel mate share a cell.
            cell = abs((round(x * per_voxel) * n_across + round(y * per_voxel)) * n_across + round(z * per_voxel))
            if entry_of[cell] < starts[pattern]:
                entry_of[cell], cells[end], end = end, cell, end + 1
            entry, share = entry_of[cell], seen[pattern, pixel]
            sums[entry, 0] += counts[pattern, pixel]
            sums[entry, 1] += share * columns[0, pixel] * model
            sums[entry, 2] += share * columns[1, pixel]
            sums[entry, 3] += share * columns[2, pixel] * scales[pattern]
            smaller = _trilinear(cube, _SMALLER * x + middle, _SMALLER * y + middle, _SMALLER * z + middle)
            sums[entry, 4] += share * columns[0, pixel] * (smaller - model)
        starts[pattern + 1] = end
    return cells[:end].copy(), starts, sums[:end].copy()


def _without(values: np.ndarray, nuisances: list[np.ndarray], row: np.ndarray) -> np.ndarray:
    """What is left of values (entry,) once the best sum of `nuisances` is taken from each row."""
    while nuisances:
        axis, *others = nuisances
        dual = axis / (np.bincount(row, axis**2) + 1e-30)[row]
        values, *nuisances = (each - axis * np.bincount(row, each * dual)[row] for each in (values, *others))
    return values


def residuals(
    intensity: Intensity, geometry: Geometry, photons: Photons, fits: PatternTable
) -> tuple["csr_array", "csr_array"]:
    """Two matrices (pattern, cell) with the same entries, on coarse cells of the model's frame.

    The first has the counts less their expectation, over their noise. The second has what a change in the intensity
    by its sphere's mean would add to that.
    """
    from scipy import sparse

    whole, shells = geometry.detector, geometry.shells
    inner, outer = whole.range_voxels()
    reach = min(outer, inner + RESIDUAL_FRINGES * geometry.fringe_voxels)
    near = np.flatnonzero((whole.mask == GOOD) & (whole.radius_voxels <= reach))
    detector = Detector(whole.q_voxels[near], whole.correction[near], whole.mask[near])
    columns = np.array([detector.correction, shells.weight[near], shells.of_background.weight[near]], float)
    cube, per_voxel = assemble(intensity, 2 * int(1.2 * reach) + 3), CELLS_PER_FRINGE / geometry.fringe_voxels
    n_across, step, parts = 2 * int(len(cube) // 2 * per_voxel) + 3, _SLAB_PIXELS // len(whole) + 1, []
    for first in range(0, len(photons), step):
        part, shots = photons.view(first, first + step), fits.take(slice(first, first + step))
        seen = 1.0 * (whole.setups[near] == part.table.setup[:, None])
        if part.missing is not None:
            seen *= np.maximum(1 - _dense(part.missing, len(whole))[:, near] / WHOLE, 0)
        points, counts = forward.scattering_vectors(detector, shots), _dense(part, len(whole)).take(near, 1)
        cells, starts, sums = _sum_by_cell(
            cube, points, per_voxel, n_across, counts, seen, columns, shots.background_scale
        )
        (counts, signal, flat, background, by_size), row = sums.T, np.repeat(np.arange(len(part)), np.diff(starts))
        above = np.maximum(np.bincount(row, counts - background, len(part)), 1)
        signal, flat = (each * (above / (np.bincount(row, each, len(part)) + 1e-30))[row] for each in (signal, flat))
        noise = np.sqrt(signal + background + MODEL_ERROR * flat + (MODEL_ERROR * flat) ** 2 + 1e-9)
        left = _without(
            (counts - signal - background) / noise, [each / noise for each in (signal, background, by_size)], row
        )
        shape = len(part), n_across**3 // 2 + 1
        parts.append(
            [sparse.csr_array((each.astype(np.float32), cells, starts), shape) for each in (left, flat / noise)]
        )
    return stacked(parts)


def stacked(parts: Sequence[Sequence["csr_array"]]) -> tuple["csr_array", "csr_array"]:
    """The `residuals` of several sets of patterns, one set after another."""
    from scipy import sparse

    residuals, responses = (sparse.vstack(each, "csr") for each in zip(*parts, strict=True))
    return residuals, responses


def leading_axis(residuals: "csr_array", responses: "csr_array") -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's score (pattern,) on the leading axis, and its sensitivity (pattern,), from the `residuals`.

    A score is the pattern's place along the axis times its sensitivity, plus noise of one width. The sensitivity is
    high for a bright pattern in a view that shows the difference.
    """
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, eigsh

    cells, lengths, n_cells = residuals.indices, np.diff(residuals.indptr), residuals.shape[1]

    def matrix(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values.astype(np.float32), cells, residuals.indptr), residuals.shape)

    # Neither a pattern that fits badly nor the cells near the origin, which all patterns share, may take the axis.
    by_pattern = np.repeat(np.maximum(matrix(residuals.data**2).sum(1) / np.maximum(lengths, 1), 1) ** -0.5, lengths)
    values, slopes = residuals.data * by_pattern, responses.data * by_pattern
    common = np.bincount(cells, values * slopes, n_cells) / (np.bincount(cells, slopes**2, n_cells) + 1e-9)
    values = values - slopes * common[cells]
    by_cell = ((np.bincount(cells, values**2, n_cells) + 1e-9) ** -0.25)[cells]
    residuals, responses, squares = matrix(values * by_cell), matrix(slopes * by_cell), matrix((values * by_cell) ** 2)
    own, transposed = squares.sum(1), residuals.T
    # A pattern's agreement with itself says nothing.
    operator = LinearOperator(
        (len(own),) * 2,
        dtype=float,
        matvec=lambda scores: residuals @ (transposed @ scores.astype(np.float32)) - own * scores,
    )
    scores = eigsh(operator, 1, which="LA", v0=np.random.default_rng(0).normal(size=len(own)), tol=1e-2)[1][:, 0]
    sensitivities = responses @ (((transposed @ scores) ** 2 - scores**2 @ squares) / (responses.sum(0) + 1e-9))
    sensitivities = np.sqrt(np.maximum(sensitivities / max(sensitivities.mean(), 1e-30), 0.05))
    scores = scores / sensitivities
    return scores / (scores.std() + 1e-30), sensitivities


def two_groups(scores: np.ndarray, sensitivities: np.ndarray) -> tuple[float, np.ndarray]:
    """Whether patterns lie at two places along an axis, and not all along it.

    Returns the log-likelihood by which two places beat any one-peaked spread, and which patterns are at the second.
    """
    best, labels = -np.inf, scores > 0
    for quantile in (0.1, 0.5, 0.9):
        second = 1.0 * (scores / sensitivities > np.quantile(scores / sensitivities, quantile))
        for _ in range(GROUPING_STEPS):
            weights = np.array([1 - second, second]) + 1e-12
            apart = scores - np.outer(weights @ (scores * sensitivities) / (weights @ sensitivities**2), sensitivities)
            variance = (weights * apart**2).sum() / len(scores) + 1e-12
            logs = np.log(weights.mean(1))[:, None] - (apart**2 / variance + np.log(2 * np.pi * variance)) / 2
            totals = np.logaddexp(*logs)
            second = np.exp(logs[1] - totals)
        if totals.sum() > best:
            best, labels = totals.sum(), second > 0.5
    return float(best - _one_peak(scores, sensitivities)), labels


def _one_peak(scores: np.ndarray, sensitivities: np.ndarray) -> float:
    """The log-likelihood of the best of Student's distributions, whose width may grow with the sensitivity."""
    best = -np.inf
    for freedom, power in product((3, 8, 100), (0, 0.5, 1)):
        widths, weights = sensitivities**power, np.ones(len(scores))
        for _ in range(8):
            share = weights / widths**2
            apart = (scores - sensitivities * (share @ (scores * sensitivities)) / (share @ sensitivities**2)) / widths
            variance = np.mean(weights * apart**2) + 1e-12
            weights = (freedom + 1) / (freedom + apart**2 / variance)
        constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - np.log(np.pi * freedom * variance) / 2
        logs = constant - np.log(widths) - (freedom + 1) / 2 * np.log1p(apart**2 / variance / freedom)
        best = max(best, logs.sum())
    return float(best)
