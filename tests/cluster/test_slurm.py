"""Runs through a real Slurm."""

import json
import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, Security

import semc_dask
from semc_dask.cluster.batch.cluster_file import read_recipe
from semc_dask.cluster.batch.submitting import submitting
from semc_dask.cluster.batch.systems import SYSTEMS, Entry
from semc_dask.cluster.local import Landmark
from semc_dask.monitor import status_file
from semc_dask.monitor.board import watching
from semc_dask.store.reading import Store
from tests.commands import DEPLOY, cluster_file, driver
from tests.slurm import listeners, until


def workers(slurm):
    return [process for process in slurm.processes() if "spawn_main" in " ".join(process.cmdline())]


def test_a_run_outlives_cancelled_jobs_and_killed_workers_and_gives_the_same_bits(slurm, stored, result, tmp_path):
    output = tmp_path / "it's $(touch here) 100%j"
    with driver(stored, "-o", output, "--cluster", DEPLOY / "slurm-local.yaml", "--jobs", 2, cwd=tmp_path) as run:
        run.await_text("Align ")
        # Both go, so that the run can end only on their replacements.
        slurm.call("scancel", *(first := slurm.jobs()))
        until(lambda: not set(first) & set(slurm.jobs()))
        until(lambda: re.search(r"Align .*Waiting for a worker.*Cluster: ", run.said, re.DOTALL))
        assert listeners([psutil.Process(run.process.pid), *slurm.processes()]) == {"127.0.0.1"}
        victims = workers(slurm)
        for victim in victims:
            victim.kill()
        assert run.end() == 0
    assert len(first) == 2 and victims
    assert all(re.search(f"Job {number} was (cancelled|lost)", run.said) for number in first)
    assert "Waiting for a worker" in run.said.partition("Align ")[2]
    assert re.search(r"ssh -N -L (\d+):127\.0\.0\.1:\1 \S+@", run.said)
    np.testing.assert_array_equal(semc_dask.load_result(output).volume(), result.volume())
    assert not slurm.jobs()
    assert {path.suffix for path in (output / "jobs").iterdir()} == {".log", ".sh"}
    assert list(tmp_path.iterdir()) == [output]


def test_tls_turns_strangers_away_and_workers_retire_in_time(slurm, stored, tmp_path, caplog):
    # Slurm rounds this wall time up to a minute, so only a retirement can end the job sooner.
    recipe = read_recipe(str(cluster_file(tmp_path, walltime="00:00:12", **{"local-directory": f"{tmp_path}/a b"})))
    with submitting(recipe, 1)(Landmark(stored, Store.open(stored).header.identity), tmp_path) as client:
        ((address, first),) = client.scheduler_info()["workers"].items()
        assert address.startswith("tls://127.0.0.1:") and first["local_directory"].startswith(f"{tmp_path}/a b/")
        (certificate,) = tmp_path.glob("jobs/*.pem")
        assert certificate.stat().st_mode & 0o777 == 0o600
        scheduler = client.scheduler.address
        for stranger, security in ((scheduler.replace("tls", "tcp"), None), (scheduler, Security.temporary())):
            with pytest.raises(OSError):
                Client(stranger, security=security, timeout=0.5, set_as_default=False)
        trusting = ssl.create_default_context(cafile=certificate)
        link = socket.create_connection(("127.0.0.1", int(scheduler.rpartition(":")[2])), timeout=60)
        with pytest.raises(OSError, match=r"(?i)certificate|reset|EOF"), link:
            trusting.wrap_socket(link, server_hostname="dask-internal", suppress_ragged_eofs=False).recv(1)

        assert client.submit(abs, -1).result() == 1
        until(lambda: "retired before its wall time" in caplog.text)
        assert client.submit(abs, -2).result() == 2
        assert address not in client.scheduler_info()["workers"]
    assert not slurm.jobs() and not certificate.exists()


