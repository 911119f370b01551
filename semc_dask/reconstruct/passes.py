"""A pass over many patterns, as a map over chunks and a tree of sums.

Chunks, random streams and the order of the sums depend on the data and the seed alone, so the result
depends neither on the workers nor on where a run was stopped.
"""

import operator
import time
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from semc_dask.data.pattern_table import PatternTable
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.halves import PARTS
from semc_dask.reconstruct.sum_tree import FAN_IN, SumTree
from semc_dask.runtime.progress import Step
from semc_dask.store.reading import Store

# A task first expands the model, which costs as much as a few hundred patterns.
_LEAST_CHUNK, _MOST_CHUNK = 2500, 10_000
_UNSAVED_SECONDS = 2.0
"""A pass that has taken this long saves each of its branches as it comes in."""


class Saving(NamedTuple):
    """For a pass that may be long, and is saved piece by piece."""

    prefix: str
    """How the names of the pieces begin."""
    progress: Step


def chunks(numbers: np.ndarray, least: int, most: int, fewest: int = 2) -> list[np.ndarray]:
    """Split pattern numbers evenly: in `fewest` chunks at least, and in a power of two while they are few."""
    count = 2 ** int(np.log2(np.clip(len(numbers) / least, fewest, 16 * fewest)))
    return np.array_split(numbers.astype(np.int32), min(max(count, -(-len(numbers) // most)), len(numbers)))


def sum_over(
    run: Run,
    store: Store,
    name: str,
    task: Callable,
    model: object,
    numbers: np.ndarray,
    rng: np.random.Generator,
    last: PatternTable | None = None,
    saving: Saving | None = None,
) -> Any:
    """The sum of task(store, model, numbers, seed) over chunks of patterns. Each also gets its rows of `last`."""
    executor, checkpoints = run.executor, run.checkpoints
    checkpoints.check_open()
    # A block holds a set number of photons, so this bounds the memory of a task.
    most = min(_MOST_CHUNK, 3 * store.header.block_patterns)
    # Two halves keep two cores busy between them.
    parts = chunks(numbers, _LEAST_CHUNK, most, 2 if store.half is None else 1)
    work: list[tuple] = list(zip(parts, rng.integers(2**63, size=len(parts)).tolist(), strict=True))
    if last is not None:
        work = [(*chunk, last.take(np.searchsorted(numbers, chunk[0]))) for chunk in work]
    # Another release may have cut the pass otherwise, and its branches would then hold other patterns.
    saved_as = saving and f"{saving.prefix}of{len(numbers)}in{len(work)}-"
    bounds = np.linspace(0, len(work), min(len(work), FAN_IN) + 1).astype(int)
    sums = [saving and checkpoints.load(f"{saved_as}{index}") for index in range(len(bounds) - 1)]
    tree = SumTree(executor, name, task, (store, model), len(work))
    # Earlier branches go first, so that there is something whole to save.
    pending = {
        index: tree.branch(work[bounds[index] : bounds[index + 1]], -index)
        for index, saved in enumerate(sums)
        if saved is None
    }
    if not saving:
        return reduce(operator.add, executor.gather(list(pending.values())))
    progress = saving.progress
    started, progress.total = time.monotonic(), len(sums)
    for index in list(pending):
        sums[index] = pending.pop(index).result()
        progress.advance(index + 1)
        if index + 1 < len(sums) and time.monotonic() - started > _UNSAVED_SECONDS:
            place = f"{progress.name}, {(index + 1) / len(sums):.0%} of a pass over {len(numbers):,} patterns"
            checkpoints.save(f"{saved_as}{index}", sums[index], PARTS[store.half], place)
    return reduce(operator.add, sums)
