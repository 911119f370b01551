"""Whole runs of the one loop, on experiments with several flaws at once."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.constants.loop import UNEXPLAINED_SHARE
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.reconstruct.loop import beginning, moves
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.simulate.shots import Variation
from tests import plain

COMMON = "--size 31 --distance-mm 20 --photons 2000 --fluence-spread 0.5 --workers 1"
RADII = np.arange(4.0, 14)


def simulate(folder, flags):
    assert main(["simulate", "-o", str(folder), *COMMON.split(), *flags.split()]) == 0
    return folder


def run(source, output, *flags):
    assert main(["run", str(source), "-o", str(output), "--no-phase", *flags]) == 0
    return semc_dask.load_result(output)


def truths(folder):
    with h5py.File(folder / "truth.h5") as file:
        return file["intens"][()]


def path_of(result):
    return [(move["move"], move["outcome"]) for move in result.summary()["moves"]]


def test_clean_data_take_the_shortest_path(result):
    summary = result.summary()
    assert path_of(result)[:2] == [("start from shells", "accepted"), ("start from shells", "confirmed")]
    assert all(name.startswith("drop the") or outcome == "refused" for name, outcome in path_of(result)[2:])
    assert summary["moves"][1]["error_nats"] > 0 and all(move["seconds"] >= 0 for move in summary["moves"])
    assert "Half B, start from shells: confirmed" in result.path.with_name("run.log").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "move"), [("split", "split class 0 by its odd patterns"), ("find_kinds", "look for classes")]
)
def test_a_move_that_fails_costs_nothing_that_was_found(simulation, tmp_path, monkeypatch, function, move):
    def diverge(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(moves, "may_hold_another", lambda *_: True)
    monkeypatch.setattr(moves, function, diverge)
    result = run(simulation.config, tmp_path, "--workers", "1")
    assert (move, "failed") in path_of(result)
    assert result.summary()["verdict"] == "resolved"
    assert simulation.agreement(result.volume()).mean_correlation > 0.98


@pytest.mark.slow
def test_a_half_whose_first_start_fails_starts_from_noise(simulation, tmp_path, monkeypatch):
    def begin(sample, half, *arguments, begin_half=beginning.begin_half):
        if half == 0:
            raise FloatingPointError
        return begin_half(sample, half, *arguments)

    monkeypatch.setattr(beginning, "begin_half", begin)
    result = run(simulation.config, tmp_path, "--workers", "1")
    assert [outcome for _, outcome in path_of(result)[:3]] == ["failed", "accepted", "confirmed"]
    assert result.summary()["verdict"] == "resolved"


@pytest.mark.slow
def test_sizes_are_learnt_under_an_unknown_background(tmp_path):
    flaws = "--patterns 900 --size-spread 0.05 --background 1500 --background-spread 0.3 --unstated-background"
    result = run(simulate(tmp_path, flaws), tmp_path / "out")
    summary = result.summary()
    assert compare(result.volume(), truths(tmp_path)[0], RADII).mean_correlation > 0.97
    assert (summary["verdict"], len(summary["classes"])) == ("resolved", 1)
    assert summary["effects"]["size_spread"] == pytest.approx(0.05, abs=0.012)
    assert summary["effects"]["background_share"] == pytest.approx(0.38, abs=0.08)
    assert summary["effects"]["centre_spread_pixels"] == summary["effects"]["preferred_share"] == 0


@pytest.mark.slow
def test_a_faint_halo_near_the_beam_is_no_mere_trace(tmp_path, rng):
    detector = square_detector(41, 256, 3)
    bright = Experiment(built_in("lump"), detector, 5, 3000, fluence_spread=0.7)
    streak = np.exp(-((detector.q_voxels[:, 0] / 1.2) ** 2) - detector.radius_voxels / 8)
    halo = (detector.mask < 2) * (1 / (1 + (detector.radius_voxels / 5) ** 3) + 0.2 * streak)
    frames = plain.dense(bright.record(800, rng)[0], len(detector))
    frames = frames + rng.poisson(200 * halo / halo.sum(), frames.shape)
    result = run(write_project(tmp_path, detector, 2.0, [Photons.from_dense(frames)]), tmp_path / "out")
    (move,) = (each for each in result.summary()["moves"] if each["move"] == "drop the background")
    assert -move["gain_nats"] < UNEXPLAINED_SHARE * result.summary()["orientations"]["median_log_likelihood"]
    assert result.summary()["files"][0]["background_photons"] == pytest.approx(200, rel=0.4)


@pytest.mark.slow
def test_one_fluence_for_all_patterns_feigns_no_background(tmp_path):
    detector = square_detector(64, 256, 4)
    experiment = Experiment(built_in("lump"), detector, 6.4, 2000, fluence_spread=0)
    photons = experiment.record(1200, np.random.default_rng(13))[0]
    result = run(write_project(tmp_path / "data", detector, 2.0, [photons]), tmp_path / "out")
    assert ("start without the background", "accepted") in path_of(result)
    assert result.summary()["effects"]["background_share"] == 0
    assert compare(result.volume(), experiment.truth(), np.arange(6.0, 29)).r_factor < 0.03


@pytest.mark.slow
def test_each_file_has_its_own_centre_and_background(tmp_path):
    given = {"a": ((0.5, -0.3), 600), "b": ((-0.4, 0.2), 1200)}
    for seed, (name, ((x, y), photons)) in enumerate(given.items()):
        flaws = f"--centre-offset-pixels {x} {y} --background {photons} --background-spread 0.2 --unstated-background"
        simulate(tmp_path / name, f"--patterns 450 --seed {seed} {flaws}")
    (tmp_path / "a" / "both.txt").write_text("photons.emc\n../b/photons.emc\n")
    config = tmp_path / "a" / "config.ini"
    config.write_text(config.read_text().replace("in_photons_file = photons.emc", "in_photons_list = both.txt"))
    result = run(config, tmp_path / "out")
    assert compare(result.volume(), truths(tmp_path / "a")[0], RADII).mean_correlation > 0.97
    for number, (found, (centre, photons)) in enumerate(zip(result.summary()["files"], given.values(), strict=True)):
        assert (found["first_file"], found["last_file"], found["patterns"]) == (number, number, 450)
        np.testing.assert_allclose(found["centre_offset_pixels"], centre, atol=0.08)
        assert found["background_photons"] == pytest.approx(photons, abs=150)


@pytest.mark.slow
def test_a_mixture_is_sorted_under_a_wandering_beam(tmp_path):
    folder = simulate(tmp_path, "--patterns 1400 --mix cube 0.35 --centre-spread-pixels 0.3")
    result = run(folder, tmp_path / "out")
    summary = result.summary()
    assert any(name.startswith("split class 0") and outcome == "accepted" for name, outcome in path_of(result))
    assert [each["share"] for each in summary["classes"]] == pytest.approx([0.65, 0.35], abs=0.04)
    assert summary["effects"]["centre_spread_pixels"] == pytest.approx(0.3, abs=0.06)
    with h5py.File(result.path) as file:
        for volume, truth in zip(file["intens"][()], truths(folder), strict=True):
            # The innermost shells of a cube are all but round.
            assert compare(volume, truth, RADII[2:]).mean_correlation > 0.97


@pytest.mark.slow
def test_a_true_symmetry_is_imposed_and_not_doubted(simulation, tmp_path, rng):
    cubes = replace(simulation.experiment, particle=built_in("cube"), mean_photons=2000)
    config = write_project(tmp_path / "cubes", cubes.detector, 2.0, [cubes.record(500, rng)[0]])
    result = run(config, tmp_path / "out", "--symmetry", "O")
    assert (result.summary()["verdict"], result.summary()["symmetry"]["imposed"]) == ("resolved", "O")
    assert compare(result.volume(), cubes.truth(), RADII[2:]).mean_correlation > 0.98


@pytest.mark.slow
def test_a_symmetry_is_held_only_while_the_search_mends_crowded_views(simulation, tmp_path, rng):
    variation = Variation(preferred_share=0.8)
    cubes = replace(simulation.experiment, particle=built_in("cube"), mean_photons=2000, variation=variation)
    result = run(write_project(tmp_path / "cubes", cubes.detector, 2.0, [cubes.record(900, rng)[0]]), tmp_path / "out")
    summary = result.summary()
    assert {("hold class 0 to O", "accepted"), ("hold class 0 to O", "confirmed")} <= set(path_of(result))
    assert (summary["verdict"], summary["symmetry"]["imposed"], summary["symmetry"]["support"]) == (
        "resolved",
        None,
        None,
    )
    assert summary["effects"]["preferred_share"] == pytest.approx(0.8, abs=0.15)
    assert compare(result.volume(), cubes.truth(), RADII[2:]).mean_correlation > 0.98


@pytest.mark.slow
def test_values_that_some_patterns_lack_are_left_out(simulation, tmp_path, rng):
    detector, photons = simulation.experiment.detector, simulation.photons
    frames = np.array([photons.view(row, row + 1).powder(len(detector)) for row in range(len(photons))], np.float32)
    frames[np.outer(rng.random(len(frames)) < 0.5, detector.q_voxels[:, 0] > 5)] = np.nan
    np.save(tmp_path / "frames.npy", frames.reshape(-1, 35, 35))
    result = run(
        tmp_path / "frames.npy", tmp_path / "out", "--detector", str(simulation.config.with_name("detector.h5"))
    )
    assert result.summary()["verdict"] == "resolved"
    assert simulation.agreement(result.volume()).mean_correlation > 0.98


@pytest.mark.slow
def test_patterns_without_a_particle_resolve_nothing(simulation, tmp_path, rng):
    detector = simulation.experiment.detector
    frames = rng.poisson(rng.gamma(25, 0.04, (600, 1)) * 20 / (1 + detector.radius_voxels) ** 1.5 * (detector.mask < 2))
    config = write_project(tmp_path / "gas", detector, 2.0, [Photons.from_dense(frames)])
    summary = run(config, tmp_path / "out").summary()
    assert summary["verdict"] == "unresolved" and "no particle" in summary["headline"]
    assert "too few" not in " ".join([summary["headline"], *summary["warnings"]])


@pytest.mark.slow
def test_a_warm_patch_of_the_detector_is_learnt(simulation, tmp_path, rng):
    detector = simulation.experiment.detector
    patch = (abs(detector.position_voxels - (9, 5)) < 4.2).all(1)
    frames = plain.dense(simulation.photons, len(detector)) + rng.poisson(0.3 * patch, (1200, len(detector)))
    result = run(write_project(tmp_path, detector, 2.0, [Photons.from_dense(frames)]), tmp_path / "out")
    assert simulation.agreement(result.volume()).mean_correlation > 0.98
    assert result.summary()["files"][0]["background_photons"] == pytest.approx(0.3 * patch.sum(), rel=0.5)


@pytest.mark.slow
def test_a_round_background_that_follows_the_fluence_brings_a_warning(simulation, tmp_path, rng):
    bright, detector = replace(simulation.experiment, mean_photons=3000), simulation.experiment.detector
    photons, _, fluences = bright.record(800, rng)
    halo = 400 / (1 + detector.radius_voxels) ** 2 * (detector.mask < 2)
    frames = plain.dense(photons, len(detector)) + rng.poisson(np.outer(fluences, halo))
    summary = run(write_project(tmp_path, detector, 2.0, [Photons.from_dense(frames)]), tmp_path / "out").summary()
    assert summary["verdict"] == "doubtful" and "round background" in " ".join(summary["warnings"])


@pytest.mark.slow
def test_two_detectors_make_one_volume(simulation, tmp_path, rng):
    near = simulation.experiment.detector
    half = replace(near, mask=np.where(near.q_voxels[:, 0] < 0, 2, near.mask).astype(np.uint8))
    for name, detector, photons in ("a", half, 400), ("b", square_detector(31, 60, 3), 1200):
        patterns = replace(simulation.experiment, detector=detector, mean_photons=photons).record(500, rng)[0]
        write_project(tmp_path / name, detector, 2.0, [patterns])
    for kind, file in ("photons", "photons.emc"), ("detector", "detector.h5"):
        (tmp_path / f"{kind}.txt").write_text(f"a/{file}\nb/{file}\n")
    (tmp_path / "config.ini").write_text("[emc]\nin_photons_list = photons.txt\nin_detector_list = detector.txt\n")
    result = run(tmp_path, tmp_path / "out")
    assert len(result.summary()["classes"]) == 1
    assert simulation.agreement(result.volume()).mean_correlation > 0.97
