"""Progress on standard error: bars in a terminal, and plain lines in a file."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from semc_dask.runtime.progress import QUIET_SECONDS


class _Lines(logging.Handler):
    """Every message, and a sign of life from a long step."""

    def __init__(self) -> None:
        super().__init__()
        self._last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        overdue = hasattr(record, "step") and time.monotonic() - self._last > QUIET_SECONDS
        if record.levelno > logging.DEBUG or overdue:
            self._last = time.monotonic()
            print(record.getMessage().rstrip(), file=sys.stderr, flush=True)


class _Bars(logging.Handler):
    """A bar for each running step, below the messages so far."""

    def __init__(self, stack: ExitStack) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

        super().__init__()
        self._tasks: dict[tuple[str, str], TaskID] = {}
        columns = (
            TextColumn("{task.description:<8}"),
            BarColumn(24),
            TimeElapsedColumn(),
            TextColumn("{task.fields[detail]}", markup=False),
        )
        self._bars = stack.enter_context(
            Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=5)
        )

    def emit(self, record: logging.LogRecord) -> None:
        bars, step = self._bars, getattr(record, "step", None)
        if step and step.seconds is None:
            key = step.name, step.part
            if key not in self._tasks:
                self._tasks[key] = bars.add_task(step.name, total=None, detail="")
            # A bar that has once been full would stop its clock.
            bars.update(
                self._tasks[key], total=step.total and step.total * 1.001, completed=step.done, detail=step.text
            )
            return
        if step and (step.name, step.part) in self._tasks:
            bars.remove_task(self._tasks.pop((step.name, step.part)))
        if record.levelno == logging.DEBUG:
            return
        bars.console.print(record.getMessage().rstrip(), markup=False, highlight=False, emoji=False, soft_wrap=True)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the package's log while this is entered."""
    log = logging.getLogger("semc_dask")
    with ExitStack() as stack:
        handler = _Bars(stack) if sys.stderr.isatty() else _Lines()
        stack.callback(log.setLevel, log.level)
        stack.callback(log.removeHandler, handler)
        log.setLevel(logging.DEBUG)
        log.addHandler(handler)
        yield
