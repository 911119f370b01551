"""Wigner's d matrices of even degree.

`spherical` supplies d(pi/2), and d at any other angle is a short Fourier series in it.
"""

from functools import cache

import numpy as np

from semc_dask.runtime.kernel_cache import without_numba_cache
from semc_dask.sphere.harmonics import degrees, waves
from semc_dask.sphere.tables import remembered

_TABLE_STEP = 128


def _computed(size: int) -> np.ndarray:
    # The table is what is kept, so its compiled code is needed only this once.
    with without_numba_cache():
        import spherical

    wigner = spherical.Wigner(size - 2)
    values = wigner.d(1j)
    starts = [wigner.dindex(degree, -degree, -degree) for degree in degrees(size)]
    return np.concatenate([values[at : at + (4 * row + 1) ** 2] for row, at in enumerate(starts)])


@cache
def _table(size: int) -> list[np.ndarray]:
    sides = 2 * degrees(size) + 1
    parts = np.split(remembered(f"wigner-{size}", lambda: _computed(size)), np.cumsum(sides**2)[:-1])
    return [part.reshape(side, side) for part, side in zip(parts, sides, strict=True)]


def right_angle(degree: int) -> np.ndarray:
    """d_mn(pi/2) for orders from -degree to degree, shape (m, n)."""
    return _table(_TABLE_STEP * (degree // _TABLE_STEP + 1))[degree // 2]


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
