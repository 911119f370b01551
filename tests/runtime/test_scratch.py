"""A writer that is killed outright leaves nothing behind, and costs nothing that was there."""

import errno
import fcntl
import os
import signal
import subprocess
import sys

import pytest

from semc_dask.errors import InputError
from semc_dask.runtime.files import replacing
from tests.slurm import until

WRITER = """
import sys
from pathlib import Path
from semc_dask.runtime.files import replacing

target = Path(sys.argv[1])
with replacing(target, large=sys.argv[2] == "watched") as path:
    path.mkdir()
    (path / "block").write_text("half")
    if sys.argv[3] == "between the moves":
        target.rename(path.with_name("old"))
    print(flush=True)
    sys.stdin.read()
"""


def kill_a_writer(target, watched, moment="writing"):
    command = [sys.executable, "-c", WRITER, target, "watched" if watched else "alone", moment]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0) as writer:
        assert writer.stdout.readline() == b"\n"
        assert any(target.parent.glob(".*.partial/new/block"))
        os.killpg(writer.pid, signal.SIGKILL)
        writer.wait()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def write(target, text):
    with replacing(target) as path:
        path.mkdir()
        (path / "block").write_text(text)


def test_the_watchdog_removes_the_partial_output_and_the_folders_made_for_it(tmp_path):
    kill_a_writer(tmp_path / "new folder" / "-$(x) *" / "a.zarr", watched=True)
    until(lambda: not names(tmp_path), 30)


@pytest.mark.parametrize("moment", ["writing", "between the moves"])
@pytest.mark.parametrize("watched", [True, False])
def test_the_earlier_output_survives(tmp_path, watched, moment):
    write(tmp_path / "a.zarr", "earlier")
    kill_a_writer(tmp_path / "a.zarr", watched, moment)
    if not watched:
        with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a.zarr"):
            raise KeyboardInterrupt
    until(lambda: names(tmp_path) == ["a.zarr"], 30)
    assert (tmp_path / "a.zarr" / "block").read_text() == "earlier"


def test_a_live_writer_and_other_outputs_are_left_alone(tmp_path):
    kill_a_writer(tmp_path / "a.zarr.2", watched=False)
    with replacing(tmp_path / "a.zarr") as path:
        path.mkdir()
        (path / "block").write_text("slow")
        write(tmp_path / "a.zarr", "quick")
    assert (tmp_path / "a.zarr" / "block").read_text() == "slow"
    assert len(list(tmp_path.glob(".a.zarr.2.*.partial"))) == 1


def test_without_locks_a_leftover_is_named_and_kept(tmp_path, monkeypatch, caplog):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    kill_a_writer(tmp_path / "a.zarr", watched=False)
    monkeypatch.setattr(fcntl, "flock", no_locks)
    write(tmp_path / "a.zarr", "whole")
    (leftover,) = tmp_path.glob(".*.partial")
    assert str(leftover) in caplog.text


def test_where_hosts_do_not_share_locks_a_robbed_writer_puts_nothing_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with pytest.raises(InputError, match="another process"), replacing(tmp_path / "a.zarr") as path:
        write(tmp_path / "a.zarr", "whole")
        path.mkdir(parents=True)
    assert (names(tmp_path), names(tmp_path / "a.zarr")) == (["a.zarr"], ["block"])
