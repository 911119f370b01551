"""Overlaps of functions on the sphere, as functions of the rotation between them.

The overlap of f with g at the rotation R is the integral of f(R x) g(x), summed over shells.
"""

import numpy as np

from semc_dask.sphere.harmonics import both_signs, degrees, order_weights
from semc_dask.sphere.wigner import series_terms, summed_series


def overlap_harmonics(
    moving: np.ndarray, fixed: np.ndarray, alpha_rad: np.ndarray, beta_rad: np.ndarray, n_orders: int
) -> np.ndarray:
    """The overlap as H (beta, alpha, n): at gamma it is the real part of the sum of H exp(i n gamma).

    `moving` is f and `fixed` is g, both (shell, degree, order).
    """
    bandlimit = moving.shape[-1]
    n_orders = min(n_orders, bandlimit)
    weighted = (fixed.conj() * order_weights(bandlimit))[..., :n_orders]
    cross = (both_signs(moving).transpose(1, 2, 0) @ weighted.transpose(1, 0, 2)).astype(np.complex64)
    amplitudes = np.zeros((bandlimit, 2 * bandlimit - 1, n_orders), np.complex64)
    for row, degree in enumerate(degrees(bandlimit)):
        m, n = slice(bandlimit - 1 - degree, bandlimit + degree), slice(degree + 1)
        amplitudes[n, m, n] += series_terms(degree, n_orders) * cross[row, m, n]
    phases = np.exp(1j * alpha_rad[:, None] * np.arange(1 - bandlimit, bandlimit)).astype(np.complex64)
    return phases @ summed_series(amplitudes, beta_rad)
