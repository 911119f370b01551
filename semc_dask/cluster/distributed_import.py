"""Importing on a cluster's workers, each of which opens the user's files for itself."""

import math
import threading
import time
from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

import numpy as np

from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.files import dependencies
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns.triaged import open_source
from semc_dask.runtime.paths import Input, list_paths, name_input, parse_input
from semc_dask.runtime.progress import log, logged_failure
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.store import writing
from semc_dask.store.import_plan import Plan
from semc_dask.store.writing import ImportTotals

if TYPE_CHECKING:
    # `semc import` has no use for Dask, which is slow to load.
    from distributed import Client

LEAST_BLOCKS = 16
"""A smaller import is over before a cluster has started."""
_MOST_TASKS = 2000
_TASK_SECONDS = 0.01
"""What a task costs the scheduler. docs/method/scaling.md has the measurement."""
_BLOCK_SECONDS, _TIMED_PATTERNS = 0.05, 32
"""What a block takes apart from its reading, and on how many patterns the reading is timed."""


def count_tasks(n_blocks: int, work_seconds: float) -> int:
    """So many that the scheduler takes as long to hand them out as each takes to run. More would only wait for it."""
    return min(max(math.ceil(math.sqrt(work_seconds / _TASK_SECONDS)), LEAST_BLOCKS), n_blocks, _MOST_TASKS)


def _estimate_seconds(source: Source, plan: Plan) -> float:
    """Of the whole import on one core. Dense frames take hundreds of times longer to read than sparse ones."""
    count, started = min(_TIMED_PATTERNS, source.n_patterns, source.most_read_patterns), time.perf_counter()
    source.read(0, count)
    return (time.perf_counter() - started) / count * source.n_patterns + _BLOCK_SECONDS * plan.n_blocks


def _group_blocks(source: Source, plan: Plan) -> list[np.ndarray]:
    """The blocks of each task."""
    # The totals are exact, and so the same in any grouping, but for a background that is scaled from shot to shot.
    is_exact = source.background is None or bool(np.all(source.table.background_scale == 1))
    n_tasks = count_tasks(plan.n_blocks, _estimate_seconds(source, plan)) if is_exact else _MOST_TASKS
    return np.array_split(np.arange(plan.n_blocks), min(plan.n_blocks, n_tasks))


class _Unseen(Exception):
    """This worker does not see the files that the driver sees."""


@dataclass(frozen=True)
class Origin:
    """How to open a source again."""

    path: Input
    options: InputOptions
    identity: str
    working_folder: Path = field(default_factory=Path.cwd)


_lock, _files = threading.Lock(), ExitStack()
_sources: dict[str, Source] = {}


def _close() -> None:
    with _lock:
        _sources.clear()
        _files.close()


def _opened(origin: Origin) -> Source:
    """Opening reads an index of every pattern, so a process does it once, and its threads take turns to read."""
    with _lock:
        if origin.identity not in _sources:
            try:
                paths = parse_input([origin.working_folder / path for path in list_paths(origin.path)])
                opening = open_source(paths, origin.options, Provenance(origin.working_folder))
                with dependencies.noting() as noted:
                    source = _files.enter_context(opening)
                if source.identity != origin.identity:
                    source = dependencies.extend_identity(source, dependencies.stamp_others(source, noted))
            except (InputError, OSError) as error:
                raise _Unseen(str(error)) from None
            if source.identity != origin.identity:
                raise _Unseen(f"{name_input(origin.path)} is another file there")
            _sources[origin.identity] = writing.with_one_reader(source)
        return _sources[origin.identity]


@one_blas_thread
def _copy(origin: Origin, store: Path, plan: Plan, blocks: list[int]) -> tuple[ImportTotals, np.ndarray | None]:
    """The totals of consecutive blocks, and their columns of `Losses.counts`."""
    source = _opened(origin)
    if not store.parent.is_dir():
        raise _Unseen(f"{store.parent} is not there")
    totals = reduce(add, (writing.copy_block(store, source, plan, block) for block in blocks))
    first = blocks[0] * plan.block_patterns
    return totals, source.losses.counts[:, first : first + totals.n_patterns] if source.losses else None


class DistributedImport:
    """One import on a cluster."""

    def __init__(self, client: "Client", origin: Origin) -> None:
        self._client, self._origin = client, origin

    def copy_blocks(
        self, store: Path, source: Source, plan: Plan, n_threads: int
    ) -> Generator[ImportTotals, None, None]:
        """As `writing.copy_blocks`, which takes over if the workers cannot read the files."""
        client, token = self._client, uuid4().hex
        groups = _group_blocks(source, plan)
        shared = client.submit(lambda value: value, plan, key=f"plan-{token}")
        futures = [
            client.submit(_copy, self._origin, store, shared, group.tolist(), key=(f"import-{token}", n), priority=-n)
            for n, group in enumerate(groups)
        ]
        unseen, rest = None, range(0)
        try:
            for group in groups:
                try:
                    totals, losses = futures[0].result()
                except _Unseen as error:
                    unseen, rest = error, range(group[0], plan.n_blocks)
                    break
                del futures[0]
                if source.losses and losses is not None:
                    source.losses.counts[:, group[0] * plan.block_patterns :][:, : totals.n_patterns] = losses
                yield totals
            if unseen:
                log.warning("A worker cannot read the input (%s), so this process imports it", unseen)
                # Workers that can read it must be done before the same blocks are written from here.
                for future in futures:
                    future.exception()
                yield from writing.copy_blocks(store, source, plan, n_threads, rest)
        finally:
            with logged_failure("Closing the input on the workers"):
                client.cancel(futures)
                client.run(_close, on_error="ignore")
