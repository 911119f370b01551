"""Streaming patterns into a new store."""

import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from operator import add
from pathlib import Path

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED
from semc_dask.data.pattern_table import LEFT_OUT, USED, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.emc.schedule import refinement
from semc_dask.errors import InputError
from semc_dask.model import fluence
from semc_dask.preprocess import binning, copies, hot_pixels, survey, too_bright
from semc_dask.store import layout
from semc_dask.store.blocks import write_block
from semc_dask.store.import_plan import Plan, pieces

_MOST_THREADS = 4


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over patterns that are in use."""

    powder: np.ndarray
    """(pixel,), on the files' own pixels."""
    screened_out_powder: np.ndarray
    """(bin,)."""
    missing: np.ndarray
    """(2, bin): how many of those that passed the screen lack a bin, and the sum of their background scales."""
    count_moments: tuple[np.ndarray, ...]
    """Of each block, so that their sum does not depend on who wrote which."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*map(add, vars(self).values(), vars(other).values()))

    def __neg__(self) -> "Sums":
        return Sums(-self.powder, -self.screened_out_powder, -self.missing, tuple(map(np.negative, self.count_moments)))


@dataclass(frozen=True, eq=False)
class ImportTotals:
    """What consecutive blocks add to the store's totals. Each tuple has an array (pattern,) for each block."""

    in_use: tuple[np.ndarray, ...]
    screened_out: tuple[np.ndarray, ...]
    fingerprints: tuple[np.ndarray, ...]
    photons: tuple[np.ndarray, ...]
    """In the pixels that are not ignored, and without the hot ones."""
    n_patterns: int
    n_hot: int
    n_missing: int
    sums: Sums

    def __add__(self, other: "ImportTotals") -> "ImportTotals":
        return ImportTotals(*map(add, vars(self).values(), vars(other).values()))


def _prepared(source: Source, plan: Plan, block: int) -> tuple[Photons, Photons, ImportTotals]:
    """A block's patterns on the bins, their hot pixels, and their totals."""
    first, n_bins, n_pixels = block * plan.block_patterns, len(plan.bins.detector), len(source.detector)
    parts, hot_parts, uses, prints, powder = [], [], [], [], np.zeros(n_pixels, np.int64)
    for photons, in_use in pieces(source, first, first + plan.block_patterns, plan.read_patterns):
        prints.append(copies.fingerprints(photons, source.detector))
        photons, hot = hot_pixels.separate(photons, plan.wide_rings)
        powder += (photons if in_use.all() else photons.take(np.flatnonzero(in_use))).powder(n_pixels)
        parts.append(plan.bins.photons(photons))
        hot_parts.append(plan.bins.photons(hot))
        uses.append(in_use)
    photons, hot, in_use = Photons.joined(parts), Photons.joined(hot_parts), np.concatenate(uses)

    unusual, signal, counts, exposure = plan.screen.judge(photons)
    screened_out, passed = in_use & unusual, in_use & ~unusual
    sums = Sums(
        powder,
        photons.take(np.flatnonzero(screened_out)).powder(n_bins),
        np.array([photons.missing_shares(n_bins, passed * each) for each in (1.0, photons.table.background_scale)]),
        (fluence.moments(counts[passed], exposure[passed], (counts - signal)[passed]),),
    )
    n_missing = 0 if photons.missing is None else len(photons.missing.pixels)
    columns = (
        (in_use,),
        (screened_out,),
        (np.concatenate(prints),),
        (photons.totals(plan.bins.detector.mask < IGNORED),),
    )
    return photons, hot, ImportTotals(*columns, len(photons), len(hot.pixels), n_missing, sums)


def copy_block(store: Path, source: Source, plan: Plan, block: int) -> ImportTotals:
    """Write one block. Doing it twice does no harm."""
    photons, hot, totals = _prepared(source, plan, block)
    write_block(store, source.identity, block, photons, hot, plan.shell_of, plan.bins.detector.mask)
    return totals


