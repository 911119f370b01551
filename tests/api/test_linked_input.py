"""The identity of the data covers the files behind an input, and an earlier release's store is still recognised."""

import os

import h5py
import numpy as np
import pytest

from semc_dask.api.importing import import_source
from semc_dask.api.inputs import open_input
from semc_dask.api.linked_input import open_linked_input
from semc_dask.cli.main import main
from semc_dask.cluster import distributed_import
from semc_dask.formats.options import InputOptions


def identity(opening):
    with opening as data:
        return data.identity


def touch(path, seconds):
    os.utime(path, (path.stat().st_mtime + seconds,) * 2)


@pytest.fixture
def raw(project):
    """A file whose frames are kept in `frames.raw`, and the options that go with it."""
    values = np.random.default_rng(0).poisson(0.2, (40, 35 * 35)).astype(np.int32)
    with h5py.File(project.with_name("raw.h5"), "w") as file:
        file.create_dataset("data", data=values, external=str(project.with_name("frames.raw")))
    return project.with_name("raw.h5"), InputOptions(detector=project.with_name("detector.h5"))


def test_a_plain_input_keeps_its_identity(project):
    assert identity(open_linked_input(project, None)) == identity(open_input(project, None))


def test_a_detector_behind_links_counts(project):
    real = project.with_name("detector.h5").rename(project.with_name("real.h5"))
    with h5py.File(project.with_name("detector.h5"), "w") as file, h5py.File(real) as other:
        for name in other:
            file[name] = h5py.ExternalLink("real.h5", name)
    first = identity(open_linked_input(project, None))
    assert identity(open_linked_input(project, None)) == first
    touch(real, 5)
    assert identity(open_linked_input(project, None)) != first


def test_an_earlier_releases_store_is_recognised_until_the_raw_storage_changes(raw, tmp_path):
    with open_input(*raw) as data:
        stored = import_source(data, tmp_path / "out" / "patterns.zarr", False).header.identity
    assert identity(open_linked_input(*raw, tmp_path / "out")) == stored != identity(open_linked_input(*raw))
    touch(raw[0].with_name("frames.raw"), 3600)
    assert identity(open_linked_input(*raw, tmp_path / "out")) != stored


@pytest.mark.parametrize("opener", [open_input, open_linked_input])
def test_a_worker_knows_the_input_by_either_identity(raw, opener):
    origin = distributed_import.Origin(*raw, identity(opener(*raw)))
    try:
        assert distributed_import._opened(origin).identity == origin.identity
    finally:
        distributed_import._close()


@pytest.mark.slow
def test_a_run_is_not_called_finished_once_its_raw_storage_has_changed(project, simulation, tmp_path, refusal, capsys):
    values = np.array([simulation.photons.view(row, row + 1).powder(35 * 35) for row in range(200)], np.int32)
    with h5py.File(path := tmp_path / "raw.h5", "w") as file:
        file.create_dataset("data", data=values, external=str(tmp_path / "frames.raw"))
    command = ["run", path, "-o", tmp_path / "out", "--detector", project.with_name("detector.h5"), "--no-phase"]
    command = [*map(str, command), "--workers", "1", "--max-bandlimit", "3", "--no-refine"]
    assert main(command) == main(command) == 0 and "already finished" in capsys.readouterr().err
    values[::-1].tofile(tmp_path / "frames.raw")
    assert "holds the result of another run" in refusal(*command)


def test_a_link_that_leads_nowhere_is_called_so(tmp_path, refusal):
    (tmp_path / "r1.cxi").symlink_to("moved/r1.cxi")
    (tmp_path / "files.txt").write_text("r1.cxi\n")
    for name in ("r1.cxi", "files.txt"):
        assert "is a link to moved/r1.cxi, which does not exist" in refusal("info", tmp_path / name)


def test_classify_does_not_use_its_store_again_once_the_raw_storage_has_changed(raw, tmp_path, refusal):
    command = [*map(str, ("classify", raw[0], "-o", tmp_path / "look", "--detector", raw[1].detector, "--classes", 2))]
    assert main(command) == 0
    for path in (tmp_path / "look").glob("classes.*"):
        path.unlink()
    touch(raw[0].with_name("frames.raw"), 5)
    assert "patterns.zarr" in refusal(*command)
