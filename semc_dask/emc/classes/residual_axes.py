"""The main ways in which patterns depart from the one volume that they were all fitted to.

Central slices cross, so the residuals of two patterns correlate along their common line if both depart in the same
way. The leading eigenvectors of that correlation place every pattern along the difference between two particles.
"""

import math
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from semc_dask.constants.classes import GROUPING_STEPS

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Axis(NamedTuple):
    """The way in which some patterns depart most."""

    scores: np.ndarray
    """(pattern,): its place along the axis times its sensitivity, plus noise of one width."""
    sensitivities: np.ndarray
    """(pattern,): high for a bright pattern in a view that shows the difference."""
    over_noise: float
    """Its eigenvalue, over the largest that the same residuals give with random signs."""

    @property
    def places(self) -> np.ndarray:
        """(pattern,), with a mean of 0 and a standard deviation of about 1. An insensitive pattern stays near 0."""
        places = self.scores * self.sensitivities / (self.sensitivities**2 + 0.2)
        return np.clip((places - places.mean()) / (places.std() + 1e-30), -3, 3)


def _find_top(residuals: "csr_array", own: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of the products of rows with each other, less their `own` (row,), and its vector."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    transposed, start = residuals.T, np.random.default_rng(0).normal(size=len(own))
    operator = LinearOperator(
        (len(own),) * 2,
        dtype=float,
        matvec=lambda scores: residuals @ (transposed @ scores.astype(np.float32)) - own * scores,
    )
    values, vectors = eigsh(operator, 1, which="LA", v0=start, tol=tolerance)
    return float(values[0]), vectors[:, 0]


def leading_axis(residuals: "csr_array", responses: "csr_array") -> Axis:
    """From two of `Residuals`."""
    from scipy import sparse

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
    top, scores = _find_top(residuals, own, 1e-2)
    signs = np.random.default_rng(0).integers(2, size=len(cells), dtype=np.int8) * 2 - 1
    by_chance = _find_top(matrix(residuals.data * signs), own, 1e-1)[0]
    sensitivities = responses @ (((transposed @ scores) ** 2 - scores**2 @ squares) / (responses.sum(0) + 1e-9))
    sensitivities = np.sqrt(np.maximum(sensitivities / max(sensitivities.mean(), 1e-30), 0.05))
    scores = scores / sensitivities
    return Axis(scores / (scores.std() + 1e-30), sensitivities, top / max(by_chance, 1e-30))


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
