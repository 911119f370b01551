"""Bringing solutions to one place and one hand, and averaging them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from semc_dask.constants.phasing import STUCK_MISFIT
from semc_dask.phasing.problem import Amplitudes
from semc_dask.phasing.projections import along_axes, waves_at
from semc_dask.phasing.sampling import shell_sums
from semc_dask.phasing.search import Solution
from semc_dask.runtime.threads import one_blas_thread

_SHIFT_SPANS_VOXELS = (0.6, 0.15, 0.04)


def shifted(factors: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Structure factors (qx, qy, qz) about another origin (3,), in voxels of the cell."""
    x, y, z = waves_at(origin, len(factors))
    return factors * (x[:, None, None] * y[:, None]) * z


def best_shift(products: np.ndarray) -> tuple[float, np.ndarray]:
    """The height and the place (3,) of the peak in the transform of a centred cube that has Friedel's symmetry."""
    size = len(products)
    overlaps = fft.irfftn(fft.ifftshift(products)[..., : size // 2 + 1], products.shape)
    place = np.array(np.unravel_index(overlaps.argmax(), overlaps.shape), float)
    for span in _SHIFT_SPANS_VOXELS:
        offsets = np.linspace(-span, span, 9)
        overlaps = along_axes(tuple(waves_at(along + offsets, size) for along in place), products).real
        place += offsets[list(np.unravel_index(overlaps.argmax(), overlaps.shape))]
    return float(overlaps.max()), place


def alignment(moving: np.ndarray, fixed: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The shift and the change of hand that bring structure factors (qx, qy, qz) closest to others."""
    target = fixed.conj() * weights
    (height, place), (inverted_height, inverted_place) = best_shift(moving * target), best_shift(moving.conj() * target)
    if inverted_height > height:
        return lambda factors: shifted(factors.conj(), inverted_place)
    return lambda factors: shifted(factors, place)


def correlation(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Of two sets of structure factors (qx, qy, qz)."""
    cross, own, other = (np.vdot(a * weights, b).real for a, b in ((first, second), (first, first), (second, second)))
    return float(cross / max(np.sqrt(own) * np.sqrt(other), 1e-30))


def fsc(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Fourier shell correlation (shell,) of the same."""
    cross, own, other = (
        shell_sums((a * b.conj()).real) for a, b in ((first, second), (first, first), (second, second))
    )
    return cross / np.maximum(np.sqrt(own * other), 1e-300)


@dataclass(frozen=True, eq=False)
class Consensus:
    """What the starts on one intensity have in common."""

    factors: np.ndarray
    """(qx, qy, qz): the mean of the better half, but for any that are stuck."""
    prtf: np.ndarray
    """(shell,): the length of the mean phase vector of all starts, less what so few would have by chance."""
    agreement: float
    """The mean correlation of the better half with the best."""
    odd_share: float
    """Of the best one's energy on the same shells, the share that changes sign under inversion."""
    misfit: float
    """Of the best."""
    n_starts: int


@one_blas_thread
def consensus(amplitudes: Amplitudes, solutions: list[Solution]) -> Consensus:
    """Average at least two solutions."""
    ranked, size, weights = sorted(solutions, key=lambda each: each.misfit), amplitudes.grid.size, amplitudes.weights
    best, n_kept = ranked[0].density.transform(size), max(len(ranked) // 2, 2)
    total, phases, correlations = best.copy(), best / (abs(best) + 1e-30), []
    bright = amplitudes.grid.bright
    n_added = 1
    for rank, solution in enumerate(ranked[1:], 1):
        factors = solution.density.transform(size)
        factors = alignment(factors, total, weights)(factors)
        phases += factors / (abs(factors) + 1e-30)
        if rank < n_kept:
            if solution.misfit <= STUCK_MISFIT * ranked[0].misfit:
                total, n_added = total + factors, n_added + 1
            correlations.append(correlation(factors, best, weights * bright))
    measured = np.nan_to_num(amplitudes.values)
    # The mean product of two different starts' phase vectors is 0 if they are random, however many starts there are.
    products = (np.square(abs(phases)) - len(ranked)) / (len(ranked) * (len(ranked) - 1))
    prtf = np.sqrt(np.clip(shell_sums(measured * products) / np.maximum(shell_sums(measured), 1e-300), 0, 1))
    overlap = best_shift(best * best * weights * bright)[0] / max(np.vdot(best * weights * bright, best).real, 1e-30)
    return Consensus(
        total / n_added, prtf, float(np.mean(correlations)), (1 - overlap) / 2, ranked[0].misfit, len(ranked)
    )
