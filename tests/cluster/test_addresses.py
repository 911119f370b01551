"""No way to run asks for a route to another host."""

import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from semc_dask.cluster import addresses
from semc_dask.cluster.batch.cluster_file import read_recipe
from semc_dask.cluster.batch.submitting import _scheduler_options, _start_scheduler
from tests.commands import DEPLOY

# Every process loads this, workers included. It stops a connection before the system hears of it.
GUARD = """
import os, sys

def guard(event, arguments):
    if event == "socket.connect" and isinstance(arguments[1], tuple) and arguments[1][0] != "127.0.0.1":
        print("Tried to reach", arguments[1], file=sys.stderr, flush=True)
        os._exit(9)

sys.addaudithook(guard)
"""
PROGRAM = """
from semc_dask.cluster import local

if __name__ == "__main__":
    with local.with_processes({n_threads}), local.local_client(2) as client:
        assert client.submit(abs, -1).result() == 1
"""


@pytest.mark.parametrize("n_threads", [2, pytest.param(1, marks=pytest.mark.slow)])
def test_a_local_cluster_stays_on_this_host_and_says_nothing(tmp_path, n_threads):
    (tmp_path / "sitecustomize.py").write_text(GUARD)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    command = [sys.executable, "-c", PROGRAM.format(n_threads=n_threads)]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stderr) == (0, "")


def test_a_scheduler_for_jobs_is_given_the_address_to_use_if_it_listens_everywhere(monkeypatch):
    monkeypatch.setattr(addresses, "own_address", lambda: "127.0.0.7")
    recipe = read_recipe(str(DEPLOY / "slurm-local.yaml"))
    with _start_scheduler(recipe, _scheduler_options(recipe) | {"protocol": "tcp"}, None) as cluster:
        (listener,) = cluster.scheduler.listeners
        with monkeypatch.context() as patch:
            patch.setattr("distributed.comm.utils.get_ip", lambda: pytest.fail("It asked for a route"))
            patch.setattr(listener, "get_host_port", lambda: ("0.0.0.0", 8786))
            assert listener.contact_address == "tcp://127.0.0.7:8786"


@pytest.mark.parametrize(
    ("networks", "named", "expected"),
    [
        ({}, "127.0.1.1", "127.0.0.1"),
        ({"down0": "192.0.2.1", "usb0": "169.254.0.1", "eth0": "192.0.2.2"}, None, "192.0.2.2"),
        ({"eth0": "192.0.2.2", "ib0": "192.0.2.3"}, "192.0.2.3", "192.0.2.3"),
        ({"eth0": "192.0.2.2", "ib0": "192.0.2.3"}, "127.0.1.1", "192.0.2.2"),
        ({"eth0": "192.0.2.2", "ib0": "192.0.2.3"}, None, "192.0.2.2"),
    ],
)
def test_a_host_offers_the_address_of_its_name_or_else_of_its_first_network(monkeypatch, networks, named, expected):
    def resolve(name):
        if named is None:
            raise socket.gaierror
        return name, [], [named]

    networks = {"lo": "127.0.0.1", **networks}
    links = {name: [SimpleNamespace(family=socket.AF_INET, address=address)] for name, address in networks.items()}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: links)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: {name: SimpleNamespace(isup=name != "down0") for name in links})
    monkeypatch.setattr(socket, "gethostbyname_ex", resolve)
    assert addresses.own_address() == expected