def test_a_task_that_kills_every_worker_of_a_job_ends_the_run(slurm, stored, tmp_path):
    file = cluster_file(tmp_path, cores=2, processes=2)
    file.write_text(file.read_text() + "distributed: {scheduler: {allowed-failures: 1}}")
    connect = submitting(read_recipe(str(file)), 1)
    ending = pytest.raises(semc_dask.InputError, match=r"2 workers died .* Raise 'memory'")
    with ending, connect(Landmark(stored, Store.open(stored).header.identity), tmp_path) as client:
        client.wait_for_workers(2, timeout=120)
        assert len(slurm.jobs()) == 1
        client.submit(os._exit, 1).result()
    assert not slurm.jobs()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGHUP])
def test_waiting_is_explained_and_a_signal_cancels_the_queued_jobs(slurm, stored, tmp_path, stop):
    output = tmp_path / "out"
    with driver(stored, "-o", output, "--cluster", cluster_file(tmp_path, queue="closed"), "--jobs", 3) as run:
        run.await_text("Waiting for a worker: 0 of 3 jobs at work; 3 queued")
        if stop == signal.SIGINT:
            until(lambda: "(PartitionDown)" in (status_file.read(output)["cluster"] or {"text": ""})["text"])
        assert len(slurm.jobs()) == 3
        run.process.send_signal(stop)
        assert run.end() == 130
    assert not slurm.jobs()


def test_the_driver_as_a_job_cancels_its_workers_on_sigterm(slurm, stored, tmp_path):
    command = [
        "sbatch",
        "--parsable",
        DEPLOY / "driver.sbatch",
        stored,
        "-o",
        "out",
        "--cluster",
        cluster_file(tmp_path),
    ]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    number = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()
    log = tmp_path / f"semc-driver-{number}.log"
    until(lambda: not slurm.jobs() or (log.exists() and "Align " in log.read_text()))
    assert len(slurm.jobs()) == 2, log.read_text()
    slurm.call("scancel", "--batch", "--signal=TERM", number)
    until(lambda: number not in slurm.jobs())
    assert not slurm.jobs()
    assert log.read_text().endswith("semc: interrupted\n") and "Traceback" not in log.read_text()
    assert status_file.read(tmp_path / "out")["state"] == "interrupted"


def test_after_a_kill_the_workers_leave_and_the_next_run_cancels_what_is_queued(slurm, stored, tmp_path, caplog):
    caplog.set_level("INFO", "semc_dask")
    output, bystander = (
        tmp_path / "out",
        slurm.call("sbatch", "--parsable", "-p", "closed", "-o", os.devnull, "--wrap", "true").strip(),
    )
    # A job takes the whole node, so one works while the others wait.
    with driver(stored, "-o", output, "--cluster", cluster_file(tmp_path, **{"job-cpu": 8}), "--jobs", 3) as run:
        run.await_text("Cluster: 1 of 3")
        queued = [number for number in slurm.jobs("pending") if number != bystander]
        slurm.call("scontrol", "hold", ",".join(queued))
        run.process.kill()
        run.end()
    assert status_file.read(output)["state"] == "killed"
    until(lambda: not slurm.jobs("running,completing") and not slurm.processes())

    with watching(shutil.copytree(output, tmp_path / "copy")):
        assert slurm.jobs() == [bystander, *queued]
    (path,) = output.glob("jobs/*.json")
    # One job was submitted but never recorded, and another's number has since gone to a stranger.
    path.write_text(json.dumps(json.loads(path.read_text()) | {"numbers": [queued[0], bystander]}))
    semc_dask.run(stored, output, max_bandlimit=3, refine=False, overwrite=True)
    assert slurm.jobs() == [bystander]
    assert "Cancelled 2 jobs" in caplog.text
    assert {path.suffix for path in (output / "jobs").iterdir()} == {".log", ".sh"}


