"""Whole runs on mixtures."""

import json
import shutil
from dataclasses import replace

import h5py
import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.api.references import Reference
from semc_dask.cli.main import main
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.formats.volumes.volume_file import read_volume
from semc_dask.monitor.state import State
from semc_dask.reconstruct.checkpoints import Checkpoints, Stopped
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.executor import InlineExecutor
from semc_dask.reconstruct.loop import outline
from semc_dask.reconstruct.settings import Settings
from semc_dask.runtime.threads import one_blas_thread
from semc_dask.simulate.particles import Particle, built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.store.reading import Store

DETECTOR, RADII = square_detector(35, 60, 2.5), np.arange(4.0, 16)


def bent(particle):
    """A third of it is moved aside."""
    positions = particle.positions.copy()
    positions[positions[:, 0] > np.quantile(positions[:, 0], 2 / 3)] += (0, 0.13, 0)
    return Particle(positions)


def mixed(folder, particles, counts):
    rng = np.random.default_rng(3)
    experiments = [Experiment(each, DETECTOR, 7, 2000, fluence_spread=0.3) for each in particles]
    photons = Photons.joined([each.record(count, rng)[0] for each, count in zip(experiments, counts, strict=True)])
    order = rng.permutation(len(photons))
    config = write_project(folder, DETECTOR, 2.0, [photons.take(order)])
    return config, experiments, np.repeat(range(len(counts)), counts)[order]


@pytest.fixture(scope="module")
def two_states(tmp_path_factory):
    home = tmp_path_factory.mktemp("states")
    config, experiments, truth = mixed(home / "data", [built_in(), bent(built_in())], (1000, 500))
    return semc_dask.run(config, home / "out", workers=1), experiments, truth


