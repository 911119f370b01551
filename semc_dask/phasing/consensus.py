"""Averaging the solutions of one intensity."""

from dataclasses import dataclass

import numpy as np

from semc_dask.constants.phasing import LEAST_AVERAGED, STUCK_MISFIT
from semc_dask.phasing.alignment import alignment, correlation
from semc_dask.phasing.problem import Amplitudes
from semc_dask.phasing.sampling import shell_means, shell_sums
from semc_dask.phasing.search import Solution
from semc_dask.runtime.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class Consensus:
    """What the starts on one intensity have in common."""

    factors: np.ndarray
    """(qx, qy, qz): the mean of the better starts, but for any that are stuck."""
    prtf: np.ndarray
    """(shell,): the length of the mean phase vector of all starts, less what so few would have by chance."""
    agreement: float
    """The mean correlation of the better starts with the best."""
    misfit: float
    """Of the best."""
    n_starts: int
    plain_prtf: np.ndarray
    """(shell,): the plain mean of that length over the measured voxels, as other programs give it."""


@one_blas_thread
def consensus(amplitudes: Amplitudes, solutions: list[Solution]) -> Consensus:
    """Average at least two solutions."""
    ranked, size, weights = sorted(solutions, key=lambda each: each.misfit), amplitudes.grid.size, amplitudes.weights
    best, n_kept = ranked[0].density.transform(size), max(len(ranked) // 2, LEAST_AVERAGED)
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
    plain = np.nan_to_num(shell_means(np.where(np.isnan(amplitudes.values), np.nan, abs(phases) / len(ranked))))
    return Consensus(total / n_added, prtf, float(np.mean(correlations)), ranked[0].misfit, len(ranked), plain)
