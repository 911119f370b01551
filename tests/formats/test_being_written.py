"""A file whose writer is still at work is not called damaged, whether or not its lock can be seen."""

import os
import shutil

import h5py
import numpy as np
import pytest


@pytest.fixture
def info(project, refusal):
    return lambda path: refusal("info", path, "--detector", project.with_name("detector.h5"))


@pytest.fixture
def dense():
    return np.ones((20, 35 * 35), np.int32)


@pytest.mark.parametrize("userblock", [0, 1024])
@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_hdf5_from_a_writer_on_another_host(info, dense, tmp_path, libver, userblock):
    with h5py.File(tmp_path / "open.h5", "w", libver=libver, userblock_size=userblock) as file:
        file["data"] = dense
        # A copy has the same bytes, and neither a lock nor a process of this host that has it open.
        said = info(shutil.copy(tmp_path / "open.h5", tmp_path / "a.h5"))
    assert "a.h5: is being written by another program" in said


def test_a_source_that_is_being_written_is_the_one_named(info, dense, tmp_path):
    layout = h5py.VirtualLayout(dense.shape, dense.dtype)
    layout[:] = h5py.VirtualSource("a.h5", "data", dense.shape)
    with h5py.File(tmp_path / "virtual.h5", "w") as file, h5py.File(tmp_path / "link.h5", "w") as other:
        file.create_virtual_dataset("data", layout)
        other["data"] = h5py.ExternalLink("a.h5", "data")
    with h5py.File(tmp_path / "open.h5", "w", libver="latest") as file:
        file["data"] = dense
        shutil.copy(tmp_path / "open.h5", tmp_path / "a.h5")
    assert all("a.h5: is being written" in info(tmp_path / name) for name in ("virtual.h5", "link.h5"))


def test_hdf5_that_has_no_frames_yet(info, tmp_path):
    with h5py.File(tmp_path / "open.h5", "w") as file:
        file.flush()
        assert "still open for writing" in info(shutil.copy(tmp_path / "open.h5", tmp_path / "a.h5"))


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="Only Linux shows who has a file open")  # noqa: PTH112
@pytest.mark.parametrize("count", [0, 40, 3000])
@pytest.mark.parametrize("name", ["a.npy", "photons.emc", "a.h5"])
def test_half_a_file(info, project, dense, tmp_path, name, count):
    np.save(project.with_name("a.npy"), dense)
    with h5py.File(project.with_name("a.h5"), "w") as file:
        file["data"] = dense
    with (path := tmp_path / f"half-{name}").open("wb", buffering=0) as file:
        file.write(project.with_name(name).read_bytes()[:count])
        assert f"{name}: is being written" in info(path)
    assert "unless it is still being written" in info(path)
    os.utime(path, (1e9, 1e9))
    with path.open("rb"):
        assert "being written" not in info(path)
