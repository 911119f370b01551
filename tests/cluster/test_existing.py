"""Runs on a cluster that the user has started."""

import json
import os
import socket
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Security

import semc_dask
from semc_dask.cluster import worker
from tests.commands import driver


@contextmanager
def users_cluster(n_workers, **options):
    listening = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"protocol": "tcp", "threads_per_worker": 2, "memory_limit": None, **listening, **options}
    # These workers are threads, to start sooner.
    with LocalCluster(n_workers=n_workers, processes=False, silence_logs=50, **options) as cluster:
        yield cluster


@pytest.mark.slow
def test_a_tls_cluster_is_joined_waited_for_and_left_running(stored, result, tmp_path):
    security, certificate = Security.temporary(), tmp_path / "own.pem"
    certificate.write_text(security.tls_client_cert + security.tls_client_key)
    settings = {f"DASK_DISTRIBUTED__COMM__TLS__{key}": str(certificate) for key in ("CA_FILE", "CLIENT__CERT")}
    options = {"scheduler_file": str(tmp_path / "scheduler.json"), "http_prefix": "/mine"}
    with users_cluster(0, protocol="tls", security=security, scheduler_kwargs=options) as cluster:
        flags = ["-o", tmp_path / "out", "--scheduler", tmp_path / "scheduler.json"]
        with driver(stored, *flags, env=os.environ | settings) as run:
            run.await_text("Waiting for a worker: 0 workers")
            cluster.scale(1)
            assert run.end() == 0
        with Client(cluster, set_as_default=False) as client:
            assert client.submit(abs, -2).result() == 2
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        base = f"http://127.0.0.1:{cluster.scheduler.http_server.port}/mine"
        assert b'<a href="semc">' in direct.open(f"{base}/status").read()
        (shown,) = json.load(direct.open(f"{base}/semc.json"))
    assert shown["status"]["parts"]["half A"]["shells"] and shown["status"]["cluster"]["cores"] == 2
    np.testing.assert_array_equal(semc_dask.load_result(tmp_path / "out").volume(), result.volume())


def test_workers_must_see_the_store_and_have_the_same_code(stored, tmp_path, monkeypatch):
    (tmp_path / "here.zarr").symlink_to(stored)
    with users_cluster(1) as cluster:
        flags = ["-o", tmp_path / "out", "--scheduler", cluster.scheduler_address]
        # The driver and the workers have different working folders.
        with driver(Path("/proc/self/cwd/here.zarr"), *flags, cwd=tmp_path) as run:
            assert run.end() == 2
        assert "cannot use the store" in run.said and "compute nodes share" in run.said
        monkeypatch.setattr(worker, "code_identity", lambda: "0.0.1")
        with driver(stored, *flags) as run:
            assert run.end() == 2
        assert "has another semc-dask (0.0.1 in" in run.said
        assert len(cluster.scheduler.workers) == 1


@pytest.mark.slow
def test_the_loss_of_the_scheduler_ends_the_run(stored, tmp_path):
    with users_cluster(1) as cluster, driver(stored, "-o", tmp_path, "--scheduler", cluster.scheduler_address) as run:
        run.await_text("Align ")
        cluster.scale(0)
        run.await_text("Waiting for a worker")
        cluster.close()
        assert run.end() == 2
    assert "connection to the scheduler was lost" in run.said


def test_a_scheduler_that_is_not_there_is_reported(stored, tmp_path, refusal):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        said = refusal("run", stored, "-o", tmp_path, "--scheduler", f"127.0.0.1:{deaf.getsockname()[1]}")
    assert "no scheduler accepted the connection" in said
