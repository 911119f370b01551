"""The inner loop of phase retrieval: projections onto the measured amplitudes and onto the support, in turn.

The iterate stays in reciprocal space, and only the box round the support is ever taken to real space. That box holds
a tenth of the cell, so three matrix products with cosines and sines are several times faster than an FFT of the cell.

A cell has `size` voxels a side, an odd number, and its transform the frequencies -(size // 2) to size // 2. Arrays of
shape (2, kx, 2, ky, 2, kz) hold the terms of frequencies from 0 up, with 0 for the cosine and 1 for the sine.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from semc_dask.runtime.simd import LANES, helper, kernel, load, maximum, minimum, rounded_up, sqrt, store


@dataclass(frozen=True, eq=False)
class Patch:
    """A box of real-space values in a periodic cell that is zero elsewhere."""

    values: np.ndarray
    """(x, y, z)."""
    corner: np.ndarray
    """(3,): the voxel of the cell at which `values` begins. It may be negative."""

    def transform(self, size: int) -> np.ndarray:
        """The structure factors (qx, qy, qz) in a cell of `size` voxels a side, with q = 0 in the middle."""
        places = (first + np.arange(n) for first, n in zip(self.corner, self.values.shape, strict=True))
        return along_axes(tuple(waves_at(along, size).conj().T for along in places), self.values)


def waves_at(places: np.ndarray, size: int) -> np.ndarray:
    """The plane waves (place, frequency) of a cell, at any places along one axis."""
    return np.exp(2j * np.pi / size * np.outer(places, np.arange(size) - size // 2)).astype(np.complex64)


@dataclass(frozen=True)
class Rule:
    """One step of x -> a x + b M(x) + c S(M(x) + d (M(x) - x)), where M and S are the two projections."""

    a: float
    b: float
    c: float
    d: float


ERROR_REDUCTION = Rule(0, 0, 1, 0)


def raar(beta: float) -> Rule:
    """Relaxed averaged alternating reflections."""
    return Rule(beta, 1 - 2 * beta, beta, 1)


def hio(beta: float) -> Rule:
    """Hybrid input-output, in the form that takes positivity as a projection."""
    return Rule(1, -beta, beta, 1 / beta)


@helper
def _step(terms: Any, at: Any, real: Any, imaginary: Any, bounds: Any, rule: Any) -> Any:
    """Advance one vector of structure factors, given their projection onto the support; return what to project next."""
    a, b, c, d = rule
    real, imaginary = load(terms, 2 * at) + real * c, load(terms, 2 * at + LANES) + imaginary * c
    modulus = sqrt(real * real + imaginary * imaginary) + 1e-18
    change = minimum(maximum(modulus, load(bounds, 2 * at)), load(bounds, 2 * at + LANES)) / modulus - 1.0
    kept, reflected = change * b + (a + b), change * (1 + d) + 1.0
    store(terms, 2 * at, real * kept)
    store(terms, 2 * at + LANES, imaginary * kept)
    return real * reflected, imaginary * reflected


@helper
def _mixed(p: Any, q: Any, r: Any, s: Any) -> Any:
    """An orthogonal mixture of four, which is its own inverse."""
    return (p + q + (r + s)) * 0.5, (p - q + (r - s)) * 0.5, (p + q - (r + s)) * 0.5, (p - q - (r - s)) * 0.5


@helper
def _reciprocal_step(waves: Any, memory: Any, bounds: Any, rule: Any) -> None:
    """The eight products of cosines and sines at (kx, ky, kz) make the structure factors at (kx, +-ky, +-kz)."""
    n_x, n_y, z = waves.shape[0] // 2, waves.shape[1] // 2, waves.shape[2] // 2
    y, x, at = n_y * 2 * z, n_x * 4 * n_y * z, 0
    for kx in range(n_x):
        for ky in range(n_y):
            for kz in range(0, z, LANES):
                i = (kx * 2 * n_y + ky) * 2 * z + kz
                r0, r1, r2, r3 = _mixed(
                    0.0 - load(waves, i), load(waves, i + x + z), load(waves, i + x + y), load(waves, i + y + z)
                )
                i0, i1, i2, i3 = _mixed(
                    load(waves, i + x), load(waves, i + z), load(waves, i + y), 0.0 - load(waves, i + x + y + z)
                )
                r0, i0 = _step(memory, at, r0, i0, bounds, rule)
                r1, i1 = _step(memory, at + LANES, r1, i1, bounds, rule)
                r2, i2 = _step(memory, at + 2 * LANES, r2, i2, bounds, rule)
                r3, i3 = _step(memory, at + 3 * LANES, r3, i3, bounds, rule)
                at += 4 * LANES
                r0, r1, r2, r3 = _mixed(r0, r1, r2, r3)
                i0, i1, i2, i3 = _mixed(i0, i1, i2, i3)
                store(waves, i, 0.0 - r0)
                store(waves, i + x + z, r1)
                store(waves, i + x + y, r2)
                store(waves, i + y + z, r3)
                store(waves, i + x, i0)
                store(waves, i + z, i1)
                store(waves, i + y, i2)
                store(waves, i + x + y + z, 0.0 - i3)


@kernel
def _iterate(waves: Any, memory: Any, bounds: Any, rule: Any, bases: Any, ceilings: Any, n_steps: int) -> Any:
    """Take `n_steps`, and return the mean of the densities (x, y, z) that they projected onto the support."""
    along_x, along_y, along_z = bases
    (n_x, x), (n_y, y), (n_z, z) = along_x.shape, along_y.shape, along_z.shape
    lines, planes = np.empty((x * y, n_z), np.float32), np.empty((x, n_y, n_z), np.float32)
    density, mean = np.empty((x * y, z), np.float32), np.zeros(x * y * z, np.float32)
    flat, most, by_plane = density.reshape(-1), ceilings.reshape(-1), lines.reshape(x, y, n_z)
    wide_waves, wide_planes = waves.reshape(n_x, -1), planes.reshape(x, -1)
    back_x, back_y, forth_z = along_x.T.copy(), along_y.T.copy(), along_z.T.copy()
    for _ in range(n_steps):
        _reciprocal_step(waves, memory, bounds, rule)
        np.dot(back_x, wide_waves, wide_planes)
        for plane in range(x):
            np.dot(back_y, planes[plane], by_plane[plane])
        np.dot(lines, along_z, density)
        for voxel in range(len(flat)):
            flat[voxel] = min(max(flat[voxel], np.float32(0)), most[voxel])
            mean[voxel] += flat[voxel]
        np.dot(density, forth_z, lines)
        for plane in range(x):
            np.dot(along_y, by_plane[plane], planes[plane])
        np.dot(along_x, wide_planes, wide_waves)
    return (mean / np.float32(n_steps)).reshape(x, y, z)


def _norms(size: int, n_frequencies: int) -> np.ndarray:
    """What makes the waves (frequency,) orthonormal; 0 for those that only pad an array."""
    frequencies = np.arange(n_frequencies)
    return np.sqrt(np.where(frequencies, 2, 1) / size) * (frequencies <= size // 2)


def _counts(size: int) -> tuple[int, int, int]:
    """How many frequencies the arrays hold along each axis."""
    return size // 2 + 1, size // 2 + 1, rounded_up(size // 2 + 1, LANES)


@lru_cache(maxsize=256)
def _basis(first: int, n_voxels: int, count: int, size: int) -> np.ndarray:
    angles = np.outer(np.arange(count), first + np.arange(n_voxels)) * (2 * np.pi / size)
    waves = np.stack([np.cos(angles), np.sin(angles)]) * _norms(size, count)[:, None]
    return waves.reshape(-1, n_voxels).astype(np.float32)


def _bases(patch: Patch, size: int) -> tuple[np.ndarray, ...]:
    """For each axis, the cosines and then the sines (2 frequency, voxel) on a patch."""
    return tuple(_basis(*axis, size) for axis in zip(patch.corner, patch.values.shape, _counts(size), strict=True))


def along_axes(matrices: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    """Apply one matrix (new, old) to each axis of values (x, y, z)."""
    for matrix in matrices:
        values = (values.reshape(len(values), -1).T @ matrix.T).reshape(*values.shape[1:], len(matrix))
    return values


def packed_bounds(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Bounds (qx, qy, qz) on the modulus of the plain DFT, q = 0 in the middle, in the kernel's order and scale."""
    size, counts = len(least), _counts(len(least))
    middle, norms = size // 2, [_norms(size, count) for count in counts]
    both = np.stack([least, most])[:, middle:]
    quadrants = np.stack([both[:, :, middle::y, middle::z] for y in (1, -1) for z in (1, -1)])
    quadrants = np.pad(quadrants, [(0, 0)] * 4 + [(0, counts[2] - counts[0])]) * np.einsum("x,y,z", *norms) / 2
    by_vector = quadrants.reshape(4, 2, -1, LANES).transpose(2, 0, 1, 3)
    return np.ascontiguousarray(by_vector, np.float32).ravel()


class Iterate:
    """The state of one search, in a cell of `size` voxels a side."""

    def __init__(self, density: Patch, size: int, bounds: np.ndarray) -> None:
        self._size, self._bounds = size, bounds
        self._waves = along_axes(_bases(density, size), density.values.astype(np.float32))
        self._memory = np.zeros_like(bounds)
        self._weight = 1.0

    def advance(self, support: Patch, rule: Rule, n_steps: int, ceiling: float = np.inf) -> Patch:
        """Take some steps, and return the mean of their densities, which lie between 0 and `ceiling` on the support."""
        if rule.c != self._weight:
            # The last rule's step is still to be completed.
            self._waves *= np.float32(self._weight / rule.c)
            self._weight = rule.c
        bases, numbers = (
            _bases(support, self._size),
            np.array([rule.a, rule.b, rule.c, rule.d], np.float32),
        )
        ceilings = np.ascontiguousarray(np.where(support.values, ceiling, 0), np.float32)
        mean = _iterate(self._waves, self._memory, self._bounds, tuple(numbers), bases, ceilings, n_steps)
        return Patch(mean, support.corner)
