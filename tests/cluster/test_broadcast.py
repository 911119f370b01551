"""A model reaches many workers along a tree."""

import pickle
import warnings

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

from semc_dask.cluster.executor import DaskExecutor
from semc_dask.cluster.local import cluster_options, local_client
from semc_dask.reconstruct.sum_tree import SumTree

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def client():
    with (
        LocalCluster(n_workers=8, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.amm.stop()
        yield client


def test_no_worker_sends_more_copies_than_the_tree_has_levels(client):
    model = DaskExecutor(client).broadcast(bytes(1000), 100)
    sent = [len(worker.transfer_outgoing_log) for worker in client.cluster.workers.values()]
    assert len(client.who_has([model])[model.key]) == 8
    assert sorted(sent) == [0, 0, 0, 0, 1, 1, 2, 3]


def test_a_worker_that_fails_holds_up_none_of_those_behind_it(client):
    workers = sorted(client.cluster.workers.values(), key=lambda worker: worker.address)
    for worker in workers[3:6]:
        worker.handlers["gather"] = lambda who_has: {"status": "partial-fail", "keys": list(who_has)}
    model = DaskExecutor(client).broadcast(bytes(1000), 100)
    assert {worker.address for worker in workers[:3] + workers[6:]} <= set(client.who_has([model])[model.key])
    assert client.submit(len, model, workers=workers[4].address).result() == 1000


def total(model, numbers):
    return model[numbers].sum()


def use_twice(executor, model):
    """In eight tasks of a pass and in eight of a map."""
    tree, chunks = SumTree(executor, "merge", total, (model,), 8), [np.array([n], np.int32) for n in range(8)]
    futures = [tree.branch([(chunk,)], 0) for chunk in chunks]
    futures += executor.map(total, [(model, chunk) for chunk in chunks], "phase")
    assert executor.gather(futures) == [*range(8)] * 2
    return futures


@pytest.mark.parametrize(("n_values", "n_copies"), [(1000, 16), (200_000, 2)])
def test_a_large_model_is_sent_once_however_few_its_tasks_and_is_never_hashed(client, monkeypatch, n_values, n_copies):
    model, hashed = np.arange(float(n_values)), []
    monkeypatch.setattr("dask.tokenize.hash_buffer_hex", lambda buffer: hashed.append(memoryview(buffer).nbytes) or "")
    futures = use_twice(DaskExecutor(client), model)
    tasks = client.cluster.scheduler.tasks.values()
    assert sum(len(pickle.dumps(task.run_spec)) > model.nbytes for task in tasks) == n_copies
    assert len(futures) == 16 and max(hashed, default=0) < model.nbytes


def test_a_run_hears_nothing_of_large_graphs_on_its_own_cluster_or_on_the_users(client):
    key, model = "distributed.admin.large-graph-warning-threshold", np.arange(200_000.0)
    with dask.config.set({key: "100 kB"}):
        with pytest.warns(UserWarning, match="large graph"):
            use_twice(DaskExecutor(client), model)
        for connection in (local_client(1), cluster_options(None, client).connect(None, None)):
            with warnings.catch_warnings(), connection as connected:
                warnings.filterwarnings("error", "Sending large graph")
                use_twice(DaskExecutor(connected), model)
        assert dask.config.get(key) == "100 kB"


def test_workers_in_the_drivers_process_get_no_copy_of_a_model():
    model = np.ones(200_000)
    with local_client(1) as client:
        executor = DaskExecutor(client)
        future = executor.submit(lambda seen: seen.ctypes.data, executor.broadcast(model, 2), name="merge")
        assert future.result() == model.ctypes.data
