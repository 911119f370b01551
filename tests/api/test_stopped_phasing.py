"""However phasing ends, a mixture's maps and their summary belong together, and the same command completes them."""

import json
import os
import shutil
import time

import numpy as np
import psutil
import pytest

import semc_dask
from semc_dask.api import phasing
from semc_dask.cli.main import main
from semc_dask.formats.volumes.density_files import map_names
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.runtime import file_sets
from tests.commands import driver
from tests.slurm import until

pytestmark = pytest.mark.slow
MAPS = [*map_names(), *map_names("_class1")]
FLAGS = ["--max-bandlimit", "11", "--classes", "2", "--without", "size,centre,background,directions", "--workers", "1"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The folder of a run on two particles that nothing has stopped. Its input lies beside it."""
    home = tmp_path_factory.mktemp("mixture")
    flags = "--size 25 --beamstop-pixels 1 --patterns 400 --photons 1000 --mix cube 0.4 --workers 1"
    assert main(["simulate", "-o", str(home / "mixed.zarr"), *flags.split()]) == 0
    assert main(["run", str(home / "mixed.zarr"), "-o", str(home / "whole"), *FLAGS]) == 0
    return home / "whole"


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "out")


@pytest.fixture
def unphased(copy):
    for name in MAPS:
        (copy / name).unlink()
    summary = json.loads((copy / "summary.json").read_text(encoding="utf-8"))
    del summary["density"], summary["class_densities"]
    (copy / "summary.json").write_text(json.dumps(summary))
    return copy


def run_arguments(whole, output):
    return [str(whole.with_name("mixed.zarr")), "-o", str(output), *FLAGS]


def contents(folder):
    return {name: (folder / name).read_bytes() for name in (*MAPS, "summary.json", "report.html")}


def assert_as_if_never_stopped(folder, whole):
    assert {path.name for path in folder.iterdir()} == {path.name for path in whole.iterdir()}
    assert not any(path.is_symlink() for path in folder.iterdir())
    for number in (0, 1):
        np.testing.assert_allclose(
            *(semc_dask.load_result(each).density(number) for each in (folder, whole)), atol=1e-4
        )


@pytest.mark.parametrize("sign", ["checkpoints-phasing/start_class1*.npz", "density.mrc"])
def test_a_run_that_is_killed_while_it_phases_is_completed_by_the_same_command(whole, unphased, sign, capsys):
    with driver(*run_arguments(whole, unphased)) as run:
        # A name appears just before its file does, so this can catch the replacement in its middle.
        while not (os.path.lexists(unphased / sign) or any(unphased.glob(sign))):
            assert run.process.poll() is None or os.path.lexists(unphased / sign)
            time.sleep(0.0002)
        run.process.kill()
    is_listed = "density" in semc_dask.load_result(unphased).summary()
    assert [(unphased / name).exists() for name in MAPS] == [is_listed] * 6
    assert main(["run", *run_arguments(whole, unphased)]) == 0
    assert "failed" not in capsys.readouterr().err
    assert_as_if_never_stopped(unphased, whole)


def test_a_stop_while_the_files_are_put_in_place_needs_no_new_phasing(whole, unphased, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(file_sets, "point", stop)
        assert main(["phase", str(unphased), "--workers", "1"]) == 130
    assert (unphased / "density.mrc").is_symlink() and not (unphased / "density.mrc").exists()
    capsys.readouterr()
    assert main(["run", *run_arguments(whole, unphased)]) == 0
    assert "Phase " not in capsys.readouterr().err
    assert_as_if_never_stopped(unphased, whole)


@pytest.mark.parametrize("ending", [KeyboardInterrupt, RuntimeError])
def test_a_second_phasing_that_ends_early_leaves_the_first_as_it_was(copy, monkeypatch, ending):
    before, save, again = contents(copy), Checkpoints.save, ["phase", str(copy), "--starts", "2", "--workers", "1"]

    def end_in_class_1(self, name, *arguments):
        if "class1" in name:
            raise ending
        save(self, name, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "save", end_in_class_1)
        if ending is KeyboardInterrupt:
            assert main(again) == 130
        else:
            with pytest.raises(ending):
                main(again)
    assert contents(copy) == before
    assert main(again) == 0
    assert all(new != before[name] for name, new in contents(copy).items())
    assert [semc_dask.load_result(copy).summary(number)["density"]["starts"] for number in (0, 1)] == [2, 2]


def test_a_class_that_cannot_be_phased_costs_the_other_nothing(whole, unphased, monkeypatch, capsys):
    retrieve = phasing.retrieve
    with monkeypatch.context() as patch:
        patch.setattr(phasing, "retrieve", lambda *given: 1 / 0 if given[-1] else retrieve(*given))
        assert main(["run", *run_arguments(whole, unphased)]) == 0
    assert "phasing failed" in capsys.readouterr().err
    result = semc_dask.load_result(unphased)
    assert result.density().max() == 1 and result.summary(1)["density"]["verdict"] == "failed"
    assert main(["run", *run_arguments(whole, unphased)]) == 0
    assert_as_if_never_stopped(unphased, whole)


def test_a_later_class_regains_a_map_that_has_gone(whole, copy):
    (copy / "density_class1.mrc").unlink()
    assert main(["phase", str(copy), "--workers", "1"]) == 0
    assert_as_if_never_stopped(copy, whole)


def test_the_phasing_process_of_a_followed_run_ends_with_its_driver(simulation, tmp_path):
    def phasers():
        return [each for each in psutil.Process(run.process.pid).children() if "phase" in each.cmdline()]

    with driver(simulation.config, "-o", tmp_path, "--follow", "--max-bandlimit", 7, "--workers", 1) as run:
        run.await_text("Update 1")
        until(phasers)
        (phaser,) = phasers()
        run.process.kill()
    until(lambda: not phaser.is_running() or phaser.status() == psutil.STATUS_ZOMBIE)
    assert list(tmp_path.glob("updates/phased-*")) and not list(tmp_path.glob("updates/phased-*/density.mrc"))
