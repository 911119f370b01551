"""Spherical harmonics of real functions with inversion symmetry.

Coefficients are complex arrays of shape (..., (L + 1) // 2, L) for an odd bandlimit L. Entry [i, m]
belongs to degree 2i and order m >= 0, and is zero where m > 2i. See docs/method/conventions.md.
"""

from functools import lru_cache

import numpy as np

from semc_dask.sphere.directions import unit_vectors

ROOT_4PI = float(np.sqrt(4 * np.pi))


def degrees(bandlimit: int) -> np.ndarray:
    """The degree of each row of coefficients."""
    return np.arange(0, bandlimit, 2)


def order_weights(bandlimit: int) -> np.ndarray:
    """How often each order counts in a sum over m: a positive one also stands for its negative."""
    return np.where(np.arange(bandlimit) == 0, 1, 2).astype(np.float32)


def odd_above(value: float) -> int:
    """The smallest valid bandlimit that is not below `value`."""
    return int(np.ceil(value)) | 1


def flat(n_shells: int, bandlimit: int) -> np.ndarray:
    """Coefficients (shell, degree, order) of the function that is 1 everywhere."""
    coefficients = np.zeros((n_shells, (bandlimit + 1) // 2, bandlimit), np.complex64)
    coefficients[:, 0, 0] = ROOT_4PI
    return coefficients


def means(coefficients: np.ndarray) -> np.ndarray:
    """The mean over the sphere, shape (...)."""
    return coefficients[..., 0, 0].real / ROOT_4PI


def resized(coefficients: np.ndarray, bandlimit: int) -> np.ndarray:
    """A copy that is cut, or padded with zeros, to another bandlimit."""
    result = np.zeros((*coefficients.shape[:-2], (bandlimit + 1) // 2, bandlimit), coefficients.dtype)
    kept = min(bandlimit, coefficients.shape[-1])
    result[..., : (kept + 1) // 2, :kept] = coefficients[..., : (kept + 1) // 2, :kept]
    return result


def angular_power(coefficients: np.ndarray) -> np.ndarray:
    """The sum of |c|^2 over all orders of each degree, shape (..., degree)."""
    return (coefficients.real**2 + coefficients.imag**2) @ order_weights(coefficients.shape[-1])


def both_signs(coefficients: np.ndarray) -> np.ndarray:
    """Coefficients (..., degree, 2L - 1) for the orders 1 - L to L - 1."""
    signs = (1 - 2 * (np.arange(coefficients.shape[-1]) % 2)).astype(np.float32)
    return np.concatenate([(signs * coefficients.conj())[..., :0:-1], coefficients], axis=-1)


def to_real(coefficients: np.ndarray) -> list[np.ndarray]:
    """For each degree l, the coefficients (shell, 2l + 1) of orthonormal real harmonics."""
    scaled = coefficients * np.sqrt(order_weights(coefficients.shape[-1]), dtype=float)
    return [
        np.hstack([scaled[:, row, : degree + 1].real, scaled[:, row, 1 : degree + 1].imag])
        for row, degree in enumerate(degrees(coefficients.shape[-1]))
    ]


def from_real(parts: list[np.ndarray]) -> np.ndarray:
    """The inverse of `to_real`."""
    coefficients = np.zeros((len(parts[0]), len(parts), 2 * len(parts) - 1), np.complex64)
    for row, part in enumerate(parts):
        coefficients.real[:, row, : 2 * row + 1] = part[:, : 2 * row + 1]
        coefficients.imag[:, row, 1 : 2 * row + 1] = part[:, 2 * row + 1 :]
    return coefficients / np.sqrt(order_weights(coefficients.shape[-1]))


def random_coefficients(n_shells: int, bandlimit: int, rng: np.random.Generator) -> np.ndarray:
    """White noise (shell, degree, order): every coefficient has unit variance."""
    shape = (n_shells, (bandlimit + 1) // 2, bandlimit)
    noise = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
    noise[..., 0] = noise[..., 0].real * np.sqrt(2)
    return (noise * (np.arange(bandlimit) <= degrees(bandlimit)[:, None])).astype(np.complex64)


def legendre(bandlimit: int, polar_rad: np.ndarray) -> np.ndarray:
    """Y_lm at azimuth 0, shape (angle, degree, order), by the three-term recurrence in the degree."""
    cosine, sine = np.cos(polar_rad)[:, None], np.sin(polar_rad)
    table = np.zeros((len(polar_rad), (bandlimit + 1) // 2, bandlimit))
    before, now = np.zeros((2, len(polar_rad), bandlimit))
    table[:, 0, 0] = now[:, 0] = 1 / ROOT_4PI
    for degree in range(1, bandlimit):
        order = np.arange(degree)
        up = np.sqrt((4 * degree**2 - 1) / (degree**2 - order**2))
        down = np.sqrt(((degree - 1) ** 2 - order**2) / abs(4 * (degree - 1) ** 2 - 1))
        before[:, :degree] = up * (cosine * now[:, :degree] - down * before[:, :degree])
        before[:, degree] = -np.sqrt(1 + 0.5 / degree) * sine * now[:, degree - 1]
        before, now = now, before
        if degree % 2 == 0:
            table[:, degree // 2] = now
    return table


def waves(n_orders: int, angles_rad: np.ndarray) -> np.ndarray:
    """cos(n x) and sin(n x), shape (order, 2, angle), float32."""
    # Whole turns go first, in float64, so that the fast float32 functions lose nothing.
    turns = np.arange(n_orders)[:, None] * (angles_rad / (2 * np.pi))
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.stack([np.cos(phase), np.sin(phase)], axis=1)


class Mesh:
    """Transforms between coefficients and a mesh of polar angles by azimuths, for many shells at once."""

    def __init__(self, bandlimit: int, polar_rad: np.ndarray, azimuth_rad: np.ndarray) -> None:
        self.bandlimit = bandlimit
        self.shape = (len(polar_rad), len(azimuth_rad))
        self._polar_rad, self._azimuth_rad = polar_rad, azimuth_rad
        self._legendre = np.ascontiguousarray(legendre(bandlimit, polar_rad).transpose(2, 0, 1), np.float32)
        self._waves = waves(bandlimit, -azimuth_rad).reshape(2 * bandlimit, -1)

    def directions(self) -> np.ndarray:
        """The nodes as unit vectors (3, row, column)."""
        polar, azimuth = np.meshgrid(self._polar_rad, self._azimuth_rad, indexing="ij")
        return unit_vectors(polar, azimuth, axis=0)

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        """Values (shell, row, column) from coefficients (shell, degree, order)."""
        weighted = coefficients * order_weights(self.bandlimit)
        by_order = np.ascontiguousarray(weighted.transpose(2, 1, 0), np.complex64).view(np.float32)
        rows = np.ascontiguousarray((self._legendre @ by_order).view(np.complex64).transpose(2, 1, 0))
        values = rows.view(np.float32).reshape(-1, 2 * self.bandlimit) @ self._waves
        return values.reshape(len(coefficients), *self.shape)

    def project(self, masses: np.ndarray) -> np.ndarray:
        """Coefficients (shell, degree, order) of point masses (shell, row, column) on the nodes."""
        rows = masses.astype(np.float32, copy=False).reshape(-1, self.shape[1]) @ self._waves.T
        rows = rows.view(np.complex64).reshape(len(masses), self.shape[0], self.bandlimit)
        by_order = np.ascontiguousarray(rows.transpose(2, 1, 0)).view(np.float32)
        sums = (self._legendre.transpose(0, 2, 1) @ by_order).view(np.complex64)
        return np.ascontiguousarray(sums.transpose(2, 1, 0))


class Quadrature(Mesh):
    """A Gauss-Legendre mesh on one hemisphere, exact for a product of two bandlimited functions."""

    def __init__(self, bandlimit: int) -> None:
        n_rows, n_columns = 3 * bandlimit // 4 + 1, 3 * bandlimit
        heights, weights = (half[n_rows:] for half in np.polynomial.legendre.leggauss(2 * n_rows))
        super().__init__(bandlimit, np.arccos(heights), 2 * np.pi * np.arange(n_columns) / n_columns)
        self.areas = (4 * np.pi * weights[:, None] / n_columns).astype(np.float32)

    def analyse(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `synthesise`."""
        return self.project(values * self.areas)


@lru_cache(maxsize=16)
def quadrature(bandlimit: int) -> Quadrature:
    """The shared quadrature of a bandlimit."""
    return Quadrature(bandlimit)


@lru_cache(maxsize=4)
def chart(bandlimit: int, n_steps: int) -> Mesh:
    """An even mesh on the northern hemisphere, for look-up, with `n_steps` steps to a right angle.

    It holds both ends of each range: polar angles from 0 to pi/2 and azimuths from -pi to pi.
    """
    return Mesh(bandlimit, np.linspace(0, np.pi / 2, n_steps + 1), np.linspace(-np.pi, np.pi, 4 * n_steps + 1))
