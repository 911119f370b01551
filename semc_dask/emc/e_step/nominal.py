"""Patterns as the search expects them: of the mean size, about the geometry's centre, and with no value missing.

The search expands one model for all patterns, so it is the patterns that have to move. These copies only serve to
find roughly where a pattern lies. What is merged are the counts as they were measured; see shot_fit.py.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.data.rings import Rings
from semc_dask.runtime.simd import kernel

_CELLS_PER_PIXEL = 3
"""With an even number, every second cell would lie midway between two pixels."""
_MOST_CELLS = 800
_REACH_PIXELS = 0.8
"""A point farther than this from every pixel in use lies in a gap."""


@kernel
def _ring_sums(entries: Any, ring_of: Any, values: Any, sums: Any) -> None:
    starts, pixels, counts = entries
    for pattern in range(len(starts) - 1):
        for entry in range(starts[pattern], starts[pattern + 1]):
            ring = ring_of[pixels[entry]]
            if ring >= 0:
                sums[pattern, ring] += counts[entry] * values[pixels[entry]]


def present_sums(rings: Rings, photons: Photons, values: np.ndarray) -> np.ndarray:
    """The sum of values (pixel,) over what each pattern has of each ring: (pattern, ring)."""
    lost = np.zeros((len(photons), len(rings)))
    if photons.missing is not None:
        _ring_sums(photons.missing.arrays, rings.ring_of, values / WHOLE, lost)
    return np.maximum(rings.sums(values) - lost, 0)


def _amounts(rings: Rings, photons: Photons) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies the weight and the background of each pattern (pattern,), to give as many photons as it has."""
    scales, background = photons.table.background_scale.astype(float), rings.of_background.weight
    signal = photons.totals(rings.ring_of >= 0) - scales * present_sums(rings, photons, background).sum(1)
    flat = np.maximum(present_sums(rings, photons, rings.weight).sum(1), 1e-3 * rings.weights.sum() + 1e-30)
    return np.maximum(signal, 0) / flat, scales


@kernel
def _guesses(missing: Any, weight: Any, background: Any, fluences: Any, scales: Any) -> Any:
    starts, pixels, shares = missing
    counts, owed = np.empty(len(pixels), np.int32), 0.5
    for pattern in range(len(starts) - 1):
        for entry in range(starts[pattern], starts[pattern + 1]):
            pixel = pixels[entry]
            # Carrying the remainder on gives whole counts with the right mean and next to no noise.
            owed += shares[entry] / WHOLE * (fluences[pattern] * weight[pixel] + scales[pattern] * background[pixel])
            counts[entry] = int(min(owed, 1e9))
            owed %= 1
    return counts


def filled(rings: Rings, photons: Photons) -> Photons:
    """With the photons of a featureless particle in place of the missing values. `rings` are those of their setup."""
    if (missing := photons.missing) is None:
        return photons
    counts = _guesses(missing.arrays, rings.weight, rings.of_background.weight, *_amounts(rings, photons))
    lit = np.flatnonzero(counts)
    guesses = Photons(np.searchsorted(lit, missing.starts), missing.pixels[lit], counts[lit])
    return replace(Photons.added([photons, guesses]), rows=photons.rows, missing=None)


@lru_cache(maxsize=4)
def _pixel_map(detector: Detector, setup: int) -> tuple[np.ndarray, float]:
    """The pixel (x, y) that each cell of a square about the beam lies in, or -1; and the cells to a voxel."""
    from scipy.spatial import KDTree

    used = np.flatnonzero((detector.mask < IGNORED) & (detector.setups == setup))
    tree = KDTree(detector.position_voxels[used])
    pitch, reach = float(np.median(tree.query(tree.data, [2])[0])), float(abs(tree.data).max())
    middle = int(np.clip(_CELLS_PER_PIXEL * reach / max(pitch, 1e-6), 1, _MOST_CELLS / 2))
    cells = np.moveaxis(np.indices((2 * middle + 1,) * 2) - middle, 0, -1) * (reach / middle)
    nearest = tree.query(cells, distance_upper_bound=_REACH_PIXELS * pitch)[1]
    return np.append(used, -1).astype(np.int32)[nearest], middle / reach


