"""The rotation that brings one set of shells onto another."""

import numpy as np

from semc_dask.sphere.harmonics import both_signs, degrees, resized, waves
from semc_dask.sphere.rotations import from_euler, from_vector, rotated
from semc_dask.sphere.so3 import overlap_harmonics

# Low degrees find the peaks; the polish then uses all of them.
_SEARCH_BANDLIMIT = 23
_NEWTON_STEPS = 12


def _generated(full: np.ndarray) -> np.ndarray:
    """The change of coefficients (..., degree, 2L - 1) per radian about x, y and z: shape (3, ...)."""
    bandlimit = (full.shape[-1] + 1) // 2
    order, degree = np.arange(1 - bandlimit, bandlimit), degrees(bandlimit)[:, None]
    ladder = np.sqrt(np.maximum(degree * (degree + 1) - order[:-1] * order[1:], 0))
    raised, lowered = np.zeros((2, *full.shape), complex)
    raised[..., 1:], lowered[..., :-1] = ladder * full[..., :-1], ladder * full[..., 1:]
    return np.array([-0.5j * (raised + lowered), -0.5 * (raised - lowered), -1j * order * full])


def polished(moving: np.ndarray, fixed: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's method on the overlap, from a point near its peak."""
    target = both_signs(fixed)
    target_slopes = _generated(target).reshape(3, -1).conj()
    longest_rad = 1 / moving.shape[-1]
    for _ in range(_NEWTON_STEPS):
        turned = both_signs(rotated(moving, matrix))
        overlap, reached = float(np.vdot(target, turned).real), matrix
        slopes = _generated(turned).reshape(3, -1)
        gradient, curvature = (slopes @ target.conj().ravel()).real, (target_slopes @ slopes.T).real
        values, axes = np.linalg.eigh(curvature + curvature.T)
        step = 2 * axes @ (gradient @ axes / (abs(values) + 1e-6 * abs(values).max() + 1e-30))
        length = float(np.linalg.norm(step))
        if length < 1e-4:
            break
        matrix = from_vector(step * min(1, longest_rad / length)) @ matrix
    return reached, overlap


def _euler_steps(size: int) -> tuple[np.ndarray, np.ndarray]:
    return 2 * np.pi * np.arange(size) / size, np.pi * (np.arange(size // 2) + 0.5) / (size // 2)


def overlap_table(moving: np.ndarray, fixed: np.ndarray, size: int) -> np.ndarray:
    """The overlap (beta, alpha, gamma) with `size` steps to a turn. Beta starts half a step from 0."""
    (turn, tilt), bandlimit = _euler_steps(size), moving.shape[-1]
    harmonics = np.ascontiguousarray(overlap_harmonics(fixed, moving, turn, tilt, bandlimit), np.complex64)
    return harmonics.view(np.float32) @ waves(bandlimit, -turn).reshape(2 * bandlimit, -1)


def _peaks(moving: np.ndarray, fixed: np.ndarray, count: int) -> list[np.ndarray]:
    """The highest separate points of the overlap on an Euler grid, as matrices."""
    bandlimit = min(moving.shape[-1], _SEARCH_BANDLIMIT)
    size = 4 * (bandlimit + 1)
    turn, tilt = _euler_steps(size)
    overlap = overlap_table(resized(moving, bandlimit), resized(fixed, bandlimit), size).ravel()
    best = np.argpartition(overlap, -size * count)[-size * count :]
    beta, alpha, gamma = np.unravel_index(best[np.argsort(-overlap[best])], (size // 2, size, size))
    left = from_euler(np.stack([turn[alpha], tilt[beta], turn[gamma]], axis=-1))
    peaks: list[np.ndarray] = []
    while len(left) and len(peaks) < count:
        peaks.append(left[0])
        left = left[(left * left[0]).sum((1, 2)) < 1 + 2 * np.cos(np.pi / bandlimit)]
    return peaks


def best_rotations(moving: np.ndarray, fixed: np.ndarray, n_peaks: int) -> list[tuple[np.ndarray, float]]:
    """Matrices that turn `moving` onto `fixed`, both (shell, degree, order), with their correlations, best first.

    The correlation is about each shell's mean. It is 0 if either side has no features. Two may have found one peak.
    """
    moving, fixed = moving.astype(complex), fixed.astype(complex)
    moving[:, 0] = fixed[:, 0] = 0
    moving_norm, fixed_norm = (np.linalg.norm(both_signs(side)) for side in (moving, fixed))
    if moving_norm == 0 or fixed_norm == 0:
        return [(np.eye(3), 0.0)]
    moving, fixed = moving / moving_norm, fixed / fixed_norm
    return sorted((polished(moving, fixed, peak) for peak in _peaks(moving, fixed, n_peaks)), key=lambda p: -p[1])


def best_rotation(moving: np.ndarray, fixed: np.ndarray, n_peaks: int = 4) -> tuple[np.ndarray, float]:
    """The first of `best_rotations`."""
    return best_rotations(moving, fixed, n_peaks)[0]