@pytest.mark.slow
def test_two_states_are_found_in_one_frame_with_all_their_files(two_states):
    result, experiments, truth = two_states
    out = result.path.parent
    summary, used = result.summary(), result.flags() == 0
    assert [each["verdict"] for each in summary["classes"]] == ["resolved"] * 2
    assert [each["share"] for each in summary["classes"]] == pytest.approx([2 / 3, 1 / 3], abs=0.04)
    assert np.mean(result.classes() == truth) > 0.93
    assert summary["patterns"]["used"] == used.sum() and summary["patterns"]["left_out"] == 0
    with h5py.File(result.path) as file:
        assert len(file["intens"]) == len(file["inter_weight"]) == file.attrs["format_version"] == 2
        chances = file["patterns/class_probability"][()]
    np.testing.assert_allclose(chances.sum(1), used, atol=1e-5)
    assert (chances.argmax(1) == result.classes())[used].all()

    for number, experiment in enumerate(experiments):
        assert compare(result.volume(number), experiment.truth(), RADII).mean_correlation > 0.98
        assert len(result.half_volumes(number)) == 2
        assert result.summary(number)["resolution_voxels"] == summary["classes"][number]["resolution_voxels"]
    assert summary["classes"][1]["resembles"] == 0
    # In one frame, the volumes lie as close together as the particles' own do.
    found, true = (
        [np.log(each + 1e-2) for each in pair]
        for pair in (map(result.volume, (0, 1)), [e.truth() for e in experiments])
    )
    measured = (result.weights(0) > 0) & (result.weights(1) > 0)
    assert np.std((found[0] - found[1])[measured]) < 1.3 * np.std((true[0] - true[1])[measured])
    with mrcfile.open(out / "intensity_class1.mrc") as file:
        np.testing.assert_allclose(file.data.T, result.volume(1), rtol=1e-6)
    assert json.loads((out / "summary.json").read_text())["class_densities"][0]["files"][0] == "density_class1.mrc"
    assert not np.array_equal(result.density(1), result.density(0))
    assert "Class 1 less class 0" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_further_class_is_exported_compared_and_flipped(two_states, tmp_path, capsys, refusal):
    result = semc_dask.load_result(out := shutil.copytree(two_states[0].path.parent, tmp_path / "out"))
    exported = tmp_path / "both.cxi"
    assert main(["export", str(out), "-o", str(exported)]) == 0
    np.testing.assert_array_equal(read_volume(exported, 1), result.volume(1))
    np.testing.assert_array_equal(read_volume(out), result.volume(0))
    with h5py.File(exported) as file:
        assert file["number_of_entries"][()] == 2
        assert file["entry_2/image_2/mask"] == file["entry_2/image_1/mask"]
        np.testing.assert_array_equal(file["entry_2/image_4/data"][()].T, result.density(1))

    def compared(*words):
        capsys.readouterr()
        assert main(["compare", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    same, other = (compared(out, exported, "--class", number, 1)["mean_correlation"] for number in (1, 0))
    assert same > 0.999 and other < 0.99
    assert compared(out, out / "density_class1.mrc", "--class", 1, 0)["mean_fsc"] > 0.999
    for volume in (out, exported, out / "intensity.mrc"):
        assert "has no class 2" in refusal("compare", volume, out, "--class", 2, 0)

    first, second = result.density(0), result.density(1)
    assert main(["phase", str(out), "--flip", "--class", "1"]) == 0
    np.testing.assert_array_equal(result.density(0), first)
    np.testing.assert_array_equal(result.density(1), np.flip(second))
    assert [result.summary(number)["density"]["flipped"] for number in (0, 1)] == [False, True]
    assert "from 0 to 1" in refusal("phase", out, "--flip", "--class", 2)
    assert "Add --flip" in refusal("phase", out, "--class", 1)


@pytest.mark.slow
def test_a_class_that_only_one_half_finds_is_dropped(tmp_path, monkeypatch):
    def astray(run, store, *arguments, fit_all=outline.fit_all):
        """Half B ends with a smaller class that is twisted from shell to shell."""
        found = fit_all(run, store, *arguments)
        number = int(np.argmin([each.share for each in found.model.particles]))
        particle = found.model.particles[number]
        turns = Rotation.from_rotvec(np.outer(particle.intensity.radius_voxels * store.half, [1, 0, 0])).as_matrix()
        twisted = np.array([particle.intensity.turned(turn).coefficients[row] for row, turn in enumerate(turns)])
        particle = replace(particle, intensity=replace(particle.intensity, coefficients=twisted))
        return found._replace(model=found.model.with_particle(number, particle))

    config, _, truth = mixed(tmp_path / "data", [built_in(), built_in("cube")], (900, 400))
    monkeypatch.setattr(outline, "fit_all", astray)
    result = semc_dask.run(config, tmp_path / "out", phase=False, workers=1)
    assert len(result.summary()["classes"]) == 1
    assert any("their halves did not agree" in each for each in result.summary()["warnings"])
    assert (result.flags()[truth == 1] == 3).all() and (result.classes()[truth == 1] == -1).all()
    assert np.mean(result.classes()[truth == 0] == 0) > 0.9


@pytest.mark.slow
def test_a_rare_kind_is_found_and_a_stopped_search_resumes_to_the_same_bits(tmp_path):
    config, _, truth = mixed(tmp_path / "data", [built_in(), built_in("cube")], (1350, 150))
    store = Store.open(semc_dask.import_patterns(config, tmp_path / "p.zarr"))

    def solved(name, stop_at=None):
        (tmp_path / name / "checkpoints").mkdir(parents=True, exist_ok=True)
        checkpoints, board = Checkpoints(tmp_path / name, {"a": 1}), State()
        if stop_at:
            board.model = lambda *_: any((tmp_path / name / "checkpoints").glob(stop_at)) and checkpoints.close()
        with one_blas_thread:
            run = Run(InlineExecutor(pickled=True), board, checkpoints)
            return outline.reconstruct(run, store, Settings.checked(0, None, True, True, None, None), False)

    whole = solved("whole")
    assert len(whole.classes) == 2 and whole.classes[1].resembles is None
    assert np.mean(whole.probabilities.argmax(1) == truth) > 0.98
    for stop_at in ("search-0-3.*", "half-a-0-all-merge*"):
        with pytest.raises(Stopped):
            solved("stopped", stop_at)
    resumed = solved("stopped")
    np.testing.assert_array_equal(resumed.probabilities, whole.probabilities)
    for pair in zip(resumed.classes, whole.classes, strict=True):
        np.testing.assert_array_equal(*(each.intensity.coefficients for each in pair))


@pytest.mark.slow
def test_a_number_of_classes_is_kept_even_if_the_data_hold_fewer(simulation, tmp_path):
    result = semc_dask.run(simulation.config, tmp_path, classes=2, phase=False, workers=1)
    first, second = result.summary()["classes"]
    assert first["share"] >= second["share"] and second["correlation"] > 0.9
    assert result.summary()["settings"]["classes"] == 2


@pytest.mark.slow
def test_a_reference_draws_a_particle_too_rare_to_be_found_and_one_that_is_absent_draws_nothing(tmp_path):
    config, _, truth = mixed(tmp_path / "data", [built_in(), built_in("wheel")], (1900, 70))
    present, absent = tmp_path / "present.h5", tmp_path / "absent.bin"
    # The first has voxels of half the size, and says so.
    with h5py.File(present, "w") as file:
        file["intens"] = 1e9 * built_in("wheel").intensity(14, DETECTOR.cube_size)
        file.attrs["voxel_per_angstrom"] = DETECTOR.voxel_per_angstrom(2.0) / 2
    built_in("helix").intensity(7, DETECTOR.cube_size // 2).astype("<f8").tofile(absent)
    result = semc_dask.run(config, tmp_path / "out", classes=1, references=[present, absent], phase=False, workers=1)
    first, second = result.summary()["classes"]
    assert (first["reference"], first["verdict"], second["reference"]) == (None, "resolved", str(present))
    assert second["verdict"] != "resolved" and any("no independent evidence" in each for each in second["warnings"])
    assert any("absent.bin, so it has no class" in each for each in result.summary()["warnings"])
    assert np.mean(result.classes()[truth == 1] == 1) > 0.8 and not (result.classes()[truth == 0] == 1).any()
    with pytest.raises(semc_dask.InputError, match="another run"):
        semc_dask.run(config, tmp_path / "out", classes=1, references=[present], phase=False)


def test_a_structure_as_a_reference_is_its_own_intensity_at_the_scale_of_the_data(stored, tmp_path, rng):
    positions, path = rng.normal(0, 3, (20, 3)).round(3), tmp_path / "carbons.pdb"
    line = "ATOM  {0:5d}  CA  GLY A{0:4d}    {1:8.3f}{2:8.3f}{3:8.3f}  1.00  0.00           C\n"
    path.write_text("".join(line.format(number + 1, *each) for number, each in enumerate(positions)))
    store = Store.open(stored)
    points = rng.normal(size=(300, 3))
    points *= 12 / np.linalg.norm(points, axis=1, keepdims=True)
    exact = abs(np.exp(2j * np.pi * DETECTOR.voxel_per_angstrom(2.0) * points @ positions.T).sum(1)) ** 2
    assert np.corrcoef(Reference.read(path).intensity(store).values(points), exact)[0, 1] > 0.995


def test_a_reference_that_cannot_serve_is_refused(stored, tmp_path, refusal):
    np.ones((9, 9, 9)).tofile(small := tmp_path / "small.bin")
    run = "run", stored, "-o", tmp_path / "out", "--reference"
    assert "no such file" in refusal(*run, tmp_path / "lacking.h5")
    assert "less than half of the shells" in refusal(*run, small)
    assert "too often" in refusal(*run, small, "--reference", small)
    for own in (stored.parent, f"{stored.parent}:class=0", f"{stored.with_name('intensity.mrc')}:kind=intensity"):
        assert "would replace it" in refusal("run", stored, "-o", stored.parent, "--overwrite", "--reference", own)


def test_one_particle_is_one_class(result):
    (entry,) = result.summary()["classes"]
    assert entry["share"] == 1 and entry["verdict"] == result.summary()["verdict"]
    assert (result.classes() == np.where(result.flags(), -1, 0)).all()
    with h5py.File(result.path) as file:
        assert (file["patterns/class_probability"][()] == (result.flags() == 0)[:, None]).all()
        assert file.attrs["format_version"] == 1
    with pytest.raises(semc_dask.InputError, match="class_number"):
        result.volume(1)


@pytest.mark.parametrize(
    "flags", [["--classes=0"], ["--classes=many"], ["--classes=99"], ["--classes=2", "--no-refine"]]
)
def test_a_bad_number_of_classes_is_refused(flags, project, tmp_path, refusal):
    assert "--classes" in refusal("run", project, "-o", tmp_path / "out", *flags)
