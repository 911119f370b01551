"""A Dask cluster on this machine's cores."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import dask
from distributed import Client, Nanny, Scheduler, Security, SpecCluster, Worker

from semc_dask.checks import check_whole
from semc_dask.cluster import dashboard_server, limits
from semc_dask.cluster.addresses import LOOPBACK, name_threads_by_loopback
from semc_dask.cluster.executor import QUIET_GRAPHS
from semc_dask.cluster.memory import GIB, THREADS_PER_PROCESS, local_bytes
from semc_dask.errors import InputError
from semc_dask.runtime.progress import counted, log
from semc_dask.store import layout
from semc_dask.store.reading import Store


class Landmark(NamedTuple):
    """What a worker must see to be of use: the store or, while that is still to be made, the checkpoints."""

    path: Path
    identity: str
    """Of the data."""
    store: Path | None = None
    """Where the patterns are, if they exist and `path` is not their store."""


Connect = Callable[[Landmark, Path], AbstractContextManager[Client]]
"""Takes a landmark and the output folder to a client whose workers can do the run."""


class ClusterOptions(NamedTuple):
    """Where a run's work is done."""

    connect: Connect
    n_cores: int | None
    """That this machine may use; None for all that it is allowed."""
    remote: bool
    """Whether the workers are other than this machine's own cores."""


WORKER_SETTINGS = {
    # Watching the tasks takes the GIL from them.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # So does Dask's watch on its own loop, by default fifty times a second, and on the machine.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "1s",
    # Compiling holds up the event loop, which is no cause for alarm.
    "distributed.admin.tick.limit": "10 minutes",
}
_SETTINGS = {
    **WORKER_SETTINGS,
    **QUIET_GRAPHS,
    # Trimming after every large free makes NumPy several times slower.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.scheduler.worker-ttl": None,
}
_THREADS_KEY = "semc.threads-per-process"


def with_processes(n_threads: int = THREADS_PER_PROCESS) -> AbstractContextManager:
    """While this is entered, a local cluster starts a process for every `n_threads` cores.

    Only the command line asks for it: new processes run their caller's script again unless it is guarded.
    """
    return dask.config.set({_THREADS_KEY: n_threads})


def _cluster(n_cores: int) -> SpecCluster:
    """The kernels release the GIL, so a few cores are best used as threads of this process.

    They share its imports, compiled code and patterns.
    """
    n_processes = -(-n_cores // dask.config.get(_THREADS_KEY, n_cores))
    options: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    if n_processes > 1:
        # Loopback is open to every user of a shared node, and whoever may connect can run code as this one.
        options |= {"protocol": "tls://", "host": LOOPBACK, "security": Security.temporary()}
    else:
        options |= {"protocol": "inproc://"}
        name_threads_by_loopback()
    # Near a limit Dask pauses a worker until it has spilled, and one here has nothing to spill.
    # A process of its own does not inherit the cluster's silence.
    extra = {"memory_limit": None} | ({"silence_logs": logging.CRITICAL} if n_processes > 1 else {})
    workers = {
        index: {
            "cls": Nanny if n_processes > 1 else Worker,
            "options": {**options, **extra, "nthreads": len(range(index, n_cores, n_processes))},
        }
        for index in range(n_processes)
    }
    scheduler = {
        "cls": Scheduler,
        "options": {**options, "port": 0, "dashboard_address": dashboard_server.free_address()},
    }
    return SpecCluster(workers, scheduler, security=options.get("security"), silence_logs=logging.CRITICAL)


def send_at_once(client: Client, cluster: SpecCluster) -> None:
    """Dask holds messages back for up to 10 ms to batch them, which is as long as an early iteration takes."""
    scheduler = cluster.scheduler
    streams = [client.scheduler_comm, *scheduler.client_comms.values(), *scheduler.stream_comms.values()]
    streams += [worker.batched_stream for worker in cluster.workers.values() if isinstance(worker, Worker)]
    for stream in streams:
        stream.interval = 0


@contextmanager
def local_client(n_cores: int | None) -> Iterator[Client]:
    """A client of a new cluster that listens on loopback only."""
    n_cores = n_cores or limits.usable_cores()
    with dask.config.set(_SETTINGS), _cluster(n_cores) as cluster, Client(cluster, set_as_default=False) as client:
        send_at_once(client, cluster)
        dashboard_server.offer(client, cluster.scheduler, counted(n_cores, "core"))
        yield client


def _choose_cores(n_cores: int | None, cube_size: int, n_patterns: int) -> int:
    """`n_cores` if it is given, and otherwise as many as may be used. Whatever holds the run back is said."""
    cores, memory = limits.core_limit(), limits.memory_limit()
    chosen = n_cores or limits.usable_cores(cube_size, n_patterns)
    if not n_cores and chosen < cores.amount:
        log.info("Using %d of %d cores, since %s. --workers overrules that", chosen, cores.amount, memory.in_gib())
    elif not n_cores and cores.source != limits.MACHINE:
        log.info("Using %s, as %s allows", counted(chosen, "core"), cores.source)
    if (needed := local_bytes(cube_size, n_patterns, chosen)) > memory.amount:
        log.warning(
            "Warning: the run may need up to %.1f GiB of memory, but %s. If it is killed, %s",
            needed / GIB,
            memory.in_gib(),
            "lower --workers, or give it more" if chosen > 1 else "give it more",
        )
    return chosen


def _sizes(landmark: Landmark) -> tuple[int, int]:
    """The side of the volume and the number of patterns, or zeros for work that has no store."""
    if not layout.is_store(path := landmark.store or landmark.path):
        return 0, 0
    store = Store.open(path)
    return store.pixels.detector.cube_size, store.header.n_patterns


def locally(n_cores: int | None, processes: bool = False) -> Connect:
    """Work on this machine's cores: all that are allowed by default, and in several `processes` if they are many."""
    if n_cores is not None:
        check_whole("--workers", n_cores, 1)

    @contextmanager
    def connect(landmark: Landmark, _output: Path) -> Iterator[Client]:
        chosen = _choose_cores(n_cores, *_sizes(landmark))
        with with_processes() if processes else nullcontext(), local_client(chosen) as client:
            yield client

    return connect


@contextmanager
def _borrowed(client: Client) -> Iterator[Client]:
    with dask.config.set(QUIET_GRAPHS):
        yield client


def cluster_options(workers: int | None, client: Client | None) -> ClusterOptions:
    """From the arguments of these names that a program gives."""
    if workers is not None and client is not None:
        raise InputError("workers", "was given together with a client", "Give one or the other")
    connect: Connect = (lambda *_: _borrowed(client)) if client else locally(workers)
    return ClusterOptions(connect, workers, client is not None)
