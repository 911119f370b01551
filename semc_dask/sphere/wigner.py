"""Wigner's d matrices of even degree.

d(pi/2) comes from a recurrence, and d at any other angle is a short Fourier series in it.
"""

from functools import cache
from math import comb

import numpy as np

from semc_dask.sphere.harmonics import degrees, waves


@cache
def right_angle(degree: int) -> np.ndarray:
    """d_mn(pi/2) for orders from -degree to degree, shape (m, n).

    Column n is the eigenvector of J_x with the eigenvalue n. Its values grow from the edge inwards, which makes the
    recurrence stable in that direction, and the other half follows by symmetry (Trapani and Navaza, 2006).
    """
    degree = int(degree)
    orders = np.arange(-degree, degree + 1)
    signs, ladder = (-1.0) ** (degree - orders), np.sqrt((degree - orders) * (degree + orders + 1))
    rows = np.zeros((2 * degree + 2, len(orders)))
    rows[-2] = signs * np.sqrt([comb(2 * degree, k) / 4**degree for k in range(len(orders))])
    for row in range(2 * degree, degree, -1):
        rows[row - 1] = (2 * orders * rows[row] - ladder[row] * rows[row + 1]) / ladder[row - 1]
    rows[:degree] = signs * rows[2 * degree : degree : -1]
    return rows[:-1]


def big_d(degree: int, euler_rad: np.ndarray) -> np.ndarray:
    """D_mn = exp(-i m alpha) d_mn(beta) exp(-i n gamma) for one rotation, shape (m, n)."""
    alpha, beta, gamma = euler_rad
    delta, orders = right_angle(degree), np.arange(-degree, degree + 1)
    middle = (delta.T * np.exp(-1j * orders * beta)) @ delta
    return np.exp(-1j * orders * (alpha - np.pi / 2))[:, None] * middle * np.exp(-1j * orders * (gamma + np.pi / 2))


def series_terms(degree: int, n_orders: int) -> np.ndarray:
    """Amplitudes (k, m, n) of d_mn(beta), for k and n from 0, and m from -degree.

    Term k is cos(k beta) where m - n is even and sin(k beta) where it is odd. Orders n stop
    at `n_orders` or after the degree.
    """
    half = right_angle(degree)[degree:].astype(np.float32)
    right = half[:, degree : degree + n_orders].copy()
    right[1:] *= 2
    difference = np.arange(-degree, degree + 1)[:, None] - np.arange(right.shape[1])
    terms = half[:, :, None] * right[:, None, :]
    terms *= np.array([1, 1, -1, -1], np.float32)[difference % 4]
    return terms


def odd_difference(bandlimit: int, n_orders: int) -> np.ndarray:
    """Where a series of `series_terms` holds sines: shape (m, n), with m from 1 - L."""
    return (np.arange(1 - bandlimit, bandlimit)[:, None] - np.arange(n_orders)) % 2 == 1


def summed_series(amplitudes: np.ndarray, beta_rad: np.ndarray) -> np.ndarray:
    """Values (beta, m, n) of real or complex amplitudes (k, m, n) laid out as in `series_terms`."""
    bandlimit, _, n_orders = amplitudes.shape
    both = np.tensordot(waves(bandlimit, beta_rad), amplitudes, (0, 0))
    return np.where(odd_difference(bandlimit, n_orders), both[1], both[0])


def small_d(bandlimit: int, beta_rad: np.ndarray) -> np.ndarray:
    """d_mn(beta), shape (beta, degree, m, n), float32, with m from 1 - L and n from 0."""
    table = np.zeros((len(beta_rad), (bandlimit + 1) // 2, 2 * bandlimit - 1, bandlimit), np.float32)
    for row, degree in enumerate(degrees(bandlimit)):
        values = summed_series(series_terms(degree, bandlimit), beta_rad)
        table[:, row, bandlimit - 1 - degree : bandlimit + degree, : degree + 1] = values
    return table