@kernel
def _resample(
    entries: Any,
    targets: Any,
    positions: Any,
    pixel_map: Any,
    per_voxel: float,
    correction: Any,
    weight: Any,
    background: Any,
    sizes: Any,
    centres: Any,
    fluences: Any,
    scales: Any,
) -> Any:
    starts, pixels, counts = entries
    room = min(len(targets) * len(sizes), 4 * len(pixels) + len(targets) * (len(sizes) // 8 + 1))
    new_starts, new_pixels, new_counts = np.zeros_like(starts), np.empty(room, np.int32), np.empty(room, np.int32)
    frame, middle, end, owed = np.zeros(len(correction)), len(pixel_map) // 2 + 0.5, 0, 0.5
    for pattern in range(len(sizes)):
        for entry in range(starts[pattern], starts[pattern + 1]):
            frame[pixels[entry]] += counts[entry] / max(correction[pixels[entry]], 1e-30)
        stretch = per_voxel / sizes[pattern]
        first_x, first_y = middle + centres[pattern, 0] * per_voxel, middle + centres[pattern, 1] * per_voxel
        for target in targets:
            x, y = first_x + positions[target, 0] * stretch, first_y + positions[target, 1] * stretch
            source = pixel_map[int(x), int(y)] if 0 <= x < len(pixel_map) and 0 <= y < len(pixel_map) else -1
            if source >= 0:
                owed += frame[source] * correction[target]
            else:
                owed += fluences[pattern] * weight[target] + scales[pattern] * background[target]
            if owed >= 1 and end < room:
                new_pixels[end], new_counts[end] = target, int(min(owed, 1e9))
                owed, end = owed - int(owed), end + 1
        new_starts[pattern + 1] = end
        for entry in range(starts[pattern], starts[pattern + 1]):
            frame[pixels[entry]] = 0
    return new_starts, new_pixels[:end].copy(), new_counts[:end].copy()


def undo_size_and_centre(rings: Rings, setup: int, photons: Photons, shots: PatternTable) -> Photons:
    """The pixels in `rings` of patterns of one setup, with the sizes and centres of `shots` undone.

    Each pixel takes the count of the one that saw its q, or a featureless particle's if none did.
    """
    if "given_fluence" in photons.table.known:
        # The copy of a larger particle stays as bright as that was.
        shots = shots.having(given_fluence=photons.table.given_fluence * shots.size**6)
    photons = filled(rings, replace(photons, rows=shots))
    if (shots.size == 1).all() and not shots.centre_voxels.any():
        return photons
    detector, (fluences, scales) = rings.detector, _amounts(rings, photons)
    targets = np.flatnonzero((rings.ring_of >= 0) & (detector.setups == setup))
    # The harmonics are summed fastest with each ring's pixels together.
    targets = targets[np.argsort(rings.ring_of[targets], kind="stable")]
    starts, pixels, counts = _resample(
        photons.arrays, targets, detector.position_voxels, *_pixel_map(detector, setup), detector.correction,
        rings.weight, rings.of_background.weight, shots.size, shots.centre_voxels, fluences * shots.size**2, scales,
    )  # fmt: skip
    return Photons(starts, pixels, counts, shots)


def radial_profiles(rings: Rings, photons: Photons) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """What `first_estimates.sizes` takes: counts, background and exposure (pattern, ring), and the rings' radii."""
    used = (rings.weight > 0) & (rings.detector.mask == GOOD)
    rings = replace(rings, ring_of=np.where(used, rings.ring_of, -1).astype(np.int32))
    setups = photons.table.setup[:, None] == np.arange(rings.detector.setups.max() + 1)
    background, exposure = (
        setups @ [rings.sums(values * (rings.detector.setups == setup)) for setup in range(setups.shape[1])]
        for values in (rings.of_background.weight, rings.detector.correction)
    )
    held, background = rings.weights > 0, background * photons.table.background_scale[:, None]
    return rings.counts(photons)[:, held], background[:, held], exposure[:, held], rings.radius_voxels[held]
