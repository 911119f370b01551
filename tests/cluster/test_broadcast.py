"""A model reaches many workers along a tree."""

import pytest
from distributed import Client, LocalCluster

from semc_dask.cluster.executor import DaskExecutor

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
