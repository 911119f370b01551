"""How much the fluence varies from pattern to pattern.

Fluences are taken to follow a gamma distribution of mean 1 and variance 1 / a, where a is its
shape parameter. Integrating over it, an orientation that expects u photons of a pattern that has N costs
(N + a) log(u + a), and implies the fluence (N + a) / (u + a). At a = 0 the fluence is free, and as
a grows it becomes fixed, so one formula serves both.

A pattern whose fluence is given as m has N + a m in place of N + a, so that it is m at which the fluence becomes fixed.
"""

import numpy as np

from semc_dask.constants.m_step import MOST_FLUENCE_SHAPE

FIXED = 1e15
"""The shape parameter of a fluence that is always the given one, which is 1 unless a file says otherwise."""


def cost(expected: np.ndarray, featureless: float, fluence_shape: float) -> np.ndarray:
    """The cost per unit of N + a of expecting these photons rather than `featureless`, float32."""
    excess = (expected - np.float32(featureless)) / np.float32(featureless + fluence_shape)
    # Only a fixed fluence needs the precision of log1p, which takes ten times as long.
    return np.log1p(excess) if fluence_shape > MOST_FLUENCE_SHAPE else np.log(1 + excess)


def moments(counts: np.ndarray, expected: np.ndarray | float, background: np.ndarray | float = 0.0) -> np.ndarray:
    """Sums (3,) over patterns from which `fitted_shape` follows. They add up over chunks."""
    counts, signal, expected = np.broadcast_arrays(counts, counts.astype(float) - background, expected)
    return np.array([np.sum(signal**2 - counts), np.sum(signal * expected), np.sum(expected**2)])


def fitted_shape(sums: np.ndarray) -> float:
    """The shape parameter that explains the scatter of photon counts beyond their Poisson noise."""
    pairs, cross, squares = sums
    if cross <= 0:
        return 1.0
    return float(1 / max(pairs * squares / cross**2 - 1, 1 / MOST_FLUENCE_SHAPE))
