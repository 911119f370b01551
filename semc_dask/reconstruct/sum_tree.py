"""The sum of a task over chunks of patterns, in an order that no cluster can change.

Neighbours are added in pairs, then the pairs in pairs, and so on. Any aligned run whose length is a power of two is
therefore a whole subtree, and one task can add it up to the same bits as several would. So the number of tasks can
follow the number of cores, and with it the scheduler's work and the sums that cross the network.
"""

import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from semc_dask.reconstruct.executor import Executor, Future

FAN_IN = 8
"""A power of two, as the tree requires."""
_FEW_TASKS = 128
"""The scheduler deals with so many in a fraction of a second, and short tasks lose the least when a run is stopped."""
_TASKS_PER_CORE = 2
_MOST_CHUNKS_PER_TASK = 16


def chunks_per_task(n_chunks: int, n_cores: int) -> int:
    """The largest power of two that leaves every core some tasks."""
    spare = n_chunks // max(_FEW_TASKS, _TASKS_PER_CORE * n_cores)
    return min(1 << max(spare.bit_length() - 1, 0), _MOST_CHUNKS_PER_TASK)


def in_pairs(parts: Iterable[Any]) -> Any:
    """The sum in the tree's order. It holds one partial sum for each level."""
    waiting: list[Any] = []
    for count, part in enumerate(parts, 1):
        while count % 2 == 0:
            part, count = waiting.pop() + part, count // 2
        waiting.append(part)
    return reduce(lambda right, left: left + right, reversed(waiting))


def _packed(numbers: np.ndarray) -> bytes:
    """The steps from one pattern's number to the next are mostly 1, and shrink to almost nothing."""
    return zlib.compress(np.diff(numbers, prepend=0).astype("<i4").tobytes(), 1)


def _unpacked(packed: bytes) -> np.ndarray:
    return np.cumsum(np.frombuffer(zlib.decompress(packed), "<i4"), dtype=np.int32)


class _Whole:
    """Hides a value from Dask, which would search a list or a tuple for tasks, item by item."""

    def __init__(self, items: Sequence) -> None:
        self.items = items


def _over_chunks(task: Callable, common: _Whole, chunks: _Whole) -> Any:
    return in_pairs(task(*common.items, _unpacked(numbers), *rest) for numbers, *rest in chunks.items)


def _add(*parts: Any) -> Any:
    return in_pairs(parts)


class SumTree:
    """Sums of task(*common, numbers, ...) over the branches of one pass, which has `n_chunks` in all."""

    def __init__(self, executor: Executor, name: str, task: Callable, common: tuple, n_chunks: int) -> None:
        self._executor, self._name, self._task = executor, name, task
        self._per_task = chunks_per_task(n_chunks, executor.n_cores()) if n_chunks > _FEW_TASKS else 1
        self._common = executor.broadcast(_Whole(common), -(-n_chunks // self._per_task))

    def branch(self, chunks: Sequence[tuple], priority: int) -> Future:
        """One sum. Each chunk is its pattern numbers, and then the task's further arguments."""
        executor, packed = self._executor, [(_packed(numbers), *rest) for numbers, *rest in chunks]
        calls = [(self._task, self._common, _Whole(run)) for run in _runs(packed, self._per_task)]
        level = executor.map(_over_chunks, calls, self._name, priority)
        while len(level) > 1:
            # A result is freed once nothing here refers to it.
            level = [executor.submit(_add, *run, name="sum", priority=1) for run in _runs(level, FAN_IN)]
        return level[0]


def _runs(items: Sequence, length: int) -> Iterable[Sequence]:
    return (items[first : first + length] for first in range(0, len(items), length))
