"""Finding patterns that are in the data more than once, by their content.

A pattern and its copy in different halves would agree on their noise, and so flatter CC1/2.
"""

import numpy as np

from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.losses import named
from semc_dask.data.photons import Photons
from semc_dask.runtime.simd import kernel

FINGERPRINT = np.dtype([("hash", "<u8"), ("n_lit", "<i4")])
_SPARE_NATS = 12
"""Chance makes any two patterns of a data set pass for copies less than once in e to this power data sets."""
_LEAST_NATS_PER_PIXEL = 0.5
"""Two Poisson counts, of which one is not 0, are equal with a chance of under 0.37, which is one nat. Half is safe."""
_STRETCH = 16
"""Patterns that are too faint to tell by themselves are copies if so many in a row are repeated."""


@kernel
def _hashes(
    starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, mask: np.ndarray, first_pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    hashes, n_lit = np.zeros(len(starts) - 1, np.uint64), np.zeros(len(starts) - 1, np.int32)
    for pattern in range(len(hashes)):
        # A sum does not depend on the order of the pixels, or on how a count is spread over entries.
        total, lit, first = np.uint64(0), 0, first_pixels[pattern]
        for entry in range(starts[pattern], starts[pattern + 1]):
            pixel = np.uint32(pixels[np.uint64(entry)])
            count = counts[np.uint64(entry)] * (mask[pixel] < IGNORED)
            key = np.uint64(pixel - first + 1) * np.uint64(0x9E3779B97F4A7C15)
            key = (key ^ (key >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
            total += (key ^ (key >> np.uint64(29))) * np.uint64(count)
            lit += count > 0
        hashes[pattern], n_lit[pattern] = total, lit
    return hashes, n_lit


def fingerprints(photons: Photons, detector: Detector) -> np.ndarray:
    """(pattern,), of FINGERPRINT. Ignored pixels do not count, nor does which setup a pattern was given."""
    setups = photons.table.setup
    firsts = np.zeros(len(photons), np.intp) if detector.setup_of is None else detector.setup_of.searchsorted(setups)
    found = np.empty(len(photons), FINGERPRINT)
    found["hash"], found["n_lit"] = _hashes(photons.starts, photons.pixels, photons.counts, detector.mask, firsts)
    return found


def _repeats(hashes: np.ndarray) -> np.ndarray:
    """Whether each equals an earlier one."""
    repeats = np.ones(len(hashes), bool)
    repeats[np.unique(hashes, return_index=True)[1]] = False
    return repeats


def find(prints: np.ndarray, in_use: np.ndarray, powder: np.ndarray, detector: Detector) -> np.ndarray:
    """Which patterns (pattern,) in use repeat an earlier one. `powder` (pixel,) is the sum of those in use."""
    copies, hashes, n_lit = np.zeros(len(prints), bool), prints["hash"][in_use], prints["n_lit"][in_use]
    repeats = _repeats(hashes) & (n_lit > 0)
    if not repeats.any():
        return copies
    # The chance that two photons meet in a pixel. Then n lit pixels are the same with a chance of at most n! c^n.
    sums = np.multiply(powder, detector.mask < IGNORED, dtype=np.float32)
    parts = np.split(sums, [] if detector.setup_of is None else np.flatnonzero(np.diff(detector.setup_of)) + 1)
    chance = max(float(part @ part) / max(float(part.sum()), 1) ** 2 for part in parts)
    by_count = np.r_[0, -np.cumsum(np.log(np.arange(1, n_lit.max() + 1) * max(chance, 1e-12)))]
    nats = np.maximum(by_count[n_lit], _LEAST_NATS_PER_PIXEL * n_lit)
    enough = 2 * np.log(len(hashes)) + _SPARE_NATS
    sure = repeats & (nats > enough)
    if (repeats & ~sure).any() and (count := len(hashes) - _STRETCH + 1) > 0:
        stretches, window = np.zeros(count, np.uint64), np.ones(_STRETCH)
        for step in range(_STRETCH):
            stretches = stretches * np.uint64(0x94D049BB133111EB) + hashes[step : step + count]
        repeated = _repeats(stretches) & (np.convolve(nats, window, "valid") > enough)
        # A stretch may overhang the repeated part by a few patterns that are equal by chance, which costs little.
        sure |= repeats & (np.convolve(repeated, window) > 0)
    copies[in_use] = sure
    return copies


def warnings(copies: np.ndarray) -> list[str]:
    """What to tell the user of the copies (pattern,), bool."""
    if not len(numbers := np.flatnonzero(copies)):
        return []
    return [
        f"{len(numbers):,} patterns ({named(numbers)}) are copies of earlier ones. They are left out, since the two "
        "halves would otherwise not be independent"
    ]
