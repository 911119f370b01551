"""Noticing that the input of a run is whole runs, and finding their hits first."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from semc_dask.constants.hits import HIT_SIGMAS
from semc_dask.constants.schedule import LEAST_PATTERNS
from semc_dask.data.source import Source
from semc_dask.formats.options import InputOptions
from semc_dask.formats.triage.index_file import is_triage, read_index
from semc_dask.preprocess.hit_finding import find_hits
from semc_dask.reconstruct.triage.scanning import read_frames
from semc_dask.runtime.paths import Input
from semc_dask.runtime.progress import log

if TYPE_CHECKING:
    from semc_dask.cluster.local import ClusterOptions

FOLDER = "triage"
_SAMPLE_VALUES, _SAMPLE_FRAMES, _N_PLACES = 1 << 22, (64, 512), 8


def is_mostly_empty(source: Source) -> bool:
    """Whether most of a sample of bare frames hold a background alone. Very faint hits can pass for that."""
    if not source.may_hold_misses or source.n_patterns < _SAMPLE_FRAMES[0]:
        return False
    table, length = source.table, int(np.clip(_SAMPLE_VALUES // len(source.detector), *_SAMPLE_FRAMES)) // _N_PLACES
    # Each run has a background of its own, so the largest stands for all.
    groups = table.file.astype(int) * (table.setup.max() + 1) + table.setup
    own = np.flatnonzero(groups == np.bincount(groups).argmax())
    rows = np.linspace(0, max(len(own) - length, 0), _N_PLACES).astype(int)[:, None] + np.arange(length)
    found = find_hits(source.detector, read_frames(source, own[np.unique(rows.clip(0, len(own) - 1))]))
    return bool(found.is_miss.any() and 2 * found.is_hit.sum() < len(found.is_hit))


def find_hits_if_raw(
    source: Input, data: Source, options: InputOptions | None, output: Path, where: "ClusterOptions", overwrite: bool
) -> Path | None:
    """The folder of a triage of the input, inside a run's `output`. None if all its frames are to be used."""
    if not data.may_hold_misses:
        return None
    from semc_dask.api import folder, triage

    own, options = output / FOLDER, options or InputOptions()
    index = read_index(own) if is_triage(own) else None
    is_repeated = index is not None and (index.inputs, index.options) == triage.describe_input(source, options)
    # A folder that holds a run has made its choice, and is then either this run's or refused.
    is_taken = any(os.path.lexists(output / name) for name in (folder.STORE, *folder.ALL_NAMES))
    if not is_repeated and ((is_taken and not overwrite) or not is_mostly_empty(data)):
        return None
    is_stale = not (index and is_repeated) or {run.file for run in index.runs} - set(data.recording.files)
    log.info(
        "Most frames are empty, so the hits are found first, as by 'semc triage'. --hit-dataset none uses them all"
    )
    events = triage.carry_out(triage.Request(source, options, own, where, overwrite=bool(is_stale))).events()
    sigmas = events["hit_sigma"][events["kind"] != "droplet"]
    # Hits that only just stand out are the brightest of patterns that all show a faint particle.
    if len(sigmas) < LEAST_PATTERNS // 2 or np.median(sigmas) < 1.5 * HIT_SIGMAS:
        log.warning("Warning: Few frames stand out of the others as particles, so all frames are taken for faint hits")
        return None
    return own
