"""Streaming patterns into a new store."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from semc_dask.emc import fluence, strays, survey
from semc_dask.emc.detector import GOOD
from semc_dask.emc.photons import Photons
from semc_dask.emc.source import Source
from semc_dask.errors import InputError
from semc_dask.store import layout

_BLOCK_ENTRIES = 1 << 21
_BLOCK_PATTERNS = (64, 16384)
_MOST_THREADS = 4
_SURVEY_PLACES = 8
_SURVEY_ENTRIES = 600_000
_SURVEY_PATTERNS = (256, 16384)


def _sample(source: Source, count: int) -> Photons:
    """About `count` patterns from all through the source, whose beginning may not be typical."""
    if count >= source.n_patterns:
        return source.read(0, source.n_patterns)
    length = count // _SURVEY_PLACES
    firsts = np.linspace(0, source.n_patterns - length, _SURVEY_PLACES).astype(int)
    return Photons.joined([source.read(first, first + length) for first in firsts])


def write_store(store: Path, source: Source, n_threads: int, advance: Callable[[int], None]) -> int:
    """Survey a sample, choose the shells, and write block after block. Return the number of stray counts.

    `advance` hears how many patterns are in.
    """
    detector, glimpse = source.detector, _sample(source, 8 * _SURVEY_PLACES)
    entries, wide_rings = max(len(glimpse.pixels) / len(glimpse), 1), strays.wide_rings(detector)
    sample, _ = strays.separate(_sample(source, int(np.clip(_SURVEY_ENTRIES / entries, *_SURVEY_PATTERNS))), wide_rings)
    fringe_voxels = survey.fringe_period(detector, sample)
    powder = np.zeros(len(detector), np.int64)
    pixels = layout.Pixels(detector, survey.choose_shells(detector, fringe_voxels), powder)
    block_patterns = int(np.clip(_BLOCK_ENTRIES * len(sample) / max(len(sample.pixels), 1), *_BLOCK_PATTERNS))
    one_reader = threading.Lock()

    def copy(block: int) -> tuple[int, np.ndarray, np.ndarray]:
        with one_reader:
            photons = source.read(block * block_patterns, (block + 1) * block_patterns)
        photons, stray = strays.separate(photons, wide_rings)
        layout.write_block(store, source.identity, block, photons, stray, pixels)
        return len(stray.pixels), photons.powder(len(detector)), photons.totals(detector.mask == GOOD)

    done, n_strays, moments = 0, 0, np.zeros(3)
    pool = ThreadPoolExecutor(min(n_threads, _MOST_THREADS))
    try:
        for found, summed, counts in pool.map(copy, range(-(-source.n_patterns // block_patterns))):
            powder += summed
            done, n_strays, moments = done + len(counts), n_strays + found, moments + fluence.moments(counts, 1.0)
            advance(done)
    finally:
        pool.shutdown(cancel_futures=True)
    if not powder.any():
        raise InputError(source.path, "holds no photons", "Check the conversion that wrote it")
    if not powder[detector.mask == GOOD].any():
        raise InputError(
            source.path, "holds no photons in the pixels with mask 0", "Check the detector's mask, where 0 means good"
        )

    layout.write_pixels(store, source.identity, pixels)
    header = layout.Header(
        identity=source.identity,
        n_patterns=source.n_patterns,
        block_patterns=block_patterns,
        n_shells=int(pixels.shell_of.max()) + 1,
        fringe_voxels=fringe_voxels,
        fit_fluence=source.fit_fluence,
        count_moments=tuple(map(float, moments)),
        wavelength_angstrom=source.wavelength_angstrom,
        ewald_radius_voxels=detector.ewald_radius_voxels,
    )
    layout.write_header(store, header)
    return n_strays
