"""One driver for each folder, whichever kinds of lock the file system shares between its nodes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest

from semc_dask.api import folder_lock
from semc_dask.errors import InputError
from tests.slurm import until

HOLDER = """
import fcntl, socket, sys
from pathlib import Path
from semc_dask.api import folder_lock
from semc_dask.errors import InputError

folder, host, *unshared = sys.argv[1:]
if host:
    socket.gethostname = lambda: host
for name in unshared:
    setattr(fcntl, name, lambda *_: None)
folder_lock._BEAT_SECONDS = 0.05
try:
    with folder_lock.holding(Path(folder)):
        print("holding", flush=True)
        sys.stdin.read()
except InputError as error:
    print(error)
"""
FILE_SYSTEMS = {"shared locks": (), "GPFS": ("flock",), "no locks": ("flock", "lockf")}
"""The kinds of lock that another node does not see."""


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for name, seconds in {"_BEAT_SECONDS": 0.05, "_SILENT_SECONDS": 0.5, "_LEAST_WATCH_SECONDS": 0.5}.items():
        monkeypatch.setattr(folder_lock, name, seconds)


@contextmanager
def held_by_another(folder, host, *unshared):
    def heed_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command, pipe = [sys.executable, "-c", HOLDER, folder, host, *unshared], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, preexec_fn=heed_ctrl_c) as process:
        try:
            assert process.stdout.readline() == "holding\n"
            yield process
        finally:
            process.kill()


def refusal_of(folder):
    # A sign of life ends the wait at once, so a long one only guards against a busy machine.
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError) as refused:
        patch.setattr(folder_lock, "_LEAST_WATCH_SECONDS", 60)
        with folder_lock.holding(folder):
            pass
    return refused.value.cause


def assert_free(folder):
    with folder_lock.holding(folder):
        assert (folder / folder_lock.NAME).read_text().startswith(f"process {os.getpid()} on ")
    assert not (folder / folder_lock.NAME).exists()


@pytest.mark.parametrize("host", ["", "login2"])
@pytest.mark.parametrize("system", FILE_SYSTEMS)
def test_a_live_driver_keeps_others_out_and_a_killed_one_does_not(tmp_path, system, host, caplog):
    with held_by_another(tmp_path, host, *FILE_SYSTEMS[system]) as holder:
        assert refusal_of(tmp_path).startswith(f"is in use by another run (process {holder.pid} on {host}")
        holder.kill()
        holder.wait()
        caplog.set_level("INFO")
        caplog.clear()
        assert_free(tmp_path)
    assert ("to be sure that it has ended" in caplog.text) == bool(host)


@pytest.mark.parametrize(("system", "host"), [("GPFS", "login2"), ("no locks", "")])
def test_a_suspended_driver_keeps_its_folder(tmp_path, system, host):
    with held_by_another(tmp_path, host, *FILE_SYSTEMS[system]) as holder:
        holder.send_signal(signal.SIGSTOP)
        assert "in use" in refusal_of(tmp_path)


def test_a_driver_that_was_taken_for_dead_stops_when_it_wakes(tmp_path):
    with held_by_another(tmp_path, "login2", *FILE_SYSTEMS["no locks"]) as holder:
        holder.send_signal(signal.SIGSTOP)
        os.waitpid(holder.pid, os.WUNTRACED)
        with folder_lock.holding(tmp_path):
            holder.send_signal(signal.SIGCONT)
            assert "was taken over by another run" in holder.stdout.read()
            assert str(os.getpid()) in (tmp_path / folder_lock.NAME).read_text()


def test_a_second_thread_is_kept_out_and_a_copy_of_the_folder_is_free(tmp_path):
    (folder := tmp_path / "out").mkdir()
    with folder_lock.holding(folder):
        assert f"process {os.getpid()}" in refusal_of(folder)
        assert_free(shutil.copytree(folder, tmp_path / "copy"))
        assert "in use" in refusal_of(folder)


def test_an_earlier_release_on_another_node_is_known_by_its_status(tmp_path):
    (tmp_path / folder_lock.NAME).write_text("process 1 on login2\n")
    over = threading.Event()

    def beat():
        while not over.wait(0.05):
            (tmp_path / "status.json").write_text(json.dumps({"updated": time.time()}))

    (thread := threading.Thread(target=beat)).start()
    try:
        assert "process 1 on login2" in refusal_of(tmp_path)
    finally:
        over.set()
        thread.join()
    assert_free(tmp_path)


def test_of_many_that_start_at_once_one_holds_the_folder(tmp_path):
    start, over, holders, refused = threading.Barrier(8), threading.Event(), [], []

    def contend():
        start.wait()
        try:
            with folder_lock.holding(tmp_path):
                holders.append(1)
                over.wait()
        except InputError:
            refused.append(1)

    threads = [threading.Thread(target=contend) for _ in range(8)]
    for thread in threads:
        thread.start()
    until(lambda: len(holders) + len(refused) == 8)
    over.set()
    for thread in threads:
        thread.join()
    assert len(holders) == 1


def test_a_second_run_touches_nothing_in_a_live_runs_folder(project, tmp_path, refusal):
    (output := tmp_path / "out").mkdir()
    with held_by_another(output, "login2", *FILE_SYSTEMS["GPFS"]) as holder:
        for command in (["run"], ["run", "--overwrite"], ["run", "--follow"], ["classify"]):
            assert f"in use by another run (process {holder.pid} on login2" in refusal(*command, project, "-o", output)
        assert [path.name for path in output.iterdir()] == [folder_lock.NAME]
