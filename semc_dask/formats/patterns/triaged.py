"""The folder of a triage as an input: the frames that it selected, with their runs' backgrounds and bad pixels."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.data.detector import IGNORED
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.config import Config, read_config
from semc_dask.formats.dragonfly.lists import read_list
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import NONE, InputOptions, given
from semc_dask.formats.patterns import opening
from semc_dask.formats.triage.index_file import SELECTION, Index, RunEntry, is_triage, read_index
from semc_dask.formats.triage.record_file import read_record
from semc_dask.preprocess.memory_cells import mask_cells
from semc_dask.runtime.paths import Input

_CELL_BITS = 16


def _read_selection(
    folder: Path, index: Index, options: InputOptions, provenance: Provenance
) -> tuple[Config, list[RunEntry | None]]:
    """The config that would name the selected frames, and the run of each of its files. The user's flags come first."""
    saved = index.options
    if options.wavelength_angstrom or options.photon_energy_ev:
        saved = {
            name: value for name, value in saved.items() if name not in ("wavelength_angstrom", "photon_energy_ev")
        }
    merged, listed = replace(InputOptions(**saved | given(options)), hit_dataset=NONE), folder / SELECTION
    if not (listed.is_file() and listed.stat().st_size):
        raise InputError(folder, "holds a triage that has selected no hits", "See its page, triage.html")
    photons = tuple(entry for entry in read_list(listed, folder, provenance) if entry)
    by_file = {(os.path.realpath(run.file), run.dataset): run for run in index.runs}
    runs = [by_file.get((os.path.realpath(entry.path), entry.dataset)) for entry in photons]
    config = Config((), merged)
    if index.config:
        config = read_config(Path(index.config), merged, replace(provenance, is_growing=True, stamps={}))
    if len(config.detectors) > 1:
        named = (Path(run.detector) if run and run.detector else config.detectors[0] for run in runs)
        config = replace(config, detectors=tuple(named))
    config = opening.with_flags(replace(config, photons=photons, backgrounds=()), merged, provenance)
    return replace(config, backgrounds=config.backgrounds if options.background else ()), runs


def _add_findings(source: Source, folder: Path, runs: list[RunEntry | None], with_background: bool) -> Source:
    """Each setup gets the mean of its runs' backgrounds, and each pattern the strength that its own pulse gave."""
    detector, table, bad = source.detector, source.table, [np.zeros((0, 2), np.int64)]
    firsts = np.searchsorted(detector.setups, np.arange(detector.setups.max() + 2))
    background, amounts, cells = np.zeros(len(detector)), np.full(len(table), np.nan), np.full(len(table), -1)
    groups = np.unique(np.column_stack([table.file, table.setup]), axis=0).tolist()
    for number, (file, setup) in enumerate(groups):
        if not ((run := runs[file]) and len((hits := read_record(folder, run, "hits"))["index"])):
            continue
        rows, pixels = np.flatnonzero((table.file == file) & (table.setup == setup)), slice(*firsts[setup : setup + 2])
        order = np.argsort(hits["index"])
        own = order[np.searchsorted(hits["index"], table.index[rows], sorter=order).clip(0, len(order) - 1)]
        found = read_record(folder, run, "detector")
        image = found["background"][np.bincount(hits["setup"][own]).argmax()].astype(float)
        if level := image @ (detector.mask[pixels] < IGNORED):
            # A frame that the user has added to the list has the run's usual strength.
            amounts[rows] = level * np.where(hits["index"][own] == table.index[rows], hits["background_scale"][own], 1)
            background[pixels] += len(rows) * image / level
        cells[rows] = np.where(table.cell[rows] < 0, -1, (number << _CELL_BITS) + table.cell[rows].astype(int))
        bad.append(found["bad_pixels"] + np.array([number << _CELL_BITS, pixels.start]))
    bad_pixels, scales = np.concatenate(bad), np.ones(len(table))
    for setup in np.unique(table.setup).tolist():
        rows, pixels = np.flatnonzero((table.setup == setup) & np.isfinite(amounts)), slice(*firsts[setup : setup + 2])
        if len(rows):
            background[pixels] *= amounts[rows].mean() / len(rows)
            scales[rows] = amounts[rows] / amounts[rows].mean()

    def read(first: int, stop: int) -> Photons:
        return mask_cells(source.read(first, stop), cells[first:stop], bad_pixels)

    added = (source.identity.encode(), *(each.tobytes() for each in (background, scales, bad_pixels)))
    found_source = replace(source, read=read, identity=hashlib.sha256(b"".join(added)).hexdigest()[:32])
    if not (with_background and background.any()):
        return found_source
    real = detector.correction.dtype
    return replace(found_source, background=background.astype(real), table=table.having(background_scale=scales))


@contextmanager
def _open_triaged(folder: Path, options: InputOptions, provenance: Provenance) -> Iterator[Source]:
    index = read_index(folder)
    config, runs = _read_selection(folder, index, options, provenance)
    with opening.open_config(folder, config, config.options, provenance) as source:
        kind = f"single hits of {Path(index.reference).name}" if index.reference else "hits that are no droplets"
        n_frames = sum(run.row["frames"] for run in index.runs)
        selection = f"A triage has selected {source.n_patterns:,} {kind} among {n_frames:,} frames"
        provenance.notes.append(selection)
        recording = replace(source.recording, selection=selection, scatterer=index.scatterer)
        yield _add_findings(replace(source, recording=recording), folder, runs, not options.background)


def open_source(source: Input, options: InputOptions, provenance: Provenance) -> AbstractContextManager[Source]:
    """Open the folder of a triage, or anything that `opening.open_source` does."""
    if isinstance(source, Path) and is_triage(source):
        return _open_triaged(source, options, provenance)
    return opening.open_source(source, options, provenance)
