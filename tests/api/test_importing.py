"""Where `semc import` puts a store, and what it leaves."""

import signal
import subprocess
import sys

import semc_dask
from tests.slurm import until

KILLED_AT_THE_END = """
import os, signal, sys
import semc_dask
from semc_dask.store import writing

writing.finish = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
semc_dask.import_patterns(*sys.argv[1:])
"""


def test_a_killed_import_leaves_nothing(project, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_END, project, tmp_path / "stores" / "a.zarr"])
    assert killed.returncode == -signal.SIGKILL
    until(lambda: list(tmp_path.iterdir()) == [project.parent], 30)


def test_a_store_behind_a_link_is_written_and_replaced_there(project, simulation, tmp_path):
    link, real = tmp_path / "link.zarr", tmp_path / "far" / "real.zarr"
    link.symlink_to("far/real.zarr")
    semc_dask.import_patterns(project, link)
    assert semc_dask.info(real).patterns == 40
    semc_dask.import_patterns(simulation.config, link, overwrite=True)
    assert link.is_symlink() and semc_dask.info(real).patterns == 1200
