"""The executor on Dask."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any
from uuid import uuid4

from distributed import Client, as_completed

from semc_dask.cluster.broadcast import copy_along_tree
from semc_dask.reconstruct.executor import Future

_FIRST = 1000
"""A priority above all others."""


def _same(value: object) -> object:
    return value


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
        """See `Executor`."""
        token = uuid4().hex
        keys = [(f"{name}-{token}", index) for index in range(len(calls))]
        return [*self.client.map(task, *zip(*calls, strict=True), key=keys, priority=priority)]

    def broadcast(self, value: object, n_tasks: int) -> Future:
        """See `Executor`. Unlike scattered data, a task's result can be made again if its workers are lost."""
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
