"""The paper's own scheme: against its printed formulas, and as the slow twin of the fast iteration."""

import json
import sys
from dataclasses import replace
from importlib import metadata

import healpy
import numpy as np
import pytest
from scipy.special import logsumexp

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import grid_search
from semc_dask.emc.m_step.on_shells import quotient
from semc_dask.emc.reference import paper_scheme
from semc_dask.emc.reference.grids import Tomography, equiangular
from semc_dask.emc.reference.paper_scheme import Measurement, PaperFit, climb, maximise
from semc_dask.emc.reference.settings import PaperSettings
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model import fluence
from semc_dask.model.shell_model import ShellModel
from semc_dask.monitor.board import Board
from semc_dask.preprocess import survey
from semc_dask.reconstruct.context import Run
from semc_dask.reconstruct.executor import InlineExecutor
from semc_dask.reconstruct.settings import Settings
from semc_dask.reconstruct.unrefined.paper_shells import reconstruct_thin_shells
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, ring_detector, square_detector
from semc_dask.sphere import harmonics, maps
from semc_dask.sphere.correlation import best_rotation
from semc_dask.sphere.rotations import from_quaternions, rotated
from semc_dask.store.reading import Store
from tests import plain

LEVEL = 1.5


@pytest.fixture
def ring():
    detector = ring_detector(6, 20)
    return Rings(detector, survey.choose_shells(detector, 5), np.full(len(detector), LEVEL)).only(5)


@pytest.fixture
def truth(rng):
    """A positive shell (1, degree, order) of bandlimit 5, with a mean of 1."""
    features = harmonics.random_coefficients(1, 5, rng)
    features[:, 0] = 0
    return harmonics.flat(1, 5) - np.float32(0.8 / maps.to_map(features[0], 8).min()) * features


def patterns(truth, ring, count, rng):
    points, used = plain.ring_points(ring)
    turned = np.einsum("rij,pj->irp", from_quaternions(rng.normal(size=(count, 4))), points)
    frames = np.zeros((count, len(ring.detector)), int)
    frames[:, used] = rng.poisson(ring.weight[used] * maps.to_map(truth[0], 64)[healpy.vec2pix(64, *turned)])
    return Photons.from_dense(frames)


def test_the_weights_are_the_printed_ones_over_l():
    bandlimit = 5
    matrices, weights = equiangular(2 * bandlimit)
    beta, odd = np.arccos(matrices[:, 2, 2]), 2 * np.arange(bandlimit) + 1
    printed = np.sin(beta[:, None] * odd) @ (1 / odd) * np.sin(beta) / (4 * bandlimit**2)
    np.testing.assert_allclose(weights, printed / bandlimit, atol=1e-14)


@pytest.mark.parametrize(("grid", "size"), [("full", 8 * 7**3), ("half", 7**3)])
def test_both_grids_average_a_bandlimited_function_exactly(grid, size, rng):
    matrices, weights = equiangular(PaperSettings(rotation_grid=grid).n_angles(7))
    function = harmonics.random_coefficients(1, 7, rng)[0]
    assert len(weights) == size and weights.min() > 0
    mean = weights @ plain.evaluate(function, matrices @ rng.normal(size=3))
    assert mean == pytest.approx(harmonics.means(function), abs=1e-6)


def test_nside_is_the_least_power_of_two_that_the_bandlimit_allows():
    assert [PaperSettings().nside_for(bandlimit) for bandlimit in range(3, 20, 2)] == [1, 2, 4, 4, 8, 8, 8, 8, 16]


def test_expansion_is_bilinear_and_compression_weighs_by_inverse_square_distance(ring, rng):
    directions, matrices = plain.ring_points(ring)[0], equiangular(6)[0]
    grid, points = Tomography(directions, matrices, 2), np.einsum("jab,ib->ija", matrices, directions).reshape(-1, 3)
    values, tomograms = rng.random(48), rng.random(grid.shape)
    np.testing.assert_allclose(
        grid.expand(values).ravel(), healpy.get_interp_val(values, *healpy.vec2ang(points)), 1e-5
    )
    for cell, found in enumerate(grid.compress(tomograms)):
        inside = healpy.vec2pix(2, *points.T) == cell
        squares = ((points[inside] - healpy.pix2vec(2, cell)) ** 2).sum(1)
        assert found == pytest.approx(np.average(tomograms.ravel()[inside], weights=1 / squares), rel=1e-3)


