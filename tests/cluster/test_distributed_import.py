"""A large import on a cluster's workers."""

import os
from functools import partial

import numpy as np
import pytest

import semc_dask
from semc_dask.api import importing
from semc_dask.cluster import distributed_import, local, worker
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.patterns.triaged import open_source
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.store import import_plan, writing


@pytest.fixture
def many_blocks(monkeypatch):
    monkeypatch.setattr(import_plan, "_BLOCK_PATTERNS", (7, 7))
    monkeypatch.setattr(importing, "LEAST_BLOCKS", 2)


def contents(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_worker_processes_write_the_very_same_store_and_the_driver_none_of_it(
    project, tmp_path, many_blocks, monkeypatch
):
    monkeypatch.chdir(project.parent)
    np.savetxt("mine.txt", np.arange(40) % 9 == 0, "%d")
    options = semc_dask.InputOptions(blacklist="mine.txt")
    alone = semc_dask.import_patterns("config.ini", tmp_path / "alone.zarr", options=options)
    monkeypatch.delattr(writing, "copy_block")
    with local.with_processes(1), local.local_client(2) as client:
        client.run(os.chdir, "/")
        semc_dask.run("config.ini", "out", options=options, max_bandlimit=3, client=client)
    assert contents(project.parent / "out" / "patterns.zarr") == contents(alone)


def test_quick_blocks_share_a_task_and_slow_ones_do_not_and_the_store_is_the_same(
    project, tmp_path, many_blocks, monkeypatch
):
    monkeypatch.setattr(import_plan, "_BLOCK_PATTERNS", (3, 3))
    alone, n_tasks = semc_dask.import_patterns(project, tmp_path / "alone.zarr"), []
    with local.local_client(1) as client, open_source(project, semc_dask.InputOptions(), Provenance()) as source:
        origin = distributed_import.Origin(project, semc_dask.InputOptions(), source.identity)
        spread = partial(distributed_import.DistributedImport, client, origin)
        for seconds in (0.1, 1e6):
            monkeypatch.setattr(distributed_import, "_estimate_seconds", lambda *_, seconds=seconds: seconds)
            monkeypatch.setattr(distributed_import, "LEAST_BLOCKS", 2)
            before = client.cluster.scheduler.n_tasks
            assert contents(
                importing.import_source(source, tmp_path / f"{seconds}.zarr", False, 1, spread).path
            ) == contents(alone)
            n_tasks.append(client.cluster.scheduler.n_tasks - before - 1)
        assert n_tasks == [4, -(-source.n_patterns // 3)]


def test_the_driver_imports_what_the_workers_cannot_read(project, tmp_path, many_blocks, monkeypatch, caplog):
    def absent(path, *_):
        raise semc_dask.InputError(path, "no such file", "Look")

    monkeypatch.setattr(distributed_import, "open_source", absent)
    with local.local_client(1) as client:
        semc_dask.run(project, tmp_path / "out", max_bandlimit=3, client=client)
    assert "A worker cannot read the input" in caplog.text
    assert semc_dask.info(tmp_path / "out" / "patterns.zarr") == semc_dask.info(project)


def test_before_there_is_a_store_a_worker_must_see_the_checkpoints(tmp_path):
    Checkpoints(tmp_path, {"data": "these"})
    landmark, code = str(tmp_path / "checkpoints"), worker.code_identity()
    assert worker.unfitness(landmark, "these", code) is None
    assert "other patterns" in worker.unfitness(landmark, "those", code)
