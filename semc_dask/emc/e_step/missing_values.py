"""Stand-ins for the values that single patterns lack.

The search on the grid expands one model for all patterns, so none may have a gap of its own. These copies only serve
to find roughly where a pattern lies. What is fitted and merged are the counts as they were measured.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from semc_dask.data.photons import WHOLE, Photons
from semc_dask.data.rings import Rings
from semc_dask.runtime.simd import kernel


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


def fill_missing(rings: Rings, photons: Photons) -> Photons:
    """With the photons of a featureless particle in place of the missing values. `rings` are those of their setup."""
    if (missing := photons.missing) is None:
        return photons
    counts = _guesses(missing.arrays, rings.weight, rings.of_background.weight, *_amounts(rings, photons))
    lit = np.flatnonzero(counts)
    guesses = Photons(np.searchsorted(lit, missing.starts), missing.pixels[lit], counts[lit])
    return replace(Photons.added([photons, guesses]), rows=photons.rows, missing=None)