def test_maximisation_follows_the_formulas_and_raises_the_likelihood(ring, truth, rng, monkeypatch):
    monkeypatch.setattr(paper_scheme, "_SLAB_PROBABILITIES", 1)
    data, weights = Measurement.of(ring, patterns(truth, ring, 90, rng)), equiangular(4)[1]
    counts, model = data.counts.toarray(), rng.uniform(1, 2, (len(data.directions), len(weights)))
    joint = np.log(weights) + (counts[:, :, None] * np.log(model) - model).sum(1)
    chances = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))

    updated, likelihood, information = maximise(model, weights, data)
    np.testing.assert_allclose(updated, counts.T @ chances / chances.sum(0))
    assert likelihood == pytest.approx(logsumexp(joint, axis=1).mean())
    assert information == pytest.approx((chances * np.log(chances / weights)).sum(1).mean())
    assert maximise(updated, weights, data)[1] > likelihood


def test_the_fast_iteration_takes_the_same_step_as_the_papers(ring, truth, rng):
    """Where the Ewald sphere is flat, so that folding the ring loses nothing."""
    ring = replace(ring, detector=replace(ring.detector, q_voxels=ring.detector.q_voxels * [1, 1, 0]))
    photons, flat = patterns(truth, ring, 1500, rng), harmonics.flat(1, 9)
    start = flat + 0.5 * (harmonics.resized(truth, 9) - flat)
    slow = climb(PaperFit(start), 9, PaperSettings(nside=16, min_iterations=1, max_iterations=1), ring, photons, rng)
    sums = grid_search.e_step(ShellModel(start, np.array([9]), fluence.FIXED, np.inf), ring, photons)

    featureless = photons.counts.sum() / len(photons) * np.log(LEVEL) - LEVEL * np.sum(ring.ring_of == 0)
    assert sums.log_likelihood / len(photons) == pytest.approx(slow.log_likelihood - featureless, rel=0.01)
    slow_step, fast_step = slow.coefficients - start, quotient(sums.residual, sums.exposure)
    assert harmonics.angular_power(fast_step - slow_step).sum() < 0.02 * harmonics.angular_power(slow_step).sum()


@pytest.mark.parametrize("settings", [PaperSettings(nside=4), PaperSettings(first_bandlimit=9, rotation_grid="half")])
def test_a_shell_is_recovered_from_its_mean_photon_count(ring, truth, settings, rng):
    ring = replace(ring, weight=4 * ring.weight)
    photons, fit = patterns(truth, ring, 500, rng), None
    for bandlimit in settings.bandlimits(max(5, settings.first_bandlimit)):
        fit = climb(fit, bandlimit, replace(settings, min_iterations=20), ring, photons, rng)
    assert best_rotation(harmonics.resized(fit.coefficients, 5), truth)[1] > 0.9
    assert harmonics.means(fit.coefficients) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("tolerance", "least", "most"), [(1, 4, 4), (1e-4, 5, 29), (0, 30, 30)])
def test_a_bandlimit_ends_when_the_likelihood_stands_still(ring, truth, tolerance, least, most, rng):
    settings = PaperSettings(tolerance=tolerance, max_iterations=30)
    trace = np.array(climb(PaperFit(truth), 5, settings, ring, patterns(truth, ring, 50, rng), rng).log_likelihoods)
    assert least <= len(trace) <= most
    assert (abs(trace[3:-1] / trace[2:-2] - 1) > tolerance).all()


def test_the_floor_takes_the_place_of_negative_values(ring, truth, rng):
    photons, settings = patterns(truth, ring, 10, rng), PaperSettings(floor=0.3)
    first = climb(PaperFit(-truth), 5, settings, ring, photons, rng).log_likelihoods[0]
    assert first == pytest.approx(photons.counts.sum() / 10 * np.log(0.3) - 0.3 * np.sum(ring.ring_of == 0), rel=1e-5)


def test_a_dark_shell_stays_flat(ring, rng):
    dark = Photons.from_dense(np.zeros((5, len(ring.detector)), int))
    np.testing.assert_array_equal(climb(None, 5, PaperSettings(), ring, dark, rng).coefficients, harmonics.flat(1, 5))


def remove_spherical(monkeypatch):
    """As on Arm Linux: it can be neither imported nor found among the installed packages."""
    from_name = metadata.Distribution.from_name
    monkeypatch.setitem(sys.modules, "spherical", None)
    monkeypatch.setattr(metadata.Distribution, "from_name", lambda name: from_name(name.replace("spherical", "absent")))


