"""Progress, as records of the `semc_dask` logger. The command line draws them as bars."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

log = logging.getLogger("semc_dask")


@dataclass
class Step:
    """One part of a run. A record that carries it has it as the attribute `step`."""

    name: str
    total: float | None
    part: str = "all"
    """Which patterns it works on: "all", or one half."""
    done: float = 0
    detail: str = ""
    seconds: float | None = None
    """Set when the step has ended."""

    def advance(self, done: float, detail: str = "") -> None:
        """Say how far the step has come."""
        self.done, self.detail = done, detail or self.detail
        log.debug("%s: %s", self.name, self.detail, extra={"step": self})


@contextmanager
def step(name: str, total: float | None = None, part: str = "all") -> Iterator[Step]:
    """Report a step's start and, with its time, its end."""
    started, current = time.perf_counter(), Step(name, total, part)
    current.advance(0)
    yield current
    current.seconds = time.perf_counter() - started
    log.info("%-8s %6.1f s  %s", name, current.seconds, current.detail, extra={"step": current})
