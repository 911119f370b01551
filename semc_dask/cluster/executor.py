"""The executor on Dask."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any
from uuid import uuid4

import distributed
from distributed import Client, as_completed
from distributed.protocol.pickle import dumps

from semc_dask.cluster.broadcast import copy_along_tree
from semc_dask.reconstruct.executor import Future

_FIRST = 1000
"""A priority above all others."""
_FEW_TASKS, _SMALL_BYTES = 16, 1 << 20
"""So few tasks carry so small a value themselves, which spares them the wait for a task before them."""
QUIET_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
"""Dask's setting while an executor is in use. A large model travels in a graph on purpose: see `broadcast`.

Within one process nothing is even copied, since the workers get views of the driver's arrays.
"""


def _same(value: object) -> object:
    return value


def _count_bytes(value: object) -> int:
    """What it takes to send. Its arrays are not copied for this."""
    buffers: list[pickle.PickleBuffer] = []
    return len(dumps(value, buffer_callback=buffers.append)) + sum(memoryview(each).nbytes for each in buffers)


class DaskExecutor:
    """An `Executor` whose tasks run on a client's workers.

    No key is used twice, so Dask neither hashes arguments nor takes one task for another. The dashboard groups
    tasks by the text before the first hyphen.
    """

    def __init__(self, client: Client) -> None:
        self.client = client

    def submit(self, task: Callable, *arguments: object, name: str, priority: int = 0) -> Future:
        """See `Executor`."""
        return self.client.submit(task, *arguments, key=(f"{name}-{uuid4().hex}", 0), priority=priority)

    def map(self, task: Callable, calls: Sequence[tuple], name: str, priority: int = 0) -> list[Future]:
        """See `Executor`. A large argument that several calls have in common is broadcast."""
        token, counts = uuid4().hex, Counter(id(each) for call in calls for each in call)
        repeated = {id(each): each for call in calls for each in call if counts[id(each)] > 1}
        shared = {
            at: self.broadcast(each, counts[at])
            for at, each in repeated.items()
            if not isinstance(each, distributed.Future) and _count_bytes(each) > _SMALL_BYTES
        }
        columns = ([shared.get(id(each), each) for each in column] for column in zip(*calls, strict=True))
        keys = [(f"{name}-{token}", index) for index in range(len(calls))]
        # For pure tasks Dask would hash every argument, although the keys are given.
        return [*self.client.map(task, *columns, key=keys, priority=priority, pure=False)]

    def broadcast(self, value: object, n_tasks: int) -> object:
        """See `Executor`. Unlike scattered data, a task's result can be made again if its workers are lost."""
        if n_tasks == 1 or (n_tasks <= _FEW_TASKS and _count_bytes(value) <= _SMALL_BYTES):
            return value
        future = self.client.submit(_same, value, key=(f"model-{uuid4().hex}", 0), priority=_FIRST)
        if len(self.client.nthreads()) > 1:
            # This waits for the task without fetching its result.
            future.exception()
            self.client.run_on_scheduler(copy_along_tree, future.key, n_tasks)
        return future

    def n_cores(self) -> int:
        """See `Executor`."""
        return sum(self.client.nthreads().values())

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        """See `Executor`."""
        return self.client.gather(list(futures))

    def as_completed(self, futures: Iterable[Future]) -> Iterator[list[tuple[Future, Any]]]:
        """See `Executor`."""
        for batch in as_completed(list(futures), loop=self.client.loop).batches():
            yield list(zip(batch, self.client.gather(batch), strict=True))
