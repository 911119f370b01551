"""Copying a data set into a store."""

import os
from collections.abc import Callable
from contextlib import closing
from os import PathLike
from pathlib import Path

from semc_dask.api.arrays import Patterns, as_files
from semc_dask.api.linked_input import open_linked_input
from semc_dask.api.numerical_guard import numerical_guard
from semc_dask.cluster.distributed_import import LEAST_BLOCKS, DistributedImport
from semc_dask.cluster.limits import usable_cores
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.options import InputOptions
from semc_dask.runtime.compiling import compile_notice
from semc_dask.runtime.files import replacing
from semc_dask.runtime.paths import name_input, parse_path
from semc_dask.runtime.progress import counted, log, step
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store import import_plan, layout, writing
from semc_dask.store.reading import Store


def import_source(
    source: Source,
    target: Path,
    overwrite: bool,
    n_cores: int | None = None,
    cluster: Callable[[], DistributedImport] | None = None,
) -> Store:
    """Write a store at `target`. What was there stays until the new one is whole.

    `cluster` is called only if the import is large enough to be worth its workers.
    """
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        if not layout.is_ours(target):
            raise InputError(target, "exists, and is not a semc store", "Choose another output, or move this away")
        if not overwrite:
            raise InputError(target, "already holds patterns", "Choose another output, or replace it with --overwrite")
        if foreign := layout.foreign_files(target):
            raise InputError(target, f"also holds {foreign[0]}, which replacing it would delete", "Move that out first")
    if target.exists() and target.samefile("."):
        raise InputError(target, "is the working folder", "Name a new store, such as patterns.zarr")
    if target.is_symlink():
        log.warning("The link %s becomes a folder. What it points at, %s, stays as it is", target, target.readlink())
    with step("Import", source.n_patterns) as progress, replacing(target, large=True) as scratch:
        plan, totals = import_plan.planned(source), None
        spread = cluster() if cluster and plan.n_blocks >= LEAST_BLOCKS else None
        copy_blocks = spread.copy_blocks if spread else writing.copy_blocks
        with closing(copy_blocks(scratch, source, plan, n_cores or usable_cores())) as parts:
            for part in parts:
                totals = totals + part if totals else part
                progress.advance(totals.n_patterns)
        assert totals
        writing.finish(scratch, source, plan, totals, source.warnings())
        binned = "" if plan.bins.bin_of is None else f", joined into {len(plan.bins.detector):,} bins"
        progress.advance(
            source.n_patterns, f"{counted(source.n_patterns, 'pattern')} of {len(source.detector):,} pixels{binned}"
        )
    store = Store.open(target)
    if store.header.voxel_factor > 1:
        log.info(
            "A voxel of the volume is %d of the detector's, which would make a huge cube", store.header.voxel_factor
        )
    for warning in (*store.header.warnings, *store.header.input_doubts):
        log.warning("Warning: %s", warning)
    return store


def import_patterns(
    source: Patterns,
    store: str | PathLike[str],
    *,
    options: InputOptions | None = None,
    overwrite: bool = False,
) -> Path:
    """Stream the patterns of a config, files or arrays into a Zarr store, and return its path."""
    store = parse_path(store, "store")
    with (
        as_files(source, options) as (given, options),
        numerical_guard(given),
        one_blas_thread,
        compile_notice(),
        open_linked_input(given, options) as data,
    ):
        if isinstance(data, Store):
            raise InputError(name_input(given), "is a store already", "Give it to 'semc run' as it is")
        # A link is how a large store is kept on another disk.
        import_source(data, Path(os.path.realpath(store)) if store.is_symlink() else store, overwrite)
    return store
