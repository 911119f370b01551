"""Iterations on all shells at once, each a map over chunks of patterns and a tree of sums.

Chunks, random streams and the order of the sums depend on the data and the seed alone, so the result
does not depend on the workers.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any
from uuid import uuid4

import numpy as np
from distributed import Client

from semc_dask.emc.iteration import Model, Sums, accumulate
from semc_dask.emc.merge import Merged, SharpModel, merge
from semc_dask.pipeline.cluster import gathered
from semc_dask.pipeline.progress import Step
from semc_dask.pipeline.threads import one_blas_thread
from semc_dask.store.reading import Store

_JOINT_STREAM = 2
_FAN_IN = 8
# A task first expands the model, which costs as much as a few hundred patterns.
_GRID_CHUNK = 500
_SHARP_CHUNK = 1500
_MOST_CHUNK = 5000


def chunks(numbers: np.ndarray, least: int, most: int) -> list[np.ndarray]:
    """Split pattern numbers evenly: in two at least, and in a power of two while the chunks are few."""
    count = 2 ** int(np.log2(np.clip(len(numbers) / least, 2, 32)))
    return np.array_split(numbers.astype(np.int32), min(max(count, -(-len(numbers) // most)), len(numbers)))


@one_blas_thread
def _orient(store: Store, model: Model, numbers: np.ndarray, _seed: int) -> Sums:
    return accumulate(model, store.geometry.shells, store.patterns(numbers))


@one_blas_thread
def _merge(store: Store, model: SharpModel, numbers: np.ndarray, seed: int) -> Merged:
    return merge(model, store.geometry, store.patterns(numbers), np.random.default_rng(seed))


def _add(*parts: Any) -> Any:
    return reduce(operator.add, parts)


class Passes:
    """Runs the passes of one reconstruction, each over a fresh batch of patterns."""

    def __init__(self, client: Client, store: Store, seed: int) -> None:
        self._client, self._store = client, store
        self.rng = np.random.default_rng([seed, _JOINT_STREAM])
        self._count = 0

    def _map_reduce(
        self, name: str, task: Callable, model: object, n_patterns: int, least: int, progress: Step | None
    ) -> Any:
        client, token = self._client, uuid4().hex
        # A block holds a set number of photons, so this bounds the memory of a task.
        most = min(_MOST_CHUNK, 3 * self._store.header.block_patterns)
        parts = chunks(self._store.batch(n_patterns, self.rng), least, most)
        seeds = self.rng.integers(2**63, size=len(parts)).tolist()
        if len(parts) > 2 * _FAN_IN:
            # One copy for all tasks, however many.
            model = client.scatter(model, hash=False)
        keys = [(f"{name}-{token}", index) for index in range(len(parts))]
        level = client.map(task, [self._store] * len(parts), [model] * len(parts), parts, seeds, key=keys)
        while len(level) > _FAN_IN:
            groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
            level = [client.submit(_add, *group, key=f"sum-{uuid4().hex}", priority=1) for group in groups]
            # Dask frees a result only once nothing here refers to it.
            del groups
        return _add(*(gathered(client, level, progress) if progress else client.gather(level)))

    def on_grid(self, progress: Step) -> Callable[[Model, int], Sums]:
        """The iteration that `refinement.refine` calls."""

        def run(model: Model, n_patterns: int) -> Sums:
            sums = self._map_reduce(f"refine_L{model.bandlimit:02d}", _orient, model, n_patterns, _GRID_CHUNK, None)
            progress.advance(progress.done + 1, f"{progress.done + 1} iterations, up to bandlimit {model.bandlimit}")
            return sums

        return run

    def off_grid(self, progress: Step) -> Callable[[SharpModel, int], Merged]:
        """The pass that `refinement.sharpen` calls."""

        def run(model: SharpModel, n_patterns: int) -> Merged:
            self._count += 1
            progress.advance(0, f"pass {self._count}: {n_patterns:,} patterns at bandlimit {model.on_rings.shape[-1]}")
            return self._map_reduce("merge", _merge, model, n_patterns, _SHARP_CHUNK, progress)

        return run
