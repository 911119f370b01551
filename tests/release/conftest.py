import shutil
import tarfile
from pathlib import Path

import pytest

from tests.release.examples import anywhere


@pytest.fixture
def release(tmp_path, monkeypatch):
    """A working folder with what release e90b15e stored; see write_e90b15e.py."""
    shutil.unpack_archive(Path(__file__).with_name("e90b15e.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def second_release_as_written(tmp_path_factory):
    """A folder with what release e570c64 stored, which no test may change; see write_e570c64.py."""
    folder = tmp_path_factory.mktemp("e570c64")
    with tarfile.open(Path(__file__).with_name("e570c64.tar.xz")) as archive:
        # Python has these filters from 3.11.4 on.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture
def second_release(second_release_as_written, tmp_path, monkeypatch):
    """A working folder with a copy of that, in which its runs know their inputs."""
    monkeypatch.chdir(shutil.copytree(second_release_as_written, tmp_path / "e570c64", symlinks=True))
    with anywhere():
        yield Path()
