"""Where a reconstruction's tasks run. The steps know only this interface; cluster/executor.py puts it on Dask."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol


class Future(Protocol):
    """The result of a task, which may be still to come."""

    def result(self) -> Any:
        """Wait for the task, and return its value or raise its error."""


class Executor(Protocol):
    """Runs tasks. An argument that is a future stands for its value, which makes the tasks a graph.

    A task's `name` groups it with its like on the dashboard, and must hold no hyphen. Of two tasks that are both
    ready, the one with the higher `priority` goes first.
    """

    def submit(self, task: Callable, *arguments: object, name: str, priority: int = 0) -> Future:
        """Start one task."""

    def map(self, task: Callable, calls: Sequence[tuple], name: str, priority: int = 0) -> list[Future]:
        """Start a task for each tuple of arguments."""

    def broadcast(self, value: object, n_tasks: int) -> object:
        """What to give so many tasks in place of a value that they all need, so that a large one is sent only once."""

    def n_cores(self) -> int:
        """How many tasks can run at once just now. No result may depend on it."""

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        """Wait for the values."""

    def as_completed(self, futures: Iterable[Future]) -> Iterator[list[tuple[Future, Any]]]:
        """The futures with their values, a few at a time, as they finish."""


@dataclass(frozen=True, eq=False)
class _Finished:
    value: Any

    def result(self) -> Any:
        return self.value


class InlineExecutor:
    """Runs each task at once in the calling thread, which suits tests, debuggers and profilers.

    With `pickled`, tasks and their values are copied as they would be on the way to another process.
    """

    def __init__(self, pickled: bool = False) -> None:
        self._sent: Callable[[Any], Any] = (lambda x: pickle.loads(pickle.dumps(x))) if pickled else (lambda x: x)

    def submit(self, task: Callable, *arguments: object, name: str, priority: int = 0) -> Future:
        """See `Executor`."""
        task, values = self._sent((task, [each.value if isinstance(each, _Finished) else each for each in arguments]))
        return _Finished(self._sent(task(*values)))

    def map(self, task: Callable, calls: Sequence[tuple], name: str, priority: int = 0) -> list[Future]:
        """See `Executor`."""
        return [self.submit(task, *arguments, name=name) for arguments in calls]

    def broadcast(self, value: object, n_tasks: int) -> object:
        """See `Executor`."""
        return _Finished(self._sent(value))

    def n_cores(self) -> int:
        """See `Executor`."""
        return 1

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        """See `Executor`."""
        return [future.result() for future in futures]

    def as_completed(self, futures: Iterable[Future]) -> Iterator[list[tuple[Future, Any]]]:
        """See `Executor`."""
        return ([(future, future.result())] for future in futures)
