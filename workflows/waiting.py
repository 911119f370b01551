"""Passes on many workers whose kernels only wait, which shows what the scheduler and the network have to do.

The tasks, the model and the sums are those of a real pass, and travel over TLS on 127.0.0.1. This process is the driver
and the scheduler, as with --cluster. One further process holds all the workers, each with one thread.
"""

import asyncio
import logging
import math
import multiprocessing
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import scaling
from distributed import Client, Scheduler, Security, SpecCluster, Worker
from distributed.comm.tcp import TCP

from semc_dask.cluster.addresses import LOOPBACK
from semc_dask.cluster.batch import submitting
from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import send_at_once
from semc_dask.data.pattern_table import PatternTable
from semc_dask.emc.loop.sums import ParticleSums, Sums
from semc_dask.monitor.state import State
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.passes import Saving, sum_over
from semc_dask.runtime.process_settings import tune_for_tasks
from semc_dask.runtime.progress import step
from semc_dask.store.reading import Store

N_PATTERNS = 10**6
HEADER = [
    "Workers",
    "Modelled",
    "Measured",
    "Tasks",
    "The scheduler's time for a task",
    "It sends for a task",
    "Copies of the model: in all, and from one worker",
    "Sums sent: in all, and by one worker",
]
_LISTENING = {"protocol": "tls://", "host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
# On hosts of their own, the workers would not take each other's time to watch their memory.
_UNWATCHED = {"distributed.admin.system-monitor.interval": "1h", "distributed.admin.tick.interval": "1h"}


@dataclass(frozen=True)
class Pass:
    """What one pass took."""

    n_workers: int
    seconds: float
    n_tasks: int
    driver_seconds: float
    """The CPU time of the driver and the scheduler, which share an interpreter."""
    driver_bytes: int
    """What the scheduler sent to hand the tasks out."""
    model_bytes: list[int]
    """Each worker's part in the broadcast."""
    sum_bytes: list[int]
    """What each worker sent of the sums."""
    modelled_seconds: float = math.nan

    @property
    def driver_per_task(self) -> float:
        return self.driver_seconds / self.n_tasks

    def row(self) -> list[object]:
        """Under HEADER."""
        return [
            self.n_workers,
            f"{self.modelled_seconds:.1f} s",
            f"{self.seconds:.1f} s",
            self.n_tasks,
            f"{self.driver_per_task * 1e3:.1f} ms",
            f"{self.driver_bytes / self.n_tasks / 1e3:.1f} kB",
            *(f"{sum(each) / 1e6:.1f} and {max(each) / 1e6:.1f} MB" for each in (self.model_bytes, self.sum_bytes)),
        ]


def _wait(_store: Store, model: tuple[np.ndarray, float], numbers: np.ndarray, _seed: int) -> Sums:
    (on_rings, seconds_per_pattern), count, small = model, len(numbers), np.ones(1)
    time.sleep(seconds_per_pattern * count)
    names = "fluence log_likelihood spread_rad flag component probability log_evidence is_droplet size background_scale"
    columns = {name: np.ones(count) for name in names.split()}
    fits = PatternTable(count, quaternion=np.ones((count, 4)), centre_voxels=np.ones((count, 2)), **columns)
    particle = ParticleSums(on_rings.copy(), on_rings.copy(), small, small, small, small)
    return Sums(fits, np.ones((count, 5), np.float32), (particle,), small, small, None)


def _serve(address: str, n_workers: int, security: Security, folder: Path) -> None:
    async def work() -> None:
        options: dict[str, Any] = {**_LISTENING, "security": security, "local_directory": str(folder)}
        workers = [await Worker(address, nthreads=1, memory_limit=0, **options) for _ in range(n_workers)]
        for worker in workers:
            worker.batched_stream.interval = 0
        await asyncio.gather(*(worker.finished() for worker in workers))

    tune_for_tasks()
    logging.disable()
    with dask.config.set(submitting.SETTINGS | _UNWATCHED):
        asyncio.run(work())


@contextmanager
def _cluster(n_workers: int, folder: Path) -> Iterator[Client]:
    """A client of so many workers."""
    security = Security.temporary()
    scheduler = {"cls": Scheduler, "options": {**_LISTENING, "port": 0, "security": security}}
    with (
        dask.config.set(submitting.SETTINGS),
        SpecCluster({}, scheduler, security=security, silence_logs=logging.CRITICAL) as own,
        Client(own, set_as_default=False) as client,
    ):
        arguments = own.scheduler_address, n_workers, security, folder
        host = multiprocessing.get_context("spawn").Process(target=_serve, args=arguments, daemon=True)
        host.start()
        try:
            while len(own.scheduler.running) < n_workers:
                assert host.is_alive(), "The workers could not start. They need five open files each: see ulimit -n."
                time.sleep(0.1)
            send_at_once(client, own)
            yield client
        finally:
            host.kill()
            host.join()


def _sent(dask_worker: Worker) -> Counter:
    """The bytes of the model and of the sums that a worker has sent since it was last asked."""
    sent: Counter = Counter()
    while dask_worker.transfer_outgoing_log:
        transfer = dask_worker.transfer_outgoing_log.pop()
        sent[any("model" in str(key) for key in transfer["keys"])] += transfer["compressed"]
    return sent


def _one_pass(
    client: Client, store: Store, on_rings: np.ndarray, n_patterns: int, seconds_per_pattern: float, folder: Path
) -> Pass:
    """The store lends its block size, and `on_rings` (ring, degree, order) the size of the model and of the sums."""
    run, rng = Run(DaskExecutor(client), State(), Checkpoints(folder, {})), np.random.default_rng(0)
    scheduler, written, write = client.cluster.scheduler, [], TCP.write

    to_workers = {stream.comm for stream in scheduler.stream_comms.values()}

    async def counted_write(comm: TCP, *arguments: Any, **options: Any) -> int:
        size = await write(comm, *arguments, **options)
        written.append(size * (comm in to_workers))
        return size

    began, began_cpu, n_before = time.perf_counter(), time.process_time(), scheduler.n_tasks
    # The pieces that a long pass saves are the file system's affair.
    with mock.patch.object(TCP, "write", counted_write), mock.patch.object(Checkpoints, "save"), step("Wait") as shown:
        model, saving = (on_rings, seconds_per_pattern), Saving("waiting-", shown)
        sums = sum_over(run, store, "merge", _wait, model, np.arange(n_patterns), rng, saving=saving)
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - began_cpu
    assert len(sums.fits) == n_patterns
    sent = client.run(_sent).values()
    copies, totals = ([each[is_model] for each in sent] for is_model in (True, False))
    return Pass(len(sent), seconds, scheduler.n_tasks - n_before, cpu_seconds, sum(written), copies, totals)


def checked(measured: scaling.Measured, n_workers: int, seconds: float, folder: Path) -> Pass:
    """A pass over N_PATTERNS that would take so many `seconds` if it were shared perfectly, beside the model's time.

    Its scheduler's time comes from an earlier pass without waits, which leaves out what an idle scheduler uses.
    """
    on_rings, per_pattern = np.ones((measured.sum_bytes // 16, 1, 1), np.complex64), seconds * n_workers / N_PATTERNS
    with _cluster(n_workers, folder) as client:
        first, second = (_one_pass(client, measured.store, on_rings, N_PATTERNS, t, folder) for t in (0, per_pattern))
    costs = scaling.Costs(per_pattern, first.driver_per_task, measured.sum_bytes, measured.store)
    modelled = costs.pass_seconds(N_PATTERNS, n_workers)
    return replace(second, driver_seconds=first.driver_seconds, modelled_seconds=modelled)
