"""Streaming patterns into a new store."""

import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import GOOD
from semc_dask.data.pattern_table import LEFT_OUT, PatternTable
from semc_dask.data.photons import Photons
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

    screened_out: tuple[np.ndarray, ...]
    """Runs (pattern,) of that column of the table."""
    n_patterns: int
    n_hot: int
    powder: np.ndarray
    """(pixel,), on the files' own pixels, of the patterns in use."""
    screened_out_powder: np.ndarray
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
    parts, hot_parts, uses, powder = [], [], [], np.zeros(n_pixels, np.int64)
    for photons, in_use in pieces(source, first, first + plan.block_patterns, plan.read_patterns):
        photons, hot = hot_pixels.separate(photons, plan.wide_rings)
        powder += (photons if in_use.all() else photons.take(np.flatnonzero(in_use))).powder(n_pixels)
        parts.append(plan.bins.photons(photons))
        hot_parts.append(plan.bins.photons(hot))
        uses.append(in_use)
    photons, hot = Photons.joined(parts), Photons.joined(hot_parts)
    layout.write_block(store, source.identity, block, photons, hot, plan.shell_of, detector.mask)

    unusual, signal, counts = plan.screen.judge(photons)
    screened_out, passed = np.concatenate(uses) & unusual, np.concatenate(uses) & ~unusual
    moments = fluence.moments(counts[passed], 1.0, (counts - signal)[passed])
    screened_out_powder = photons.take(np.flatnonzero(screened_out)).powder(len(detector))
    return ImportTotals((screened_out,), len(photons), len(hot.pixels), powder, screened_out_powder, (moments,))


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


def _pixels(source: Source, plan: Plan, totals: ImportTotals, table: PatternTable) -> layout.Pixels:
    """The bins, with what the patterns that passed the screen put in them."""
    bins, setups = plan.bins, plan.bins.detector.setups
    passed = table.take(np.flatnonzero((table.flag != LEFT_OUT) & ~table.screened_out))
    counts, scales = (np.bincount(passed.setup, each, setups.max() + 1) for each in (None, passed.background_scale))
    powder, divisor = bins.sums(totals.powder).astype(np.int64), np.maximum(counts, 1)[setups]
    mean, good = (powder - totals.screened_out_powder) / divisor, bins.detector.mask == GOOD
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
    given, identity = source.detector, source.identity
    table = source.table.having(screened_out=np.concatenate(totals.screened_out))
    if not totals.powder.any():
        raise InputError(source.path, "holds no photons", "Check the conversion that wrote it")
    if not totals.powder[given.mask == GOOD].any():
        raise InputError(
            source.path, "holds no photons in the pixels with mask 0", "Check the detector's mask, where 0 means good"
        )
    pixels, factor, nodes = _pixels(source, plan, totals, table), binning.voxel_factor(given), []
    layout.write_pixels(store, identity, pixels)
    layout.write_patterns(store, identity, table)
    if factor > 1 or not np.array_equal(pixels.detector.correction, given.correction):
        nodes.append(layout.write_given(store, identity, given, totals.powder))
    if source.start_model is not None:
        start = refinement.from_volume(source.start_model, pixels.shells().radius_voxels * factor)
        nodes.append(layout.write_start(store, identity, start))
    hot_warning = (
        f"Left out as cosmic rays or hot pixels: {totals.n_hot} counts that each outweigh the rest of their ring"
    )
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
        setup_patterns=tuple(
            np.bincount(table.setup[table.flag != LEFT_OUT], minlength=given.setups.max() + 1).tolist()
        ),
        symmetry=source.symmetry,
        optional_nodes=tuple(nodes),
        warnings=(*warnings, *[hot_warning] * (totals.n_hot > 0)),
        input_doubts=tuple(source.doubts()),
    )
    layout.write_header(store, header)
