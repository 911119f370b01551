"""What Dask is asked to do, and where it listens."""

import re
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from distributed import Client, SchedulerPlugin, Security
from threadpoolctl import threadpool_info, threadpool_limits

import semc_dask
from semc_dask.cluster import local
from semc_dask.monitor import status_file
from semc_dask.reconstruct.passes import chunks
from semc_dask.runtime.threads import one_blas_thread
from tests.slurm import listeners


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return listeners(processes) - {"::1"}  # The browser's driver, if it runs, has both loopback addresses.


@pytest.fixture
def process_client():
    """Two worker processes, as a machine with many cores gets."""
    with local.with_processes(1), local.local_client(2) as client:
        yield client


class Edges(SchedulerPlugin):
    name = "edges"

    def __init__(self):
        self.edges = set()

    def update_graph(self, scheduler, *, tasks, **_):
        for key in tasks:
            task = scheduler.tasks[key]
            self.edges |= {(source.prefix.name, task.prefix.name) for source in task.dependencies}


@pytest.mark.slow
def test_a_users_client_with_processes_gives_the_same_result_and_stays_open(
    simulation, result, process_client, tmp_path
):
    assert listening() == {"127.0.0.1"}
    edges = Edges()
    process_client.cluster.scheduler.add_plugin(edges)
    with Client(process_client.scheduler.address, security=process_client.security, set_as_default=False) as client:
        again = semc_dask.run(simulation.config, tmp_path, client=client)
        assert client.submit(abs, -2).result() == 2
    np.testing.assert_array_equal(again.volume(), result.volume())

    into_shells = {(source, target) for source, target in edges.edges if "_shell" in target}
    shells = status_file.read(tmp_path)["parts"]["half A"]["shells"]
    assert len({target for _, target in into_shells}) == len(shells) > 1
    assert all(source[-2:] == target[-2:] for source, target in into_shells)
    assert all((target, "align") in edges.edges for _, target in into_shells)


def test_worker_processes_use_tls_and_print_nothing(capfd):
    with local.with_processes(2), local.local_client(3) as client:
        assert sorted(client.nthreads().values()) == [1, 2]
        nannies = [nanny.address for nanny in client.cluster.workers.values()]
        for address in (client.scheduler.address, *client.nthreads(), *nannies):
            assert address.startswith("tls://127.0.0.1:")
        with pytest.raises(OSError):
            Client(client.scheduler.address, security=Security.temporary(), timeout=0.5, set_as_default=False)
    assert "distributed" not in capfd.readouterr().err


def test_the_dashboard_opens_on_loopback_at_the_printed_address(caplog):
    caplog.set_level("INFO", "semc_dask")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with local.local_client(2) as client, local.local_client(1):
        assert sum(client.nthreads().values()) == 2
        links = re.findall(r"http://127\.0\.0\.1:\d+/semc", caplog.text)
        assert len(set(links)) == 2
        for link in (*links, links[0]):
            with direct.open(link.replace("semc", "status"), timeout=60) as page:
                assert b"bokeh" in page.read().lower()
        assert listening() == {"127.0.0.1"}


def test_blas_is_limited_until_the_last_task_leaves():
    def threads():
        return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    with threadpool_limits(2, "blas"):
        outside = threads()
        with one_blas_thread:
            with one_blas_thread:
                pass
            assert threads() == 1
        assert threads() == outside


def test_blas_is_limited_whichever_thread_comes_first():
    def threads():
        return max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    outside = threads()
    for _ in range(2):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(one_blas_thread.__enter__).result()
            assert threads() == 1
            one_blas_thread.__exit__()
            assert threads() == outside


@pytest.mark.parametrize("count", [1, 2, 999, 30_000, 1_000_000])
def test_chunks_cover_every_pattern_once_and_stay_small(count):
    parts = chunks(np.arange(count), 500, 5000)
    np.testing.assert_array_equal(np.concatenate(parts), np.arange(count))
    assert all(0 < len(part) <= 5000 for part in parts)
