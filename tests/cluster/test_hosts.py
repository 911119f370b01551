"""Runs across hosts that share nothing but a file system and a slow network."""

import json
import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import yaml

import semc_dask
from tests import hosts
from tests.commands import driver

pytestmark = pytest.mark.slow

# Dask's own 30 s would only make the tests wait.
PATIENCE = {"connect": "6s", "tcp": "12s"}
# The queue is a folder, with a link to the script of each job.
PROGRAMS = {
    "sbatch": 'echo >>count; n=$(wc -l <count); ln -s "$1" "queue/$n"; echo "Submitted batch job $n"',
    "squeue": 'for n in $(ls queue); do echo "$n|$(basename $(readlink queue/$n))|RUNNING|main|None"; done',
    "scancel": 'for n; do rm -f "queue/$n"; done',
}


@contextmanager
def batch_system(folder, nodes):
    """A stand-in for Slurm, which gives each node one job and leaves later ones waiting. Yields the PATH to it."""
    for name in ("bin", "queue"):
        (folder / name).mkdir()
    for name, text in PROGRAMS.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\ncd $(dirname $0)/..\n{text}\n")
        (folder / "bin" / name).chmod(0o755)
    stopping, jobs = threading.Event(), {}

    def serve():
        while not stopping.wait(0.1):
            for number, node in enumerate(nodes, 1):
                script = folder / "queue" / str(number)
                if node not in jobs and script.exists():
                    jobs[node] = node.start("bash", script.resolve())
                elif node in jobs and not script.exists():
                    hosts.end(jobs[node])

    server = threading.Thread(target=serve)
    server.start()
    try:
        yield f"{folder}/bin:{os.environ['PATH']}"
    finally:
        stopping.set()
        server.join()


def test_the_links_are_slow_and_lead_nowhere_else(tmp_path):
    echo = """s = socket.create_server(('', 7)); print(flush=True); c = s.accept()[0]
while d := c.recv(1 << 20): c.send(b'.' * d.count(b'?'))"""
    call = """c = socket.create_connection((sys.argv[1], 7), 30)
for size in (0, 25_000_000):
    began = time.monotonic(); c.sendall(bytes(size) + b'?'); c.recv(1); print(time.monotonic() - began)"""
    with hosts.network(tmp_path, "one", "two") as switch:
        one, two = switch.hosts
        two.start(sys.executable, "-c", f"import socket; {echo}", stdout=subprocess.PIPE).stdout.readline()
        caller = one.start(
            sys.executable, "-c", f"import socket, sys, time; {call}", two.address, stdout=subprocess.PIPE
        )
        there_and_back, transfer = map(float, caller.stdout)
        routes = json.load(one.start("ip", "-json", "route", stdout=subprocess.PIPE).stdout)
        one.start("touch", tmp_path / "scratch" / "mine").wait()
        assert (one.scratch / "mine").exists() and not list(two.scratch.iterdir())
    # A busy machine can only add to these.
    assert there_and_back >= 0.002 and transfer >= 0.2
    assert [(route["dst"], route["dev"]) for route in routes] == [("198.51.100.0/24", hosts.INTERFACE)]


def test_jobs_on_other_hosts_give_the_local_result_although_a_link_is_cut(simulation, result, tmp_path):
    jobs = {"cores": 1, "memory": "1GiB", "interface": hosts.INTERFACE, "local-directory": "$TMPDIR"}
    document = {"jobqueue": {"slurm": jobs}, "distributed": {"comm": {"timeouts": PATIENCE}}}
    (tmp_path / "cluster.yaml").write_text(yaml.safe_dump(document))
    flags = ["-o", tmp_path / "out", "--cluster", tmp_path / "cluster.yaml", "--jobs", 2, "--no-phase"]
    with hosts.network(tmp_path, "login", "node1", "node2") as switch:
        login, *nodes = switch.hosts
        with (
            batch_system(tmp_path, nodes) as path,
            driver(simulation.config, *flags, launcher=login.launcher, env=login.environment | {"PATH": path}) as run,
        ):
            # The link goes in the middle of a message, most likely a result.
            nodes[0].bytes_left = 200_000
            run.await_text("2 of 2 jobs at work")
            assert all(list(node.scratch.glob("dask-scratch-space/worker-*")) for node in nodes)
            assert run.end() == 0
    assert nodes[0].bytes_left <= 0 and "1 of 2 jobs at work" in run.said.partition("2 of 2")[2]
    for node, log in zip(nodes, sorted((tmp_path / "out" / "jobs").glob("*.log")), strict=False):
        assert re.search(f"started on {node.name}\n.*Listening to: +tls://{node.address}:", log.read_text(), re.DOTALL)
    assert not list((tmp_path / "queue").iterdir())
    np.testing.assert_array_equal(semc_dask.load_result(tmp_path / "out").volume(), result.volume())
