"""Whole runs."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.api import outputs
from semc_dask.cli.main import main
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model.geometry import Geometry
from semc_dask.model.intensity import Intensity
from semc_dask.monitor.state import State
from semc_dask.reconstruct.checkpoints import Checkpoints
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.executor import InlineExecutor
from semc_dask.reconstruct.loop.outline import reconstruct
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.sphere.harmonics import flat
from semc_dask.store import import_plan
from semc_dask.store.reading import Store
from tests import plain


def test_the_volume_is_right(simulation, result):
    agreement = simulation.agreement(result.volume())
    assert agreement.mean_correlation > 0.985
    assert agreement.r_factor < 0.04


def test_the_file_has_dragonflys_layout_and_units(simulation, result):
    detector, truth = simulation.experiment.detector, simulation.experiment.truth()
    size = 2 * int(np.ceil(detector.radius_voxels.max())) + 3
    with h5py.File(result.path) as file:
        assert file["intens"].shape == file["inter_weight"].shape == (1, size, size, size)
        assert file["intens"].dtype == np.float64
    volume, weights = result.volume(), result.weights()
    radius = np.linalg.norm(np.indices(volume.shape) - size // 2, axis=0)
    inner, outer = detector.range_voxels(1)
    assert not weights[(radius < inner - 1) | (radius > outer + 1)].any()
    assert weights[(radius >= inner) & (radius <= outer)].all()
    assert volume.min() == 0 and not volume[weights == 0].any()
    assert volume.sum() == pytest.approx(truth[weights > 0].sum(), rel=0.05)
    assert weights.sum() == pytest.approx(2 * 1200 * detector.correction[detector.mask < 2].sum(), rel=0.1)
    assert result.voxel_per_angstrom == pytest.approx(1 / (2.0 * 60))


def test_merge_only_pixels_reach_the_volume(simulation, result):
    corners = compare(result.volume(), simulation.experiment.truth(), np.arange(5.0, 20)).correlations[-2:]
    assert simulation.experiment.detector.range_voxels()[1] < 17
    assert corners.min() > 0.8


def test_orientations_and_fluences_are_those_of_the_simulator(simulation, result):
    turn = Rotation.from_matrix(simulation.agreement(result.volume()).rotation)
    found = turn * Rotation.from_quat(result.quaternions(), scalar_first=True).inv()
    errors = (found * Rotation.from_quat(simulation.quaternions, scalar_first=True).inv()).magnitude()
    # These photons fix an orientation to 0.15 rad even with the true intensity. Chance gives 2.3.
    assert np.median(errors) < 0.18
    assert np.corrcoef(result.fluences(), simulation.fluence)[0, 1] > 0.98
    assert np.corrcoef(result.log_likelihoods(), simulation.fluence)[0, 1] > 0.5


def test_the_stored_harmonics_give_the_volume(result):
    (radii, coefficients), volume = result.harmonics(), result.volume()
    point = np.array([3, -4, 5])
    on_spheres = plain.evaluate(coefficients, point)
    assert np.interp(np.linalg.norm(point), radii, on_spheres) == pytest.approx(
        volume[*(point + len(volume) // 2)], rel=0.05
    )


def test_the_picture_shows_something(result):
    assert len(np.unique(imread(result.path.with_name("slices.png"))[100:300, 100:400].reshape(-1, 4), axis=0)) > 50


def test_one_worker_and_a_store_give_the_very_same_result(result, tmp_path):
    again = semc_dask.run(result.path.with_name("patterns.zarr"), tmp_path, workers=1)
    np.testing.assert_array_equal(again.volume(), result.volume())
    np.testing.assert_array_equal(again.quaternions(), result.quaternions())


def test_tasks_that_run_inline_and_pickled_give_the_very_same_result(result, stored, tmp_path):
    run = Run(InlineExecutor(pickled=True), State(), Checkpoints(tmp_path, {}))
    settings = Settings.checked(0, None, True, True, None, None)
    with one_blas_thread:
        found = reconstruct(run, Store.open(stored), settings, at_once=False)
    np.testing.assert_array_equal(found.classes[0].intensity.coefficients, result.harmonics()[1])


@pytest.mark.slow
def test_another_seed_on_many_small_blocks_reaches_the_same_optimum(simulation, result, tmp_path, monkeypatch):
    monkeypatch.setattr(import_plan, "_BLOCK_PATTERNS", (97, 97))
    monkeypatch.setattr("semc_dask.reconstruct.passes._MOST_CHUNK", 60)
    other = semc_dask.run(simulation.config, tmp_path, seed=1)
    assert not np.array_equal(other.volume(), result.volume())
    assert simulation.agreement(other.volume()).mean_correlation > 0.985
    assert np.corrcoef(other.fluences(), simulation.fluence)[0, 1] > 0.98


def test_the_aligned_shells_alone_give_a_fair_volume(simulation, tmp_path):
    experiment = replace(simulation.experiment, mean_photons=20_000, fluence_spread=0)
    config = write_project(tmp_path, experiment.detector, 2.0, [experiment.record(600, np.random.default_rng(2))[0]])
    config.write_text(config.read_text().replace("need_scaling = 1", "need_scaling = 0"))
    assert main(["run", str(config), "-o", str(tmp_path), "--no-refine", "--max-bandlimit", "12"]) == 0
    result = semc_dask.load_result(tmp_path)
    assert result.harmonics()[1].shape[-1] == 11
    assert simulation.agreement(result.volume()).mean_correlation > 0.95
    np.testing.assert_array_equal(result.fluences(), np.ones(600))


def test_max_bandlimit_holds_to_the_end(project, tmp_path):
    assert semc_dask.run(project, tmp_path / "out", max_bandlimit=5).harmonics()[1].shape[1:] == (3, 5)


def lone_photon(frames, rng):
    return (np.arange(frames.size) == 600).reshape(frames.shape)[:3] * 1


HARD = {
    "one pattern": lambda frames, rng: frames[:1],
    "one photon": lone_photon,
    "mostly blank": lambda frames, rng: frames * (np.arange(len(frames)) == 17)[:, None],
    "featureless": lambda frames, rng: rng.poisson(0.5, frames.shape),
    "blinding": lambda frames, rng: frames * 1_000_000,
    "all alike": lambda frames, rng: frames[[0] * 30],
}


@pytest.mark.parametrize("data", HARD)
@pytest.mark.slow
def test_hopeless_data_still_give_finite_numbers(simulation, tmp_path, rng, data):
    frames = HARD[data](plain.dense(simulation.photons.take(np.arange(40)), 1225), rng)
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [Photons.from_dense(frames)])
    result = semc_dask.run(config, tmp_path / "out", max_bandlimit=15)
    for values in (
        result.volume(),
        result.weights(),
        result.quaternions(),
        result.fluences(),
        result.log_likelihoods(),
    ):
        assert np.isfinite(values).all()
    assert 0 < result.volume().max() < 100 * frames.max()


def test_a_masked_annulus_stays_unmeasured_and_the_origin_may_be_good(simulation, tmp_path):
    detector = simulation.experiment.detector
    mask = np.where(abs(detector.radius_voxels - 11) < 2.5, 2, detector.mask % 2).astype(np.uint8)
    experiment = replace(simulation.experiment, detector=replace(detector, mask=mask), mean_photons=3000)
    config = write_project(tmp_path, experiment.detector, 2.0, [experiment.record(600, np.random.default_rng(3))[0]])
    result = semc_dask.run(config, tmp_path / "out")
    middle = len(result.volume()) // 2
    assert result.weights()[middle, middle, middle + np.array([0, 5, 11, 15])].astype(bool).tolist() == [
        True,
        True,
        False,
        True,
    ]
    assert result.volume()[middle, middle, middle] == pytest.approx(experiment.truth().max(), rel=0.1)


@pytest.mark.slow
def test_cosmic_rays_are_reported_and_kept_out_of_the_volume(simulation, tmp_path, caplog):
    frames = plain.dense(simulation.photons, 1225)
    frames[[5, 700, 900], [500, 300, 3 * 35 + 3]] = [10_000, 1_010_424, 5000]
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [Photons.from_dense(frames)])
    assert simulation.agreement(semc_dask.run(config, tmp_path).volume()).mean_correlation > 0.985
    assert "hot pixels: 3 counts" in caplog.text
    assert semc_dask.info(tmp_path / "patterns.zarr").photons == frames.sum()


def test_a_small_particle_on_a_fine_detector_has_no_unmeasured_shell(tmp_path):
    experiment = Experiment(built_in("lump"), square_detector(101, 400, 5), 25, 2000)
    config = write_project(tmp_path, experiment.detector, 2.0, [experiment.record(300, np.random.default_rng(4))[0]])
    weights = semc_dask.run(config, tmp_path, max_bandlimit=7).weights()
    radius = np.linalg.norm(np.indices(weights.shape) - len(weights) // 2, axis=0)
    assert weights[(radius > 5) & (radius < 68)].all()
    evenness = [np.mean((weights * radius)[abs(radius - r) < 0.5]) for r in range(10, 45)]
    assert max(evenness) < 1.2 * min(evenness)


def test_a_diverged_model_is_never_written(project, tmp_path, refusal, monkeypatch):
    monkeypatch.setattr(Geometry, "from_shells", lambda *_: Intensity(np.arange(4.0), np.nan * flat(4, 3)))
    assert "no stable volume" in refusal("run", project, "-o", tmp_path, "--scheme", "paper", "--max-bandlimit", 3)
    assert not (tmp_path / "intensity.h5").exists()


@pytest.fixture
def taken(result, tmp_path):
    """A copy of a finished run's folder."""
    return shutil.copytree(result.path.parent, tmp_path / "taken")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_another_runs_result_is_refused_and_left_whole(simulation, project, taken, refusal):
    before = contents(taken)
    for arguments in ([project], [simulation.config, "--seed", 1], [simulation.config, "--no-refine"]):
        assert "another run" in refusal("run", *arguments, "-o", taken)
    project.with_name("photons.emc").write_bytes(b"")
    assert "truncated" in refusal("run", project, "-o", taken, "--overwrite")
    assert contents(taken) == before


