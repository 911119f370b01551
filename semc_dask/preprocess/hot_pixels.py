"""Counts that diffraction cannot have made, such as a cosmic ray's.

A speckle spans several pixels, so no one pixel can hold most of the photons of its ring. One that
does would print itself on the volume, however many patterns there are.
"""

from dataclasses import replace

import numpy as np

from semc_dask.constants.outliers import HOT_LEAST_COUNT, HOT_LEAST_PIXELS, HOT_RING_SHARE
from semc_dask.data.detector import MERGE_ONLY, Detector
from semc_dask.data.photons import Photons, entries
from semc_dask.data.rings import ring_numbers
from semc_dask.runtime.simd import kernel


def wide_rings(detector: Detector) -> np.ndarray:
    """The ring of each pixel (pixel,) for `separate`; -1 where there are too few pixels to judge by."""
    width_voxels = max(2 * detector.pitch_voxels, detector.range_voxels(MERGE_ONLY)[1] / 40)
    numbers = ring_numbers(detector, width_voxels, MERGE_ONLY)
    return np.where(np.bincount(numbers + 1)[numbers + 1] < HOT_LEAST_PIXELS, -1, numbers).astype(np.int32)


@kernel
def _find(starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, ring_of: np.ndarray) -> np.ndarray:
    hot, totals = np.zeros(len(pixels), np.bool_), np.zeros(ring_of.max() + 2, np.int64)
    for pattern in range(len(starts) - 1):
        highest = 0
        for entry in entries(starts, pattern):
            highest = max(highest, counts[entry])
        if highest < HOT_LEAST_COUNT:
            continue
        totals[:] = 0
        for entry in entries(starts, pattern):
            totals[np.uint64(ring_of[np.uint32(pixels[entry])] + 1)] += counts[entry]
        for entry in entries(starts, pattern):
            if counts[entry] >= HOT_LEAST_COUNT:
                ring = ring_of[pixels[entry]]
                hot[entry] = ring >= 0 and counts[entry] > HOT_RING_SHARE * totals[ring + 1]
    return hot


def separate(photons: Photons, ring_of: np.ndarray) -> tuple[Photons, Photons]:
    """The photons without their hot pixels, and those."""
    hot = _find(photons.starts, photons.pixels, photons.counts, ring_of)
    if photons.missing is not None and hot.any():
        # A ring that is mostly missing has too few pixels left to judge by.
        places, n_rings = np.flatnonzero(hot), int(ring_of.max()) + 1
        left = np.bincount(ring_of + 1)[1:] - photons.missing_sums(np.ones(len(ring_of)), ring_of, n_rings)
        hot[places] = (
            left[np.searchsorted(photons.starts, places, "right") - 1, ring_of[photons.pixels[places]]]
            >= HOT_LEAST_PIXELS
        )
    places = np.flatnonzero(hot)
    hot_counts = Photons(np.searchsorted(places, photons.starts), photons.pixels[places], photons.counts[places])
    if not len(places):
        return photons, hot_counts
    starts = photons.starts - hot_counts.starts
    return replace(photons, starts=starts, pixels=photons.pixels[~hot], counts=photons.counts[~hot]), hot_counts
