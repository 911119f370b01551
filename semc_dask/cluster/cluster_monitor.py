"""Monitoring a cluster whose workers come and go: saying how it stands, and ending a run that it can no longer do."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from distributed import Client, KilledWorker

from semc_dask.errors import InputError
from semc_dask.runtime.progress import log, logged_failure, step


class JobCounts(NamedTuple):
    """How many of a run's jobs are in each state."""

    working: int
    starting: int
    queued: int
    ended: int


class ClusterState(NamedTuple):
    """How a cluster stands."""

    n_workers: int
    n_cores: int
    jobs: JobCounts | None
    """None if the workers are not jobs of this run."""
    text: str


Poll = Callable[[], ClusterState]
"""Looks after the cluster once, or raises `InputError`."""

_TICK_SECONDS = 0.5
_REMINDER_SECONDS = (30, 300)
_CALM_SECONDS = 5
"""Many jobs start one after another, and each need not have a line."""


class _ClusterMonitor(threading.Thread):
    def __init__(self, client: Client, poll: Poll) -> None:
        super().__init__(name="semc cluster", daemon=True)
        self._client, self._poll = client, poll
        self.ready, self.stopping = threading.Event(), threading.Event()
        self.failure: Exception | None = None
        self.text = ""
        self._said, self._said_at, self._had_workers = "", -float("inf"), False
        self._worked_at = time.monotonic()

    def _report(self, cluster: ClusterState) -> None:
        now, self.text, has_workers = time.monotonic(), cluster.text, cluster.n_workers > 0
        if has_workers:
            self._worked_at = now
        waited, quiet = now - self._worked_at, now - self._said_at
        news = has_workers != self._had_workers or (self.text != self._said and quiet > _CALM_SECONDS)
        reminder = not has_workers and quiet > min(max(waited / 2, _REMINDER_SECONDS[0]), _REMINDER_SECONDS[1])
        lead = "Cluster" if has_workers else "Waiting for a worker" + (f", for {waited:.0f} s" if waited >= 10 else "")
        if news or reminder:
            self._said, self._said_at, self._had_workers = self.text, now, has_workers
        log.log(
            logging.INFO if news or reminder else logging.DEBUG, "%s: %s", lead, self.text, extra={"cluster": cluster}
        )

    def run(self) -> None:
        try:
            while not self.stopping.is_set():
                cluster = self._poll()
                self._report(cluster)
                if cluster.n_workers:
                    self.ready.set()
                self.stopping.wait(_TICK_SECONDS)
        except Exception as error:
            self.failure = error
            self.ready.set()
            # This wakes every thread that waits for a result, and refuses further tasks.
            with logged_failure("Closing the connection to the scheduler"):
                self._client.close()


@contextmanager
def monitored(client: Client, poll: Poll, source: str, remedy_for_deaths: str) -> Iterator[None]:
    """Wait for the first worker, and monitor the cluster from then on. The client's event loop must not be its own."""
    monitor = _ClusterMonitor(client, poll)
    monitor.start()
    try:
        if not monitor.ready.wait(2 * _TICK_SECONDS):
            with step("Wait") as progress:
                while not monitor.ready.wait(_TICK_SECONDS):
                    if progress.detail != monitor.text:
                        progress.advance(0, monitor.text)
                if monitor.failure:
                    raise monitor.failure
                progress.advance(1, "for the first worker")
        if monitor.failure:
            raise monitor.failure
        yield
    except KilledWorker as error:
        cause = f"{error.allowed_failures + 1} workers died while they had the same task"
        raise InputError(source, cause, remedy_for_deaths) from error
    except Exception as error:
        if not isinstance(error, InputError) and not monitor.failure:
            # A lost connection is felt here a moment before the monitor knows of it.
            monitor.join(4 * _TICK_SECONDS)
        if monitor.failure and monitor.failure is not error:
            raise monitor.failure from None
        raise
    finally:
        monitor.stopping.set()
        monitor.join()
