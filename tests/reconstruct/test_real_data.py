"""What a beamtime adds to clean patterns: background, outliers, several detectors and fine pixels."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.data.pattern_table import BLANK, LEFT_OUT, OUTLIER, USED, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.emc.e_step import isotropic_background
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model import beam_directions
from semc_dask.preprocess import binning
from semc_dask.preprocess.screening import Screen
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.store.reading import Store
from tests.plain import dense


def streak(detector):
    """A floor, and a bright line through the beam: as many photons as the particle gives."""
    shape = (1 + 30 * np.exp(-(detector.q_voxels[:, 0] ** 2) / 2)) * (detector.mask < 2)
    return 600 * shape / shape.sum()


def test_flattening_leaves_what_an_isotropic_background_would(simulation):
    detector, scales, fluences = simulation.experiment.detector, np.array([0.5, 2]), np.array([3, 0.7])
    signal, background = 1e4 * detector.correction, 1e4 * streak(detector)
    rings = Rings(detector, ring_numbers(detector, 3, 0), signal, background)
    frames = np.rint(np.outer(fluences, signal) + np.outer(scales, background))
    photons = replace(Photons.from_dense(frames), rows=PatternTable(2, background_scale=scales))
    moments = rings.harmonics(photons, 9)
    isotropic_background.flatten(moments, rings, photons, 1e-3)
    raised = np.outer(fluences, signal * (1 + isotropic_background.levels(rings)[rings.ring_of]))
    wanted = rings.harmonics(Photons.from_dense(np.rint(raised)), 9)
    np.testing.assert_allclose(moments, wanted, atol=1e-4 * wanted.max())


def test_a_background_that_varies_from_pattern_to_pattern_is_taken_out(simulation, tmp_path, rng):
    detector, scales = simulation.experiment.detector, rng.uniform(0.2, 1.8, 1200)
    frames = dense(simulation.photons, len(detector)) + rng.poisson(np.outer(scales, streak(detector)))
    config = write_project(tmp_path, detector, 2.0, [Photons.from_dense(frames)])
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.update(background=streak(detector), scale=scales)
    config.write_text(config.read_text() + "background_file = b.h5\nbgscale_file = b.h5\n")
    result = semc_dask.run(config, tmp_path / "out", phase=False)
    agreement = simulation.agreement(result.volume())
    assert agreement.mean_correlation > 0.98 and agreement.r_factor < 0.06
    assert np.corrcoef(result.fluences(), simulation.fluence)[0, 1] > 0.97
    assert abs(np.corrcoef(result.fluences() / simulation.fluence, scales)[0, 1]) < 0.1


def test_a_background_above_the_data_is_refused(project, tmp_path, refusal, simulation):
    np.save(tmp_path / "b.npy", 40 * streak(simulation.experiment.detector))
    assert "in one pattern" in refusal("run", project, "-o", tmp_path / "out", "--background", tmp_path / "b.npy")


@pytest.fixture(scope="module")
def odd_patterns(simulation):
    """Blanks, double hits and another particle, forty of each."""
    rng, experiment = np.random.default_rng(5), replace(simulation.experiment, mean_photons=1500, fluence_spread=0)
    other = Experiment(built_in("cube"), experiment.detector, 6, 1000)
    doubles = Photons.added([experiment.record(40, rng)[0] for _ in range(2)])
    return Photons.joined([Photons.from_dense(rng.poisson(0.003, (40, 1225))), doubles, other.record(40, rng)[0]])


def test_the_screen_finds_odd_patterns_and_spares_ordinary_ones(simulation, odd_patterns):
    mixed = Photons.joined([simulation.photons, odd_patterns])
    odd = Screen(simulation.experiment.detector, None, mixed).judge(mixed)[0]
    assert odd[:1200].mean() < 0.05 and odd[1200:1240].all() and odd[1280:].mean() > 0.9


@pytest.mark.parametrize(("photons", "least", "most"), [(300, 0, 0.02), (5000, 0.09, 0.13)])
def test_the_screen_holds_back_the_brightest_tenth_only_if_the_rest_are_bright(simulation, rng, photons, least, most):
    patterns = replace(simulation.experiment, mean_photons=photons).record(600, rng)[0]
    odd, signal, *_ = Screen(simulation.experiment.detector, None, patterns).judge(patterns)
    assert least <= odd.mean() < most
    assert odd[signal > np.quantile(signal, 0.9)].all() == (least > 0)


def thinning(beams, symmetry="C1"):
    return beam_directions.thinning(beam_directions.density(beams, symmetry)[0], beams)


@pytest.mark.parametrize("symmetry", ["C1", "D5", "I"])
def test_evenly_spread_patterns_keep_their_weight(symmetry, rng):
    assert thinning(beam_directions.of(rng.normal(size=(5000, 4))), symmetry).mean() >= 0.98


def test_a_crowd_loses_its_say(rng):
    even = beam_directions.of(rng.normal(size=(2000, 4)))
    weights = thinning(np.concatenate([even, np.tile([0.0, 0.0, 1.0], (250, 1))]))
    assert weights[2000:].mean() < 0.2 and weights[:2000][abs(even[:, 2]) < 0.8].mean() > 0.98


@pytest.mark.slow
def test_faint_patterns_of_a_similar_particle_do_not_spoil_the_volume(tmp_path, rng):
    experiment = Experiment(built_in("helix"), square_detector(61, 250, 4), 7, 120, fluence_spread=0.5)
    other = replace(experiment, particle=built_in("wheel"), fringe_voxels=10)
    parts = [experiment.record(3600, rng)[0], other.record(400, rng)[0]]
    result = semc_dask.run(write_project(tmp_path, experiment.detector, 2.0, parts), tmp_path / "out", halves=False)
    assert compare(result.volume(), experiment.truth(), np.arange(6.0, 29)).mean_correlation > 0.985


@pytest.mark.slow
def test_outliers_are_flagged_and_do_not_spoil_the_volume(simulation, result, odd_patterns, tmp_path):
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [simulation.photons, odd_patterns])
    (tmp_path / "mine.txt").write_text("1\n" * 7 + "0\n" * 1313)
    mixed = semc_dask.run(config, tmp_path / "out", options=semc_dask.InputOptions(blacklist=tmp_path / "mine.txt"))
    clean, spoilt = (simulation.agreement(run.volume()).mean_correlation for run in (result, mixed))
    assert spoilt > clean - 0.01
    flags = mixed.flags()
    assert (flags[:7] == LEFT_OUT).all() and np.mean(flags[7:1200] != USED) < 0.02
    assert (flags[1200:1240] == BLANK).all()
    # With so few speckles, the sum of two views often looks like a third.
    assert np.mean(flags[1240:1280] == OUTLIER) > 0.2 and np.mean(flags[1280:] == OUTLIER) > 0.9
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "out" / "outliers_blacklist.txt"), flags > 0)
    assert np.corrcoef(mixed.fluences()[7:1200], simulation.fluence[7:])[0, 1] > 0.98


@pytest.mark.slow
def test_half_a_detector_and_an_off_centre_one_make_one_volume(simulation, tmp_path, rng):
    """Each has its own distance and brightness, and the second has rings that are mostly masked."""
    near, far = simulation.experiment.detector, square_detector(61, 90, 4)
    half = replace(near, mask=np.where(near.q_voxels[:, 0] < 0, 2, near.mask).astype(np.uint8))
    seen = (far.q_voxels[:, :2] > [-8, -20]).all(1) & (far.radius_voxels < 28)
    shifted = replace(far, q_voxels=far.q_voxels[seen] / 1.5, correction=far.correction[seen], mask=far.mask[seen])
    fluences = []
    for name, detector, photons in (("a", half, 400), ("b", replace(shifted, ewald_radius_voxels=60), 1200)):
        patterns, _, fluence = replace(simulation.experiment, detector=detector, mean_photons=photons).record(400, rng)
        write_project(tmp_path / name, detector, 2.0, [patterns])
        fluences.append(fluence)
    for kind, file in (("photons", "photons.emc"), ("detector", "detector.h5")):
        (tmp_path / f"{kind}.txt").write_text(f"a/{file}\nb/{file}\n")
    (tmp_path / "config.ini").write_text("[emc]\nin_photons_list = photons.txt\nin_detector_list = detector.txt\n")
    result = semc_dask.run(tmp_path, tmp_path / "out")
    assert simulation.agreement(result.volume()).mean_correlation > 0.98
    assert np.corrcoef(result.fluences(), np.concatenate(fluences))[0, 1] > 0.95
    assert semc_dask.info(tmp_path / "out" / "patterns.zarr") == semc_dask.info(tmp_path)


def test_a_start_model_sets_the_frame_and_is_owned_up_to(simulation, tmp_path):
    config = write_project(tmp_path, simulation.experiment.detector, 2.0, [simulation.photons.take(np.arange(300))])
    simulation.experiment.truth().astype(float).tofile(tmp_path / "start.bin")
    config.write_text(config.read_text() + "start_model_file = start.bin\n")
    result = semc_dask.run(config, tmp_path / "out", phase=False)
    agreement = simulation.agreement(result.volume())
    assert agreement.mean_correlation > 0.97
    np.testing.assert_allclose(agreement.rotation, np.eye(3), atol=0.1)
    assert any("start model" in warning for warning in result.summary()["warnings"])


@pytest.fixture(scope="module")
def fine():
    return square_detector(420, 1500, 30)


def test_bins_keep_every_photon_near_where_it_fell(fine, rng):
    bins, frames = binning.for_fringe(fine, 90), rng.poisson(0.3, (3, len(fine)))
    frames[0, 1000:1010] = 2**31 - 1
    assert len(bins.detector) < len(fine) / 10
    binned = dense(bins.photons(Photons.from_dense(frames)), len(bins.detector))
    np.testing.assert_array_equal(binned, [np.bincount(bins.bin_of, frame) for frame in frames])
    np.testing.assert_array_equal(bins.detector.mask[bins.bin_of], fine.mask)
    used = fine.mask < 2
    assert bins.detector.correction.sum() == pytest.approx(fine.correction[used].sum())
    assert np.linalg.norm(bins.detector.q_voxels[bins.bin_of] - fine.q_voxels, axis=1)[used].max() < 90 / 15


@pytest.mark.slow
def test_fine_pixels_are_binned_and_a_huge_cube_is_coarsened(fine, tmp_path, rng):
    experiment = Experiment(built_in("lump"), fine, 90, 2000)
    parts = [experiment.record(25, rng)[0] for _ in range(6)]
    result = semc_dask.run(write_project(tmp_path, fine, 2.0, parts), tmp_path / "out", halves=False)
    store = Store.open(Path(tmp_path, "out", "patterns.zarr"))
    assert len(store.pixels.detector) < len(fine) / 10 and store.header.voxel_factor == 3
    assert result.voxel_per_angstrom == pytest.approx(3 / (2.0 * 1500))
    truth = experiment.particle.intensity(30, 70)
    assert compare(result.volume(), truth, np.arange(15.0, 65, 4)).mean_correlation > 0.97
    assert semc_dask.info(store.path) == semc_dask.info(tmp_path)
