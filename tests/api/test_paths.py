"""Paths as people type them in a notebook, or within quotes in a shell."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import semc_dask
from semc_dask.cli.main import main
from tests import structures


@pytest.fixture
def home(project, tmp_path, monkeypatch):
    """It holds `project`, and the working folder is elsewhere and empty."""
    monkeypatch.setenv("HOME", str(project.parent))
    (tmp_path / "working").mkdir()
    monkeypatch.chdir(tmp_path / "working")
    return project.parent


def test_a_tilde_is_the_home_folder_in_python(home, result):
    (home / "skip.txt").write_text("1\n" * 3 + "0\n" * 37)
    options = semc_dask.InputOptions(blacklist="~/skip.txt")
    assert semc_dask.import_patterns("~/config.ini", Path("~/mine.zarr"), options=options) == home / "mine.zarr"
    assert semc_dask.info("~/mine.zarr", plot="~/look.png").left_out_patterns == 3 and (home / "look.png").is_file()
    shutil.copytree(result.path.parent, home / "out")
    assert semc_dask.load_result("~/out").path == home / "out" / "intensity.h5"
    assert semc_dask.run("~/out/patterns.zarr", "~/out").path == home / "out" / "intensity.h5"
    assert semc_dask.InputOptions(mask=["~/a.npy", "b.npy"]).mask == (home / "a.npy", "b.npy")
    with pytest.raises(semc_dask.InputError, match=str(home / "absent.pdb")):
        semc_dask.follow("~", "~/live", references="~/absent.pdb")
    assert not list(Path().iterdir())


def test_a_tilde_is_the_home_folder_where_the_shell_has_left_it(home):
    assert main(["import", "~/config.ini", "--output=~/mine.zarr"]) == 0
    assert (home / "mine.zarr").is_dir() and not list(Path().iterdir())


def test_a_simulation_finds_its_files_in_the_home_folder(home, simulation):
    (home / "atoms.pdb").write_text(structures.pdb_text())
    np.save(home / "gas.npy", np.full(len(simulation.experiment.detector), 0.01))
    flags = ["--detector=~/detector.h5", "--background=~/gas.npy", "--mix", "~/atoms.pdb", "0.5"]
    assert main(["simulate", "--output=~/made", "--patterns=20", "--workers=1", *flags]) == 0
    found = semc_dask.info(home / "made")
    assert (found.patterns, found.pixels, found.has_background) == (20, 35 * 35, True)


@pytest.mark.parametrize(
    ("flag", "cause"), [("--scheduler", "is not a scheduler file"), ("--cluster", "has no section")]
)
def test_a_clusters_file_is_found_in_the_home_folder(home, refusal, flag, cause):
    (home / "where").write_text("cores: 1")
    assert cause in refusal("run", "~/config.ini", "-o", "~/out", f"{flag}=~/where")


def test_a_name_that_only_begins_with_a_tilde_is_left_alone(home):
    assert semc_dask.import_patterns("~/config.ini", "~old.zarr") == Path("~old.zarr")
    assert semc_dask.info("~old.zarr").patterns == 40


def test_what_was_stored_in_a_folder_named_tilde_is_still_found(home, caplog):
    semc_dask.import_patterns("~/config.ini", "./~/mine.zarr")
    assert semc_dask.info("~/mine.zarr").patterns == 40
    assert "./~/mine.zarr is used" in caplog.text


def test_an_array_cannot_be_followed(home):
    with pytest.raises(semc_dask.InputError, match="files are needed"):
        semc_dask.follow(np.ones((24, 8, 8), int), "out")


@pytest.mark.parametrize(("source", "advice"), [([], "at least one file"), (None, "one path")])
def test_anything_but_a_path_is_refused_with_what_to_give(home, source, advice):
    calls = [semc_dask.info, *(lambda x, f=f: f(x, "out") for f in (semc_dask.run, semc_dask.follow))]
    for call in (*calls, lambda x: semc_dask.import_patterns(x, "out.zarr")):
        with pytest.raises(semc_dask.InputError, match=advice):
            call(source)
    assert not list(Path().iterdir())
