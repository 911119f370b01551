"""Overlaps of functions on the sphere, as functions of the rotation between them.

The overlap of f with g at the rotation R is the integral of f(R x) g(x), summed over shells.
"""

import numpy as np

from semc_dask.sphere.harmonics import both_signs, degrees, order_weights, waves
from semc_dask.sphere.wigner import odd_difference, series_terms, summed_series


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


def _powers(angles_rad: np.ndarray, count: int) -> np.ndarray:
    """exp(-i n x), shape (angle, n)."""
    phase = angles_rad.astype(np.float32)[:, None] * -np.arange(count, dtype=np.float32)
    powers = np.empty(phase.shape, np.complex64)
    powers.real, powers.imag = np.cos(phase), np.sin(phase)
    return powers


def rotation_spectrum(euler_rad: np.ndarray, weights: np.ndarray, bandlimit: int) -> np.ndarray:
    """Fourier amplitudes (k, m, n) of weighted rotations (rotation, 3); they add up over sets.

    Beta is rounded to steps of pi / 3L, which turns the sum over rotations into matrix products.
    """
    n_rows = 3 * bandlimit + 1
    row = np.rint(euler_rad[:, 1] * ((n_rows - 1) / np.pi)).astype(np.int16)
    order = np.argsort(row, kind="stable")
    bounds = np.searchsorted(row[order], np.arange(n_rows + 1))
    left = _powers(euler_rad[order, 0], bandlimit).view(np.float32)
    right = _powers(euler_rad[order, 2], bandlimit).view(np.float32)
    right *= weights[order, None]
    products = np.empty((n_rows, 2 * bandlimit, 2 * bandlimit), np.float32)
    for index in range(n_rows):
        members = slice(bounds[index], bounds[index + 1])
        np.matmul(left[members].T, right[members], out=products[index])
    both = np.tensordot(waves(bandlimit, np.linspace(0, np.pi, n_rows)), products, (2, 0)).view(np.complex64)
    odd = odd_difference(bandlimit, bandlimit)[bandlimit - 1 :]
    real, imaginary = (np.where(odd, both[:, 1, part::2], both[:, 0, part::2]) for part in range(2))
    return np.concatenate([(real - 1j * imaginary)[:, :0:-1], real + 1j * imaginary], axis=1)


def smeared(coefficients: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The weighted sum of turned copies of functions (shell, degree, order), one for each rotation."""
    bandlimit = coefficients.shape[-1]
    result = np.zeros_like(coefficients)
    for row, degree in enumerate(degrees(bandlimit)):
        m, n = slice(bandlimit - 1 - degree, bandlimit + degree), slice(degree + 1)
        matrix = (series_terms(degree, bandlimit) * spectrum[n, m, n]).sum(0)
        # Half of the sum over n; the other half is its mirror image, because the functions are real.
        half = (coefficients[:, row, n] * order_weights(degree + 1) / 2) @ matrix.T
        result[:, row, n] = half[:, degree:] + (-1) ** np.arange(degree + 1) * half[:, degree::-1].conj()
    return result
