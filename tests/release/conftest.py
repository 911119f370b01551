import shutil
from pathlib import Path

import pytest


@pytest.fixture
def release(tmp_path, monkeypatch):
    """A working folder with what release e90b15e stored; see write_examples.py."""
    shutil.unpack_archive(Path(__file__).with_name("e90b15e.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path
