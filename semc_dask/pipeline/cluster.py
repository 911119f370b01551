"""A Dask cluster on this machine's cores."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from semc_dask.pipeline.progress import log

_HOST = "127.0.0.1"
_USUAL_PORT = 8787
_THREADS_PER_PROCESS = 8
_SETTINGS = {
    # Trimming after every large free makes NumPy several times slower.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Sampling stacks takes the GIL from the tasks.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Compiling holds up the event loop, which is no cause for alarm.
    "distributed.admin.tick.limit": "10 minutes",
    "distributed.scheduler.worker-ttl": None,
}


def _dashboard_address() -> str:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((_HOST, _USUAL_PORT))
        except OSError:
            return f"{_HOST}:0"
    return f"{_HOST}:{_USUAL_PORT}"


@contextmanager
def local_client(n_cores: int | None) -> Iterator[Client]:
    """A client of a new cluster that listens on loopback only.

    The kernels release the GIL, so a few cores are best used as threads of this process, which share
    its imports, compiled code and patterns. Many cores are split into processes.
    """
    n_cores = n_cores or CPU_COUNT
    n_processes = next(n for n in range(-(-n_cores // _THREADS_PER_PROCESS), n_cores + 1) if n_cores % n == 0)
    with (
        dask.config.set(_SETTINGS),
        LocalCluster(
            n_workers=n_processes,
            threads_per_worker=n_cores // n_processes,
            processes=n_processes > 1,
            host=_HOST if n_processes > 1 else None,
            dashboard_address=_dashboard_address(),
            worker_dashboard_address=f"{_HOST}:0",
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        port = cluster.scheduler.http_server.port
        log.info("Dashboard: http://%s:%d/status (%d %s)", _HOST, port, n_cores, "cores" if n_cores > 1 else "core")
        yield client
