"""Streaming patterns into a new store."""

import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import GOOD
from semc_dask.data.photons import Photons, tags_of
from semc_dask.data.source import Source
from semc_dask.emc.schedule import refinement
from semc_dask.errors import InputError
from semc_dask.model import fluence
from semc_dask.preprocess import binning, hot_pixels, survey
from semc_dask.store import layout
from semc_dask.store.import_plan import Plan, pieces

_MOST_THREADS = 4


@dataclass(frozen=True, eq=False)
class ImportTotals:
    """What consecutive blocks add to the store's totals."""

    kinds: tuple[np.ndarray, ...]
    """Runs (pattern,) of `layout.ORDINARY` and so on."""
    n_patterns: int
    n_strays: int
    powder: np.ndarray
    """(pixel,), on the files' own pixels, of the patterns in use."""
    odd_powder: np.ndarray
    """(bin,)."""
    count_moments: tuple[np.ndarray, ...]
    """Of each block, so that their sum does not depend on who wrote which."""

    def __add__(self, other: "ImportTotals") -> "ImportTotals":
        return ImportTotals(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def copy_block(store: Path, source: Source, plan: Plan, block: int) -> ImportTotals:
    """Write one block. Doing it twice does no harm."""
    first, detector, n_pixels = block * plan.block_patterns, plan.bins.detector, len(source.detector)
    parts, stray_parts, uses, powder = [], [], [], np.zeros(n_pixels, np.int64)
    for photons, in_use in pieces(source, first, first + plan.block_patterns, plan.read_patterns):
        photons, stray = hot_pixels.separate(photons, plan.wide_rings)
        powder += (photons if in_use.all() else photons.take(np.flatnonzero(in_use))).powder(n_pixels)
        parts.append(plan.bins.photons(photons))
        stray_parts.append(plan.bins.photons(stray))
        uses.append(in_use)
    photons, stray = Photons.joined(parts), Photons.joined(stray_parts)
    layout.write_block(store, source.identity, block, photons, stray, plan.shell_of, detector.mask)

    odd, signal, counts = plan.screen.judge(photons)
    kinds = np.select([~np.concatenate(uses), odd], [layout.LEFT_OUT, layout.ODD], layout.ORDINARY).astype(np.uint8)
    moments = fluence.moments(counts[kinds == layout.ORDINARY], 1.0, (counts - signal)[kinds == layout.ORDINARY])
    odd_powder = photons.take(np.flatnonzero(kinds == layout.ODD)).powder(len(detector))
    return ImportTotals((kinds,), len(photons), len(stray.pixels), powder, odd_powder, (moments,))


def with_one_reader(source: Source) -> Source:
    """The same source, for threads that must take turns to read it."""
    turn = threading.Lock()

    def read(first: int, stop: int) -> Photons:
        with turn:
            return source.read(first, stop)

    return replace(source, read=read)


def copy_blocks(
    store: Path, source: Source, plan: Plan, n_threads: int, blocks: range | None = None
) -> Generator[ImportTotals, None, None]:
    """Write some blocks, or all, from threads of this process."""
    shared, pool = with_one_reader(source), ThreadPoolExecutor(min(n_threads, _MOST_THREADS))
    try:
        yield from pool.map(lambda block: copy_block(store, shared, plan, block), blocks or range(plan.n_blocks))
    finally:
        pool.shutdown(cancel_futures=True)


def _pixels(source: Source, plan: Plan, totals: ImportTotals, kinds: np.ndarray) -> layout.Pixels:
    """The bins, with what the ordinary patterns put in them."""
    bins, setups = plan.bins, plan.bins.detector.setups
    tags = tags_of(np.flatnonzero(kinds == layout.ORDINARY), source.detector_of_pattern, source.background_scales)
    counts, scales = (np.bincount(tags["setup"], each, setups.max() + 1) for each in (None, tags["background_scale"]))
    powder, divisor = bins.sums(totals.powder).astype(np.int64), np.maximum(counts, 1)[setups]
    mean, good = (powder - totals.odd_powder) / divisor, bins.detector.mask == GOOD
    background = None if source.background is None else bins.sums(source.background)
    unwanted = None if background is None else background * scales[setups] / divisor
    if unwanted is not None and unwanted @ good >= mean @ good:
        cause = "holds no more photons than the background that was given for it"
        raise InputError(source.path, cause, "Give the background as the photons expected in one pattern")
    # A detector that no pattern in use came from measures nothing.
    detector = replace(bins.detector, correction=bins.detector.correction * np.where(counts, 1, 1e-12)[setups])
    detector = survey.matched_setups(detector, mean if unwanted is None else mean - unwanted)
    return layout.Pixels(detector, plan.shell_of, powder, survey.expected_pattern(detector, mean, unwanted), background)


def finish(store: Path, source: Source, plan: Plan, totals: ImportTotals, warnings: list[str]) -> None:
    """Write all but the blocks, and last of all the header."""
    given, identity, kinds = source.detector, source.identity, np.concatenate(totals.kinds)
    if not totals.powder.any():
        raise InputError(source.path, "holds no photons", "Check the conversion that wrote it")
    if not totals.powder[given.mask == GOOD].any():
        raise InputError(
            source.path, "holds no photons in the pixels with mask 0", "Check the detector's mask, where 0 means good"
        )
    pixels, factor, nodes = _pixels(source, plan, totals, kinds), binning.voxel_factor(given), []
    layout.write_pixels(store, identity, pixels)
    layout.write_patterns(store, identity, kinds, source.detector_of_pattern, source.background_scales)
    if factor > 1 or not np.array_equal(pixels.detector.correction, given.correction):
        nodes.append(layout.write_given(store, identity, given, totals.powder))
    if source.start_model is not None:
        start = refinement.from_volume(source.start_model, pixels.shells().radius_voxels * factor)
        nodes.append(layout.write_start(store, identity, start))
    strayed = (
        f"Left out as cosmic rays or hot pixels: {totals.n_strays} counts that each outweigh the rest of their ring"
    )
    in_use = tags_of(np.flatnonzero(kinds != layout.LEFT_OUT), source.detector_of_pattern, None)
    header = layout.Header(
        identity=identity,
        n_patterns=source.n_patterns,
        block_patterns=plan.block_patterns,
        n_shells=int(plan.shell_of.max()) + 1,
        fringe_voxels=plan.fringe_voxels,
        fit_fluence=source.fit_fluence,
        count_moments=tuple(map(float, np.sum(totals.count_moments, axis=0))),
        wavelength_angstrom=source.wavelength_angstrom,
        ewald_radius_voxels=given.ewald_radius_voxels,
        voxel_factor=factor,
        setup_patterns=tuple(np.bincount(in_use["setup"], minlength=given.setups.max() + 1).tolist()),
        symmetry=source.symmetry,
        optional_nodes=tuple(nodes),
        warnings=(*warnings, *[strayed] * (totals.n_strays > 0)),
        doubts=tuple(source.doubts()),
    )
    layout.write_header(store, header)
