"""The status files and the record of jobs that release e90b15e wrote."""

import json
from pathlib import Path
from types import UnionType
from typing import get_args, get_origin, get_type_hints, is_typeddict

import pytest

from semc_dask.cli.main import main
from semc_dask.cluster.batch import systems
from semc_dask.cluster.batch.job_record import Record, cancel_leftovers, read_record
from semc_dask.cluster.cluster_monitor import ClusterState, JobCounts
from semc_dask.monitor import status_file
from semc_dask.monitor.board import watching
from semc_dask.monitor.status_schema import Status
from semc_dask.runtime.progress import log

STATES = {"finished": "finished", "stopped-in-refine": "interrupted", "stopped-in-sharpen": "interrupted"}


def check_keys(value, kind):
    """Every object in a status has just the keys that the schema gives it."""
    if get_origin(kind) in (list, dict):
        for item in value if isinstance(value, list) else value.values():
            check_keys(item, get_args(kind)[-1])
    elif get_origin(kind) is UnionType and value is not None:
        check_keys(value, get_args(kind)[0])
    elif is_typeddict(kind):
        hints = get_type_hints(kind)
        assert kind.__required_keys__ <= value.keys() <= hints.keys()
        for key, item in value.items():
            check_keys(item, hints[key])


@pytest.mark.parametrize("folder", STATES)
def test_a_status_opens_whole_and_has_the_keys_of_the_schema(release, capsys, folder):
    stored = json.loads(Path(folder, "status.json").read_text())
    assert status_file.read(Path(folder)) == stored
    check_keys(stored, Status)
    assert main(["status", folder]) == 0
    shown = capsys.readouterr().out
    assert shown.startswith(STATES[folder].capitalize()) and all(step["name"] in shown for step in stored["steps"])


def test_a_status_of_today_has_the_keys_of_the_schema(result, tmp_path):
    check_keys(status_file.read(result.path.parent), Status)
    with watching(tmp_path):
        log.debug("", extra={"cluster": ClusterState(1, 8, JobCounts(1, 2, 3, 4), "text")})
    jobs = {"working": 1, "starting": 2, "queued": 3, "ended": 4}
    assert status_file.read(tmp_path)["cluster"] == {"workers": 1, "cores": 8, "jobs": jobs, "text": "text"}


def test_a_record_of_jobs_opens_and_is_written_again_as_it_was(release):
    path = Path("killed/jobs/semc-1a2b.json")
    stored, record = path.read_text(), read_record(path)
    assert record == Record("semc-1a2b", "slurm", "killed", None, ["71"])
    path.unlink()
    record.save()
    assert path.read_text() == stored


def test_the_jobs_of_a_killed_run_are_cancelled(release, monkeypatch):
    queue = {"71": "semc-1a2b", "72": "another"}

    def slurm(command):
        if command[0] == "scancel":
            del queue[command[1]]
        return "".join(f"{number}|{name}|PENDING|main|Priority\n" for number, name in queue.items())

    monkeypatch.setattr(systems, "_call", slurm)
    cancel_leftovers(Path("killed"))
    assert list(queue) == ["72"] and not list(Path("killed/jobs").iterdir())