def test_a_finished_run_is_not_redone(simulation, taken, capsys):
    before = contents(taken)
    assert main(["run", str(simulation.config), "-o", str(taken), "--workers", "1"]) == 0
    assert "already finished" in capsys.readouterr().err
    assert contents(taken) == before


def test_overwrite_replaces_only_what_a_run_wrote(project, taken):
    (taken / "notes.txt").write_text("mine")
    assert len(semc_dask.run(project, taken, max_bandlimit=5, overwrite=True).fluences()) == 40
    semc_dask.run(taken / "patterns.zarr", taken, max_bandlimit=3, overwrite=True)
    names = {path.name for path in taken.iterdir()} - {"run.log", "status.json"}
    assert names == {*outputs.NAMES, "notes.txt", "patterns.zarr"} - {*outputs.HALF_MAPS, *outputs.map_names()[1:]}


def test_overwrite_replaces_a_link_and_not_the_store_behind_it(project, taken, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "patterns.zarr").symlink_to(taken / "patterns.zarr")
    before = contents(taken)
    semc_dask.run(project, tmp_path / "out", max_bandlimit=3, overwrite=True)
    assert contents(taken) == before


def test_a_foreign_or_later_result_is_not_taken_for_ours(simulation, taken, refusal):
    with h5py.File(taken / "intensity.h5", "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(semc_dask.InputError, match="Upgrade"):
        semc_dask.load_result(taken)
    (taken / "intensity.h5").write_text("somebody's")
    assert "another run" in refusal("run", simulation.config, "-o", taken)


@pytest.mark.parametrize("flag", [("--workers", 0), ("--seed", -1), ("--max-bandlimit", 2)])
def test_a_bad_setting_is_refused(project, tmp_path, refusal, flag):
    assert "Give a whole number" in refusal("run", project, "-o", tmp_path / "out", *flag)


def test_a_bad_path_is_refused(project, tmp_path, refusal):
    assert "no such file" in refusal("run", tmp_path / "absent.ini", "-o", tmp_path / "out")
    assert "--detector" in refusal("run", project.with_name("photons.emc"), "-o", tmp_path / "out")
    assert "is a file" in refusal("run", project, "-o", project)
    assert "cannot be written" in refusal("run", project, "-o", project / "out")
    assert "too long" in refusal("run", "x" * 300, "-o", tmp_path / "out")
    (tmp_path / "loop").symlink_to("loop")
    assert "cannot be written" in refusal("run", project, "-o", tmp_path / "loop")
    (tmp_path / "slices.png").write_text("mine")
    assert "another run" in refusal("run", project, "-o", tmp_path)
