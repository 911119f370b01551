"""Whole runs on a particle whose lobe swings, and on one that is rigid."""

import shutil

import h5py
import numpy as np
import pytest
from scipy.stats import spearmanr

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.reconstruct.checkpoints import Checkpoints
from tests import structures
from tests.reconstruct.test_loop import RADII, path_of
from tests.reconstruct.test_resuming import save_and_stop_at

FLAGS = "--size 31 --distance-mm 28 --wavelength-angstrom 2 --photons 2000 --fluence-spread 0.5 --patterns 2000"


@pytest.fixture(scope="module")
def hinge(tmp_path_factory):
    first, second = structures.hinge(folder := tmp_path_factory.mktemp("hinge"), 50)
    assert main(["simulate", str(first), "--motion", str(second), "-o", str(folder / "data"), *FLAGS.split()]) == 0
    return folder / "data"


@pytest.fixture(scope="module")
def moving(hinge):
    return semc_dask.run(hinge / "config.ini", hinge.with_name("out"), workers=2, phase=False)


def order_of(result, hinge):
    """The rank correlation of the first coordinate with the true state."""
    with h5py.File(hinge / "truth.h5") as file:
        return spearmanr(result.coordinates()[:, 0], file["patterns/state"][()], nan_policy="omit")[0]


@pytest.mark.slow
def test_a_motion_is_one_class_with_one_mode_whose_steps_are_the_true_states(moving, hinge):
    summary = moving.summary()
    (entry,) = summary["motions"]
    assert (summary["verdict"], len(summary["classes"]), summary["effects"]["size_spread"]) == ("resolved", 1, 0)
    assert ("add a mode to class 0", "confirmed") in path_of(moving)
    assert entry["cc_half"] > 0.9 and entry["stretch_percent"] is None
    assert sum(step["patterns"] for step in entry["steps"]) == summary["patterns"]["used"]
    order = order_of(moving, hinge)
    assert abs(order) > 0.95
    steps = moving.motion()[1][:: int(np.sign(order))]
    with h5py.File(hinge / "truth.h5") as file:
        for truth, step in zip(file["states/intens"], steps[[1, -2]], strict=True):
            own, mean = (compare(volume, truth, RADII).mean_correlation for volume in (step, moving.volume()))
            assert own > 0.97 and 1 - own < (1 - mean) / 3


@pytest.mark.slow
def test_a_motion_has_the_same_bits_on_another_number_of_cores_and_after_two_stops(
    moving, hinge, tmp_path, monkeypatch
):
    n_moves = path_of(moving).index(("refine the mode of class 0", "accepted"))
    for place in f"Search, {n_moves + 1} moves", "Merge, pass 1":
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoints, "save", save_and_stop_at(place))
            semc_dask.run(hinge / "config.ini", tmp_path, workers=1, phase=False)
    again = semc_dask.run(hinge / "config.ini", tmp_path, workers=1, phase=False)
    np.testing.assert_array_equal(again.coordinates(), moving.coordinates())
    np.testing.assert_array_equal(again.motion()[1], moving.motion()[1])


@pytest.mark.slow
def test_a_followed_run_has_the_motion_in_every_update(hinge, tmp_path):
    shutil.copytree(hinge, folder := tmp_path / "hits", ignore=shutil.ignore_patterns("truth.h5"))
    orders = []
    last = semc_dask.follow(
        folder / "config.ini",
        tmp_path / "out",
        on_update=lambda result: orders.append(order_of(result, hinge)),
        idle_seconds=0,
        workers=2,
        phase=False,
    )
    assert orders and min(map(abs, [*orders, order_of(last, hinge)])) > 0.9
    assert len(last.summary()["motions"]) == 1


@pytest.mark.slow
def test_no_mode_is_tried_if_they_are_turned_off(hinge, tmp_path):
    result = semc_dask.run(hinge / "config.ini", tmp_path, modes=0, classes=1, phase=False)
    assert result.summary()["motions"] == [] and not any("mode" in name for name, _ in path_of(result))


def test_a_rigid_particle_has_no_motion(result):
    assert result.summary()["motions"] == []
    assert result.coordinates().shape == (len(result.flags()), 0)
    assert not result.path.with_name("motion.h5").exists()


@pytest.mark.slow
def test_a_mode_that_is_only_noise_is_kept_if_asked_for_and_brings_a_warning(simulation, tmp_path):
    assert main(["run", str(simulation.config), "-o", str(tmp_path), "--modes", "1", "--no-phase"]) == 0
    result = semc_dask.load_result(tmp_path)
    assert [entry["cc_half"] < 0.5 for entry in result.summary()["motions"]] == [True]
    assert any("do not agree on the mode" in warning for warning in result.summary()["warnings"])
    assert simulation.agreement(result.volume()).mean_correlation > 0.98


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--modes 4", "--modes"), ("--modes many", "not a number of modes"), ("--modes 1 --no-refine", "joint passes")],
)
def test_a_wrong_number_of_modes_is_refused(simulation, tmp_path, refusal, flags, words):
    assert words in refusal("run", simulation.config, "-o", tmp_path, *flags.split())
