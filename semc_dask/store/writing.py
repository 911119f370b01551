"""Streaming patterns into a new store."""

import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.emc import binning, fluence, refinement, strays, survey
from semc_dask.emc.detector import GOOD
from semc_dask.emc.photons import TAGS, Photons
from semc_dask.emc.source import Source
from semc_dask.errors import InputError
from semc_dask.store import layout

_BLOCK_ENTRIES = 1 << 21
_BLOCK_PATTERNS = (64, 16384)
_MOST_THREADS = 4
_SURVEY_PLACES = 8
_SURVEY_ENTRIES = 600_000
_SURVEY_PATTERNS = (256, 16384)


@dataclass(frozen=True, eq=False)
class Totals:
    """What some blocks add to the store's totals."""

    n_patterns: int
    n_strays: int
    powder: np.ndarray
    """(pixel,), on the files' own pixels, of the patterns in use."""
    count_moments: np.ndarray

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True, eq=False)
class Plan:
    """What the survey decided. With it, any process that can read the source can write any block."""

    fringe_voxels: float
    bins: binning.Bins
    shell_of: np.ndarray
    """(bin,)."""
    wide_rings: np.ndarray
    """(pixel,), for `strays.separate`."""
    block_patterns: int
    read_patterns: int
    """How many to read at once, before binning has shrunk them."""

    def n_blocks(self, source: Source) -> int:
        """How many blocks the source fills."""
        return -(-source.n_patterns // self.block_patterns)


def _pieces(source: Source, first: int, stop: int, size: int) -> Iterator[tuple[Photons, np.ndarray]]:
    """A range of patterns, `size` at a time, each with the numbers (pattern,) of its patterns."""
    stop = min(stop, source.n_patterns)
    for at in range(first, stop, size):
        yield source.read(at, min(at + size, stop)), np.arange(at, min(at + size, stop))


def _in_use(source: Source, photons: Photons, numbers: np.ndarray) -> tuple[Photons, np.ndarray]:
    if source.left_out is None:
        return photons, numbers
    kept = np.flatnonzero(~source.left_out[numbers])
    return photons.take(kept), numbers[kept]


def _sample(source: Source, count: int, size: int) -> Iterator[Photons]:
    """About `count` patterns from all through the source, whose beginning may not be typical."""
    numbers = np.arange(source.n_patterns) if source.left_out is None else np.flatnonzero(~source.left_out)
    length = len(numbers) if count >= len(numbers) else count // _SURVEY_PLACES
    for first in np.unique(np.linspace(0, len(numbers) - length, _SURVEY_PLACES).astype(int)):
        for piece in _pieces(source, int(numbers[first]), int(numbers[first + length - 1]) + 1, size):
            yield _in_use(source, *piece)[0]


def surveyed(source: Source) -> Plan:
    """Look at a sample, and choose the bins, the shells and the size of a block."""
    if source.left_out is not None and source.left_out.all():
        raise InputError(source.path, "has every pattern left out", "Check the blacklist, where 1 means leave out")
    detector, wide_rings = binning.coarsened(source.detector), strays.wide_rings(source.detector)
    glimpse = [(len(part.pixels), len(part)) for part in _sample(source, 4 * _SURVEY_PLACES, 4)]
    entries = max(np.divide(*np.sum(glimpse, axis=0)), 1)
    read_patterns = int(np.clip(_BLOCK_ENTRIES / entries, 1, _BLOCK_PATTERNS[1]))
    count, coarse = int(np.clip(_SURVEY_ENTRIES / entries, *_SURVEY_PATTERNS)), binning.for_survey(detector)
    parts = _sample(source, count, read_patterns)
    sample = Photons.joined([coarse.photons(strays.separate(part, wide_rings)[0]) for part in parts])
    fringe_voxels = survey.fringe_period(coarse.detector, sample)
    bins = binning.for_fringe(detector, fringe_voxels)
    block_patterns = int(np.clip(_BLOCK_ENTRIES * len(sample) / max(len(sample.pixels), 1), *_BLOCK_PATTERNS))
    if bins.bin_of is None:
        read_patterns = block_patterns
    shell_of = survey.choose_shells(bins.detector, fringe_voxels)
    return Plan(fringe_voxels, bins, shell_of, wide_rings, block_patterns, read_patterns)


def _tags(source: Source, numbers: np.ndarray) -> np.ndarray:
    tags = np.empty(len(numbers), TAGS)
    tags["setup"] = 0 if source.detector_of_pattern is None else source.detector_of_pattern[numbers]
    tags["background_scale"] = 1 if source.background_scales is None else source.background_scales[numbers]
    return tags


def copy_block(store: Path, source: Source, plan: Plan, block: int) -> Totals:
    """Write one block. Doing it twice does no harm."""
    good, first, bins = source.detector.mask == GOOD, block * plan.block_patterns, plan.bins
    kept, stray, totals = [], [], Totals(0, 0, np.zeros(len(good), np.int64), np.zeros(3))
    unwanted = 0 * good if source.background is None else source.background * good
    unwanted = np.bincount(source.detector.setups, unwanted)
    for photons, numbers in _pieces(source, first, first + plan.block_patterns, plan.read_patterns):
        photons, found = strays.separate(photons, plan.wide_rings)
        kept.append(bins.photons(photons))
        stray.append(bins.photons(found))
        used, numbers = _in_use(source, photons, numbers)
        tags = _tags(source, numbers)
        moments = fluence.moments(used.totals(good), 1.0, unwanted[tags["setup"]] * tags["background_scale"])
        totals += Totals(len(photons), len(found.pixels), used.powder(len(good)), moments)
    whole = kept[0] if len(kept) == 1 else Photons.joined(kept)
    layout.write_block(store, source.identity, block, whole, Photons.joined(stray), plan.shell_of, bins.detector.mask)
    return totals


def copy_blocks(store: Path, source: Source, plan: Plan, n_threads: int) -> Generator[Totals, None, None]:
    """Write all blocks from threads of this process, which take turns to read."""
    one_reader = threading.Lock()

    def read(first: int, stop: int) -> Photons:
        with one_reader:
            return source.read(first, stop)

    shared, pool = replace(source, read=read), ThreadPoolExecutor(min(n_threads, _MOST_THREADS))
    try:
        yield from pool.map(lambda block: copy_block(store, shared, plan, block), range(plan.n_blocks(source)))
    finally:
        pool.shutdown(cancel_futures=True)


def _warnings(source: Source, totals: Totals) -> tuple[str, ...]:
    found = list(source.warnings())
    if totals.n_strays:
        found.append(
            f"Left out as cosmic rays or hot pixels: {totals.n_strays} counts that each outweigh the rest of their ring"
        )
    return tuple(found)


def finish(store: Path, source: Source, plan: Plan, totals: Totals) -> None:
    """Write all but the blocks, and last of all the header."""
    if not totals.powder.any():
        raise InputError(source.path, "holds no photons", "Check the conversion that wrote it")
    if not totals.powder[source.detector.mask == GOOD].any():
        raise InputError(
            source.path, "holds no photons in the pixels with mask 0", "Check the detector's mask, where 0 means good"
        )
    bins, tags = plan.bins, _tags(source, np.arange(source.n_patterns))
    left_out = np.zeros(source.n_patterns, bool) if source.left_out is None else source.left_out
    n_setups, used = int(source.detector.setups.max()) + 1, tags[~left_out]
    counts = np.bincount(used["setup"], minlength=n_setups)
    scales = np.bincount(used["setup"], used["background_scale"], n_setups) / np.maximum(counts, 1)
    powder, setups = bins.sums(totals.powder).astype(np.int64), bins.detector.setups
    # A detector that no pattern in use came from measures nothing.
    detector = replace(bins.detector, correction=bins.detector.correction * np.where(counts, 1, 1e-12)[setups])
    mean = powder / np.maximum(counts, 1)[setups]
    background = None if source.background is None else bins.sums(source.background)
    unwanted = None if background is None else background * scales[setups]
    if unwanted is not None and unwanted @ (detector.mask == GOOD) >= mean @ (detector.mask == GOOD):
        cause = "holds no more photons than the background that was given for it"
        raise InputError(source.path, cause, "Give the background as the photons expected in one pattern")
    detector = survey.matched_setups(detector, mean if unwanted is None else mean - unwanted)
    expected = survey.expected_pattern(detector, mean, unwanted)
    pixels = layout.Pixels(detector, plan.shell_of, powder, expected, background)
    layout.write_pixels(store, source.identity, pixels)

    given = source.detector
    nodes = []
    if not np.array_equal(detector.correction, given.correction) or binning.voxel_factor(given) > 1:
        nodes.append(layout.write_given(store, source.identity, given, totals.powder))
    if any(part is not None for part in (source.left_out, source.detector_of_pattern, source.background_scales)):
        nodes.append(layout.write_tags(store, source.identity, tags, left_out))
    if source.start_model is not None:
        radii = pixels.shells().radius_voxels * binning.voxel_factor(given)
        nodes.append(layout.write_start(store, source.identity, refinement.from_volume(source.start_model, radii)))
    header = layout.Header(
        identity=source.identity,
        n_patterns=source.n_patterns,
        block_patterns=plan.block_patterns,
        n_shells=int(plan.shell_of.max()) + 1,
        fringe_voxels=plan.fringe_voxels,
        fit_fluence=source.fit_fluence,
        count_moments=tuple(map(float, totals.count_moments)),
        wavelength_angstrom=source.wavelength_angstrom,
        ewald_radius_voxels=given.ewald_radius_voxels,
        voxel_factor=binning.voxel_factor(given),
        setup_patterns=tuple(map(int, counts)),
        symmetry=source.symmetry,
        optional_nodes=tuple(nodes),
        warnings=_warnings(source, totals),
    )
    layout.write_header(store, header)