# This is another folder for a job that starts elsewhere, as a disk of the login node would be.
ONLY_HERE = Path("/proc/self/cwd")
HOPELESS = {
    "refused": ({"queue": "absent"}, "the job was refused .*[Ii]nvalid partition.* Check 'queue'"),
    "too long": ({"queue": "brief"}, r"can never start \(PartitionTimeLimit\)\. Lower 'walltime'"),
    "too wide": ({"cores": 64}, r"can never start \(PartitionConfig\), since no node .* Lower 'cores'"),
    "too wide for both": ({"cores": 64, "queue": "main,closed"}, r"can never start \(Partition\w+\), since no node"),
    "too few nodes": ({"queue": "wide"}, r"can never start \(Partition(Config|NodeLimit)\).* 'queue'"),
    "no python": ({"python": "/absent/python3"}, "could not start Python .*/absent/python3.* set 'python'"),
    "bad flag": ({"worker-extra-args": ["--nthreads", "few"]}, r"before its worker joined \(.*'few'.* Read .*\.log"),
    "unseen store": ({"job-script-prologue": ["cd /"]}, "cannot use the store /proc/.* the compute nodes share"),
    "unseen output": ({"job-extra-directives": ["--chdir=/"]}, "ended without writing /proc/.* nodes share"),
    "no way back": ({}, r"scheduler cannot reach the worker at tls://127.0.0.1:\d+\. Set 'interface'"),
    "unreachable": ({"death-timeout": 1}, r"could not reach the scheduler at tls://127.0.0.1:\d+\. Set 'interface'"),
}


@pytest.mark.parametrize("case", HOPELESS)
def test_a_cluster_that_cannot_work_ends_the_run_with_the_remedy(slurm, stored, tmp_path, refusal, monkeypatch, case):
    (changes, message), output = HOPELESS[case], tmp_path / "out"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("semc_dask.cluster.batch.job_pool._MOST_FAILURES", 3 if case == "no python" else 1)
    if case == "unseen store":
        Path("here.zarr").symlink_to(stored)
        stored = ONLY_HERE / "here.zarr"
    if case == "unseen output":
        output = ONLY_HERE / "unseen-output"
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        wrong = f"tls://127.0.0.1:{deaf.getsockname()[1]}"
        if case == "unreachable":
            changes = changes | {"scheduler-options": {"host": "127.0.0.1", "contact_address": wrong}}
        if case == "no way back":
            changes = {"worker-extra-args": ["--listen-address", "tls://127.0.0.1:0", "--contact-address", wrong]}
            monkeypatch.setitem(dask.config.config["distributed"]["comm"]["timeouts"], "connect", "3s")
        said = refusal("run", stored, "-o", output, "--cluster", cluster_file(tmp_path, **changes))
    assert re.search(message, said), said
    assert not slurm.jobs()


def test_a_job_that_one_of_its_partitions_could_hold_is_left_to_wait(slurm):
    def is_hopeless(reason, *flags, waited_seconds=0):
        number = slurm.call("sbatch", "--parsable", "--hold", "-o", os.devnull, *flags, "--wrap", "true").strip()
        entry = Entry("", "PENDING", reason, hopeless=reason == "PartitionConfig")
        return SYSTEMS["slurm"].is_hopeless(number, entry, waited_seconds)

    assert not is_hopeless("PartitionNodeLimit", "-p", "closed") and is_hopeless("PartitionNodeLimit", "-p", "wide")
    assert not is_hopeless("PartitionTimeLimit", "-p", "brief,closed", "-t", "30")
    assert is_hopeless("PartitionTimeLimit", "-p", "brief,wide", "-t", "30")
    assert not is_hopeless("PartitionDown", "-p", "closed", "-c", "8")
    assert not is_hopeless("PartitionConfig") and is_hopeless("PartitionConfig", waited_seconds=600)


def test_a_cluster_that_breaks_in_mid_run_ends_it(slurm, stored, tmp_path):
    broken = tmp_path / "broken"
    file = cluster_file(tmp_path, **{"job-script-prologue": [f"if [ -e {broken} ]; then echo No licence; exit 1; fi"]})
    with driver(stored, "-o", tmp_path / "out", "--cluster", file) as run:
        run.await_text("Align ")
        broken.touch()
        slurm.call("scancel", *slurm.jobs())
        assert run.end() == 2
    assert "no job gets to work" in run.said and "(No licence)" in run.said
    assert "No licence" in status_file.read(tmp_path / "out")["message"]
    assert not slurm.jobs()