@pytest.mark.depends_on_cpu
@pytest.mark.parametrize("bandlimit", [1, 3, 21])
def test_wigner_matrices_are_the_same_with_and_without_spherical(monkeypatch, bandlimit):
    pytest.importorskip("spherical")
    tilts = np.array([0, 0.3, np.pi / 2, 2.9, np.pi])
    with monkeypatch.context() as patch:
        patch.delattr(paper_scheme, "big_d")
        theirs = paper_scheme._wigner_d(bandlimit, tilts)
    remove_spherical(monkeypatch)
    np.testing.assert_allclose(paper_scheme._wigner_d(bandlimit, tilts), theirs, atol=1e-14 * bandlimit)


@pytest.mark.parametrize("without_spherical", [False, True])
def test_alignment_undoes_a_rotation_of_its_grid(truth, monkeypatch, without_spherical):
    if without_spherical:
        remove_spherical(monkeypatch)
    found = paper_scheme.align(rotated(truth, equiangular(12)[0][777].T), paper_scheme.Aligned(truth, 1.0), 6)
    np.testing.assert_allclose(found.coefficients, truth, atol=1e-4)
    assert found.correlation == pytest.approx(1, abs=1e-4)


def test_exact_rings_are_shells_and_a_square_has_none():
    rings, square = ring_detector(40, 296), square_detector(11, 60, 1)
    np.testing.assert_array_equal(survey.choose_shells(rings, 12), np.rint(rings.radius_voxels) - 1)
    assert survey.choose_shells(square, 12).max() == 0


@pytest.fixture(scope="module")
def on_rings(tmp_path_factory):
    experiment, folder = Experiment(built_in("lump"), ring_detector(8, 60), 7, 800), tmp_path_factory.mktemp("rings")
    config = write_project(folder, experiment.detector, 2.0, [experiment.record(300, np.random.default_rng(0))[0]])
    return experiment, semc_dask.import_patterns(config, folder / "patterns.zarr")


@pytest.mark.parametrize("without_spherical", [False, True])
def test_the_command_reconstructs_with_the_papers_scheme(on_rings, tmp_path, capsys, monkeypatch, without_spherical):
    experiment, store = on_rings
    if without_spherical:
        remove_spherical(monkeypatch)
    flags = ["--scheme", "paper", "--max-bandlimit", "5", "--no-halves", "--workers", "1"]
    assert main(["run", str(store), "-o", str(tmp_path), *flags]) == 0
    assert "mutual information" in capsys.readouterr().err
    agreement = compare(semc_dask.load_result(tmp_path).volume(), experiment.truth(), np.arange(2.0, 7))
    assert agreement.mean_correlation > 0.8
    assert agreement.r_factor < 0.5 * agreement.featureless_r_factor
    if without_spherical:
        assert json.loads((tmp_path / "summary.json").read_text())["versions"]["spherical"] is None


def test_the_board_hears_every_rung_of_a_half(on_rings):
    heard, board = [], Board()
    board.shell = lambda *news: heard.append(news)
    half = Store.open(on_rings[1]).halves()[0]
    settings = Settings.checked(0, 5, True, False, None, PaperSettings(max_iterations=4))
    shells = reconstruct_thin_shells(Run(InlineExecutor(), board, None), half, settings, "half A")
    assert shells.coefficients.shape == (8, 3, 5)
    expected = [("half A", shell, rung, 2, 2 * rung + 1) for shell in range(8) for rung in (1, 2)]
    assert sorted(news[:5] for news in heard) == expected
    assert np.isfinite([news[5] for news in heard]).all()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--tolerance 0.1", "--tolerance: belongs to the paper's scheme"),
        ("--scheme paper --perturbation 1", "between 0 and 1"),
        ("--scheme paper --floor nan", "--floor"),
        ("--scheme paper --first-bandlimit 4", "odd"),
        ("--scheme paper --rotation-grid fine", "full or half"),
        ("--scheme paper --nside 2 --workers 1", "too coarse for bandlimit 7"),
        ("--scheme paper --max-bandlimit 99 --workers 1", "GB a core"),
    ],
)
def test_bad_settings_are_refused(on_rings, refusal, tmp_path, flags, words):
    assert words in refusal("run", on_rings[1], "-o", tmp_path, *flags.split())
