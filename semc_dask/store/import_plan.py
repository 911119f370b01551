"""What is decided from a sample of the patterns before any is written."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.preprocess import binning, hot_pixels, survey, too_bright
from semc_dask.preprocess.screening import Screen

_BLOCK_ENTRIES = 1 << 21
_BLOCK_PATTERNS = (64, 16384)
_SURVEY_PLACES = 16
_SURVEY_ENTRIES = 600_000
_SURVEY_PATTERNS = (256, 16384)
_LITTLE_MISSING = 0.01


@dataclass(frozen=True, eq=False)
class Plan:
    """With this, any process that can read the source can write any block."""

    fringe_voxels: float
    bins: binning.Bins
    shell_of: np.ndarray
    """(bin,)."""
    wide_rings: np.ndarray
    """(pixel,), for `hot_pixels.separate`."""
    screen: Screen
    """For patterns on the bins."""
    block_patterns: int
    n_blocks: int
    read_patterns: int
    """How many to read at once, before binning has shrunk them."""


def pieces(source: Source, first: int, stop: int, size: int) -> Iterator[tuple[Photons, np.ndarray]]:
    """A range of patterns with their rows of the table, `size` at a time, and which of them (pattern,) are in use."""
    stop, size = min(stop, source.n_patterns), min(size, source.most_read_patterns)
    for at in range(first, stop, size):
        rows = source.table.take(span := slice(at, min(at + size, stop)))
        yield replace(source.read(at, span.stop), rows=rows), source.in_use(span)


def _in_use(source: Source) -> np.ndarray:
    """The numbers of the patterns that are not known to be left out or empty."""
    if not len(numbers := np.flatnonzero(source.in_use())):
        raise InputError(source.path, "has every pattern left out", "Check the blacklist, where 1 means leave out")
    return numbers


def _whole(sample: Photons, detector: Detector) -> Photons:
    """The patterns that lack little, if there are enough. A gap that only some have would pass for a speckle."""
    lost = sample.missing_sums(detector.correction, np.zeros(len(detector), np.int32), 1)[:, 0]
    whole = lost <= max(_LITTLE_MISSING * detector.correction.sum(), np.quantile(lost, 0.25) if len(lost) else 0)
    return sample if whole.all() else sample.take(np.flatnonzero(whole))


def _sample(source: Source, count: int, size: int) -> Iterator[Photons]:
    """About `count` patterns in use from all through the source, whose beginning may not be typical."""
    numbers = _in_use(source)
    length = len(numbers) if count >= len(numbers) else count // _SURVEY_PLACES
    middles = (np.arange(_SURVEY_PLACES) + 0.5) / _SURVEY_PLACES
    for first in np.unique((middles * (len(numbers) - length)).astype(int)):
        for photons, in_use in pieces(source, int(numbers[first]), int(numbers[first + length - 1]) + 1, size):
            yield photons if in_use.all() else photons.take(np.flatnonzero(in_use))


def planned(source: Source) -> Plan:
    """Look at a sample, and choose the bins, the shells, what the screen lets through, and the size of a block."""
    detector, wide_rings = binning.coarsened(source.detector), hot_pixels.wide_rings(source.detector)
    # A sample may hit only empty frames. Reading has marked those, so the next one avoids them.
    glimpse: list[tuple[int, int]] = []
    while not glimpse:
        glimpse = [(len(part.pixels), len(part)) for part in _sample(source, 2 * _SURVEY_PLACES, 2) if len(part)]
    entries = max(np.divide(*np.sum(glimpse, axis=0)), 1)
    read_patterns = int(np.clip(_BLOCK_ENTRIES / entries, 1, _BLOCK_PATTERNS[1]))
    count = int(np.clip(_SURVEY_ENTRIES / entries, *_SURVEY_PATTERNS))

    def looked_at(bins: binning.Bins) -> tuple[Photons, Screen]:
        parts: list[Photons] = []
        while not any(map(len, parts)):
            patterns = _sample(source, count, read_patterns)
            parts = [bins.photons(hot_pixels.separate(part, wide_rings)[0]) for part in patterns]
        sample = Photons.joined(parts)
        totals, is_sample = sample.totals(bins.detector.mask < IGNORED), len(sample) < len(_in_use(source))
        if (bright := too_bright.find(totals, np.ones(len(sample), bool), is_sample)).any():
            sample = sample.take(np.flatnonzero(~bright))
        background = None if source.background is None else bins.sums(source.background)
        return sample, Screen(bins.detector, background, sample)

    coarse = binning.for_survey(detector)
    sample, screen = looked_at(coarse)
    passed = sample.take(np.flatnonzero(~screen.judge(sample)[0]))
    fringe_voxels = survey.fringe_period(coarse.detector, _whole(passed, coarse.detector))
    bins = binning.for_fringe(detector, fringe_voxels)
    if bins.bin_of is not None or coarse.bin_of is not None:
        sample, screen = looked_at(bins)
    n_entries = len(sample.pixels) + (0 if sample.missing is None else len(sample.missing.pixels))
    block_patterns = int(np.clip(_BLOCK_ENTRIES * len(sample) / max(n_entries, 1), *_BLOCK_PATTERNS))
    return Plan(
        fringe_voxels,
        bins,
        survey.choose_shells(bins.detector, fringe_voxels),
        wide_rings,
        screen,
        block_patterns,
        -(-source.n_patterns // block_patterns),
        block_patterns if bins.bin_of is None else read_patterns,
    )