def _without(source: Source, plan: Plan, sums: Sums, unwanted: np.ndarray) -> Sums:
    """The sums without some patterns (pattern,), bool, whose blocks are read again to that end."""
    only = replace(source, table=source.table.having(flag=np.where(unwanted, USED, LEFT_OUT)))
    for block in np.unique(np.flatnonzero(unwanted) // plan.block_patterns).tolist():
        sums += -_prepared(only, plan, block)[2].sums
    return sums


def _without_too_bright(source: Source, plan: Plan, sums: Sums, unwanted: np.ndarray) -> Sums:
    """As `_without`. The moments are made anew, since subtracting such squares would leave only their rounding."""
    rest = replace(source, table=source.table.having(flag=np.where(unwanted, LEFT_OUT, source.table.flag)))
    moments = list(sums.count_moments)
    for block in np.unique(np.flatnonzero(unwanted) // plan.block_patterns).tolist():
        (moments[block],) = _prepared(rest, plan, block)[2].sums.count_moments
    return replace(_without(source, plan, sums, unwanted), count_moments=tuple(moments))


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


def _pixels(source: Source, plan: Plan, sums: Sums, table: PatternTable) -> layout.Pixels:
    """The bins, with what the patterns that passed the screen put in them."""
    bins, setups = plan.bins, plan.bins.detector.setups
    passed = table.take(np.flatnonzero((table.flag != LEFT_OUT) & ~table.screened_out))
    counts, scales = (np.bincount(passed.setup, each, setups.max() + 1) for each in (None, passed.background_scale))
    powder, divisor = bins.sums(sums.powder).astype(np.int64), np.maximum(counts, 1)[setups]
    mean, good = (powder - sums.screened_out_powder) / divisor, bins.detector.mask == GOOD
    background = None if source.background is None else bins.sums(source.background)
    unwanted = None if background is None else background * (scales[setups] - sums.missing[1]) / divisor
    if unwanted is not None and unwanted @ good >= mean @ good:
        cause = "holds no more photons than the background that was given for it"
        raise InputError(source.path, cause, "Give the background as the photons expected in one pattern")
    # A detector that no pattern in use came from measures nothing.
    detector = replace(bins.detector, correction=bins.detector.correction * np.where(counts, 1, 1e-12)[setups])
    # The mean pattern is that of a detector whose pixels are dimmed by the share of the patterns that lack them.
    seen = np.maximum(1 - sums.missing[0] / divisor, 1e-9)
    signal = mean if unwanted is None else mean - unwanted
    dimmed = survey.matched_setups(replace(detector, correction=detector.correction * seen), signal)
    expected = survey.expected_pattern(dimmed, mean, unwanted) / seen
    detector = replace(detector, correction=dimmed.correction / seen)
    return layout.Pixels(detector, plan.shell_of, powder, expected, background)


def finish(store: Path, source: Source, plan: Plan, totals: ImportTotals, warnings: list[str]) -> None:
    """Write all but the blocks, and last of all the header."""
    given, identity = source.detector, source.identity
    in_use = np.concatenate(totals.in_use)
    bright = too_bright.find(np.concatenate(totals.photons), in_use)
    sums, in_use = _without_too_bright(source, plan, totals.sums, bright), in_use & ~bright
    repeated = copies.find(np.concatenate(totals.fingerprints), in_use, sums.powder, given)
    sums, in_use = _without(source, plan, sums, repeated), in_use & ~repeated
    flag, screened_out = np.where(in_use, USED, LEFT_OUT), np.concatenate(totals.screened_out) & in_use
    table = source.table.having(flag=flag, screened_out=screened_out)
    if not sums.powder.any():
        raise InputError(source.path, "holds no photons", "Check the conversion that wrote it")
    if not sums.powder[given.mask == GOOD].any():
        raise InputError(
            source.path, "holds no photons in the pixels with mask 0", "Check the detector's mask, where 0 means good"
        )
    pixels, factor, nodes = _pixels(source, plan, sums, table), binning.voxel_factor(given), []
    layout.write_pixels(store, identity, pixels)
    layout.write_patterns(store, identity, table)
    if factor > 1 or not np.array_equal(pixels.detector.correction, given.correction):
        nodes.append(layout.write_given(store, identity, given, sums.powder))
    if "given_fluence" in table.known:
        nodes.append(layout.write_fluences(store, identity, table.given_fluence))
    if "file" in table.known:
        nodes.append(layout.write_files(store, identity, table.file))
    nodes.append(layout.write_identifiers(store, identity, table))
    nodes.append(
        layout.write_recording(store, identity, source.recording, plan.bins.label(source.recording.quadrant_of))
    )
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
        count_moments=tuple(map(float, np.sum(sums.count_moments, axis=0))),
        wavelength_angstrom=source.wavelength_angstrom,
        ewald_radius_voxels=given.ewald_radius_voxels,
        voxel_factor=factor,
        setup_patterns=tuple(
            np.bincount(table.setup[table.flag != LEFT_OUT], minlength=given.setups.max() + 1).tolist()
        ),
        symmetry=source.symmetry,
        optional_nodes=tuple(nodes),
        warnings=(
            *warnings,
            *too_bright.warnings(bright),
            *copies.warnings(repeated),
            *[hot_warning] * (totals.n_hot > 0),
        ),
        input_doubts=tuple(source.geometry_warnings()),
        has_missing=totals.n_missing > 0,
        geometry_form=source.geometry_form,
    )
    layout.write_header(store, header)
