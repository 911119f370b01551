"""Bringing two sets of structure factors to one place and one hand, and comparing them."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from semc_dask.phasing.projections import along_axes, waves_at
from semc_dask.phasing.sampling import shell_sums

_SHIFT_SPANS_VOXELS = (0.6, 0.15, 0.04)
_HAND_STEPS = 8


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
    target, middle = fixed.conj() * weights, len(fixed) // 2
    # The inner shells decide the hand. In a nearly centrosymmetric particle, the odd part of the outer ones is noise.
    reach = min(max(_HAND_STEPS, middle // 3), middle)
    inner = (slice(middle - reach, middle + reach + 1),) * 3
    same, inverted = (best_shift(each * target[inner])[0] for each in (moving[inner], moving[inner].conj()))
    place = best_shift((moving.conj() if inverted > same else moving) * target)[1]
    return lambda factors: shifted(factors.conj() if inverted > same else factors, place)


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


def odd_share(factors: np.ndarray, weights: np.ndarray) -> float:
    """The share of their energy that changes sign under inversion, about the centre that makes it least."""
    return (1 - best_shift(factors * factors * weights)[0] / max(np.vdot(factors * weights, factors).real, 1e-30)) / 2
