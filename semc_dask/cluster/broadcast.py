"""Copying a task's result to many workers along a tree. This runs on the scheduler.

Left alone, Dask gives the tasks that need a result to the one worker that has it, and the others fetch it from there
as they steal them. `Client.replicate` would use a tree, but never returns if a worker is lost meanwhile.
"""

import asyncio
from contextlib import suppress
from typing import Any

from distributed import Scheduler

_PATIENCE_SECONDS = 5
"""Then the tasks start anyway, and a worker without a copy fetches one when it needs it."""


async def _pass_on(scheduler: Scheduler, key: Any, source: str, targets: list[str]) -> None:
    """Each worker that gets a copy takes over half of those that remain, so the copies double in every round."""
    if targets:
        middle = len(targets) // 2
        failed = await scheduler.gather_on_worker(targets[middle], {key: [source]})
        await asyncio.gather(
            _pass_on(scheduler, key, source, targets[:middle]),
            _pass_on(scheduler, key, source if failed else targets[middle], targets[middle + 1 :]),
        )


async def copy_along_tree(key: Any, n_copies: int, dask_scheduler: Scheduler) -> None:
    """Have the least busy workers hold a result. Dask knows the last argument by its name."""
    holders = dask_scheduler.tasks[key].who_has
    if not holders:
        return
    others = sorted(dask_scheduler.running - holders, key=lambda worker: len(worker.processing) / worker.nthreads)
    # In the order of their addresses, the workers of one host are neighbours in the tree.
    targets = sorted(worker.address for worker in others[: n_copies - 1])
    with suppress(TimeoutError):
        await asyncio.wait_for(_pass_on(dask_scheduler, key, next(iter(holders)).address, targets), _PATIENCE_SECONDS)
