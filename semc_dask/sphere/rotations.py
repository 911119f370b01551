"""Rotations as 3 x 3 matrices, and their action on harmonic coefficients.

Euler angles are ZYZ and active: R = Rz(alpha) Ry(beta) Rz(gamma). SciPy's rotations are the twin in
the tests; importing them would add to the start-up of every run.
"""

import numpy as np

from semc_dask.sphere.harmonics import both_signs, degrees
from semc_dask.sphere.wigner import right_angle


def from_quaternions(quaternions: np.ndarray) -> np.ndarray:
    """Matrices (..., 3, 3) of quaternions (..., 4) of any length, scalar first."""
    w, x, y, z = np.moveaxis(quaternions / np.linalg.norm(quaternions, axis=-1, keepdims=True), -1, 0)
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def from_vector(vector_rad: np.ndarray) -> np.ndarray:
    """The matrix of a turn about `vector_rad` (3,), by its length."""
    half = np.linalg.norm(vector_rad) / 2
    return from_quaternions(np.array([np.cos(half), *(vector_rad * np.sinc(half / np.pi) / 2)]))


def euler_to_quaternions(euler_rad: np.ndarray) -> np.ndarray:
    """Unit quaternions (..., 4) of Euler angles (..., 3)."""
    alpha, beta, gamma = np.moveaxis(euler_rad / 2, -1, 0)
    parts = [
        np.cos(beta) * np.cos(alpha + gamma),
        np.sin(beta) * np.sin(gamma - alpha),
        np.sin(beta) * np.cos(gamma - alpha),
        np.cos(beta) * np.sin(alpha + gamma),
    ]
    return np.stack(parts, axis=-1)


def from_euler(euler_rad: np.ndarray) -> np.ndarray:
    """Matrices (..., 3, 3) of Euler angles (..., 3)."""
    return from_quaternions(euler_to_quaternions(euler_rad))


def to_euler(matrices: np.ndarray) -> np.ndarray:
    """Euler angles (..., 3) of matrices (..., 3, 3)."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    alpha = np.arctan2(m[1, 2], m[0, 2])
    beta = np.arctan2(np.hypot(m[0, 2], m[1, 2]), m[2, 2])
    # Taking alpha out first keeps gamma right at the poles, where alpha is arbitrary.
    cosine, sine = np.cos(alpha), np.sin(alpha)
    gamma = np.arctan2(cosine * m[1, 0] - sine * m[0, 0], cosine * m[1, 1] - sine * m[0, 1])
    return np.stack([alpha, beta, gamma], axis=-1)


def to_quaternions(matrices: np.ndarray) -> np.ndarray:
    """Unit quaternions (..., 4) of matrices (..., 3, 3)."""
    return euler_to_quaternions(to_euler(matrices))


def rotated(coefficients: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Coefficients (..., degree, order) of f(R^-1 x): the function, turned by the matrix R."""
    bandlimit, (alpha, beta, gamma) = coefficients.shape[-1], to_euler(matrix)
    orders = np.arange(1 - bandlimit, bandlimit)[:, None]
    # The factors of `wigner.big_d` in turn, on (degree, order, function), cost far less than their product.
    values = np.moveaxis(both_signs(coefficients.reshape(-1, *coefficients.shape[-2:])), 0, -1).astype(complex, "C")
    for angle_rad, is_back in ((gamma + np.pi / 2, False), (beta, True)):
        values *= np.exp(-1j * orders * angle_rad)
        for row, degree in enumerate(degrees(bandlimit).tolist()):
            own, delta = values[row, bandlimit - 1 - degree : bandlimit + degree].view(float), right_angle(degree)
            own[:] = (delta.T if is_back else delta) @ own
    result = values[:, bandlimit - 1 :] * np.exp(-1j * orders[bandlimit - 1 :] * (alpha - np.pi / 2))
    result[np.arange(bandlimit) > degrees(bandlimit)[:, None]] = 0
    return np.moveaxis(result, -1, 0).astype(coefficients.dtype, "C").reshape(coefficients.shape)
