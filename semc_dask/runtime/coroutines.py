"""Running a coroutine with no help from other threads.

Zarr hands each step of each chunk to another thread. Where all cores are busy, the waits for Python's interpreter lock
then take longer than the steps.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class _AtOnce(ThreadPoolExecutor):
    """It starts no thread, but an event loop accepts no other kind of executor."""

    def submit(self, work: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(work(*arguments, **options))
        except Exception as error:
            future.set_exception(error)
        return future


def in_this_thread(work: Coroutine[Any, Any, T]) -> T:
    """Its result. A thread that runs an event loop already, as a notebook's does, has to borrow another."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: in_this_thread(work)).result()
    loop = asyncio.new_event_loop()
    loop.set_default_executor(_AtOnce())
    try:
        return loop.run_until_complete(work)
    finally:
        # After a failure, the other chunks' tasks are still pending.
        if left := asyncio.all_tasks(loop):
            for task in left:
                task.cancel()
            loop.run_until_complete(asyncio.gather(*left, return_exceptions=True))
        loop.close()
