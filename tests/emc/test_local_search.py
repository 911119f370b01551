"""The off-grid pass, on a particle whose orientations and intensity are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp, spherical_jn

from semc_dask.constants.e_step import FLOOR
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.emc.e_step import local_search
from semc_dask.emc.e_step.local_search import RingModel
from semc_dask.emc.m_step import radial_basis, wiener
from semc_dask.model import fluence, forward
from semc_dask.model.geometry import Geometry
from semc_dask.model.shell_model import ShellModel
from semc_dask.sphere import harmonics, rotations
from tests import plain
from tests.known import BANDLIMIT


@pytest.fixture(scope="module")
def merged(simulation, geometry, model):
    return local_search.e_step(model, geometry, simulation.photons, np.random.default_rng(0))


def errors_rad(found, true):
    return (
        Rotation.from_quat(found, scalar_first=True) * Rotation.from_quat(true, scalar_first=True).inv()
    ).magnitude()


def test_bright_patterns_are_oriented_well_within_a_grid_step(simulation, geometry, model, rng):
    true = simulation.quaternions[:300]
    photons = Photons.from_dense(rng.poisson(100 * simulation.experiment.expected(true)))
    searching = replace(model, coarse=replace(model.coarse, annealing_photons=1000))
    errors = errors_rad(local_search.e_step(searching, geometry, photons, rng).fits.quaternion, true)
    assert np.median(errors) < 0.03  # The grid's step is 0.2.
    assert np.mean(errors < 0.2) > 0.9


def test_fluences_are_found(simulation, merged):
    assert np.median(abs(merged.fits.fluence / simulation.fluence - 1)) < 0.05


def test_every_photon_is_merged_once_on_its_own_ring(simulation, geometry, merged):
    counts = geometry.rings.sums(simulation.photons.powder(len(geometry.detector)))
    np.testing.assert_allclose(4 * np.pi * harmonics.means(merged.photons), counts, rtol=1e-4)


def test_exposure_counts_every_pixel_of_every_pattern(geometry, merged):
    weights = geometry.rings.sums(geometry.rings.weight)
    np.testing.assert_allclose(4 * np.pi * harmonics.means(merged.exposure), merged.fluence * weights, rtol=1e-4)


def test_the_likelihood_of_faint_patterns_matches_a_plain_integral(simulation, geometry, model, rng):
    """Their posteriors are broad, so a few thousand random rotations integrate them."""
    frames = rng.binomial(plain.dense(simulation.photons.take(np.arange(300)), len(geometry.detector)), 0.03)
    free = RingModel(model.on_rings, ShellModel(model.coarse.coefficients, geometry.shell_bandlimits, 1e-3, 100.0))
    found = local_search.e_step(free, geometry, Photons.from_dense(frames), rng).fits.log_likelihood

    good = geometry.detector.mask == 0
    experiment, featureless = simulation.experiment, geometry.shells.weight[good]
    relative = np.maximum(experiment.expected(rng.normal(size=(20_000, 4)))[:, good] / featureless, FLOOR)
    exact = logsumexp(plain.log_likelihoods(frames[:, good], featureless, relative, 1e-3), axis=1) - np.log(
        len(relative)
    )
    assert np.mean(found - exact) == pytest.approx(0, abs=0.25)
    assert np.corrcoef(found, exact)[0, 1] > 0.97


def test_the_likelihood_with_a_background_matches_a_plain_integral(simulation, geometry, model, rng):
    good, experiment = geometry.detector.mask == 0, simulation.experiment
    background = 0.01 * (1 + 20 * (abs(geometry.detector.q_voxels[:, 0]) < 1))
    frames = rng.poisson(0.05 * experiment.expected(simulation.quaternions[:300]) + background)
    faint = Geometry(replace(geometry.shells, weight=0.05 * geometry.shells.weight, background=background), 7)
    fixed = ShellModel(model.coarse.coefficients, geometry.shell_bandlimits, fluence.FIXED, 100.0)
    found = local_search.e_step(
        RingModel(0.05 * model.on_rings, fixed), faint, Photons.from_dense(frames), rng
    ).fits.log_likelihood

    featureless = faint.shells.weight[good]
    signal = np.maximum(0.05 * experiment.expected(rng.normal(size=(20_000, 4)))[:, good], FLOOR * featureless)
    both = featureless + background[good]
    scores = plain.log_likelihoods(frames[:, good], both, (signal + background[good]) / both, fluence.FIXED)
    exact = logsumexp(scores, axis=1) - np.log(len(signal))
    assert np.mean(found - exact) == pytest.approx(0, abs=0.25)
    assert np.corrcoef(found, exact)[0, 1] > 0.95


def test_the_likelihood_at_given_fluences_matches_a_plain_integral(simulation, geometry, model, rng):
    """The patterns do not have these fluences, which makes the number of photons say much about the orientation."""
    good, experiment, given = geometry.detector.mask == 0, simulation.experiment, np.geomspace(0.2, 5, 300)
    frames = rng.poisson(0.05 * experiment.expected(simulation.quaternions[:300]))
    faint = Geometry(replace(geometry.shells, weight=0.05 * geometry.shells.weight), 7)
    fixed = ShellModel(model.coarse.coefficients, geometry.shell_bandlimits, fluence.FIXED, 100.0)
    photons = replace(Photons.from_dense(frames), rows=PatternTable(300, given_fluence=given))
    merged = local_search.e_step(RingModel(0.05 * model.on_rings, fixed), faint, photons, rng)

    featureless = faint.shells.weight[good]
    relative = np.maximum(0.05 * experiment.expected(rng.normal(size=(20_000, 4)))[:, good] / featureless, FLOOR)
    exact, at_one = (
        logsumexp(plain.log_likelihoods(frames[:, good], featureless, relative, fluence.FIXED, each), axis=1)
        - np.log(len(relative))
        for each in (given, 1.0)
    )
    assert np.mean(abs(exact - at_one)) > 2
    assert np.mean(merged.fits.log_likelihood - exact) == pytest.approx(0, abs=0.25)
    assert np.corrcoef(merged.fits.log_likelihood, exact)[0, 1] > 0.97
    np.testing.assert_allclose(merged.fits.fluence, given, rtol=1e-6)
    assert merged.mean_fluence == pytest.approx(1)


def test_the_polish_ends_at_the_peak_of_the_forward_models_likelihood(simulation, geometry, model, rng):
    experiment, good = simulation.experiment, geometry.detector.mask == 0
    frames = rng.poisson(experiment.expected(simulation.quaternions[:80]))
    fixed = replace(model, coarse=replace(model.coarse, fluence_shape=fluence.FIXED))
    fits = local_search.e_step(fixed, geometry, Photons.from_dense(frames), rng).fits
    featureless = forward.log_likelihood(frames, geometry.shells.weight, good)
    turns = Rotation.from_rotvec(rng.uniform(-0.25, 0.25, (3000, 3)))
    shortfalls, errors = [], []
    for row in np.flatnonzero(fits.spread_rad < 0.1)[:15]:
        best = Rotation.from_quat(fits.quaternion[row], scalar_first=True)
        quaternions = Rotation.concatenate([best, turns * best]).as_quat(scalar_first=True)
        at_best, *around = forward.log_likelihood(frames[row], experiment.expected(quaternions), good)
        shortfalls.append(max(around) - at_best)
        evidence = logsumexp(around) + np.log(0.5**3 / 3000 / (8 * np.pi**2)) - featureless[row]
        errors.append(fits.log_likelihood[row] / evidence - 1)
    assert len(errors) == 15 and np.median(shortfalls) < 0.5
    assert np.median(np.abs(errors)) < 0.05


def test_blank_and_blinding_patterns_give_finite_results(simulation, geometry, model, rng):
    frames = plain.dense(simulation.photons.take(np.arange(3)), len(geometry.detector)) * [[0], [1], [0]]
    frames[2] = rng.poisson(1e6 * simulation.experiment.expected(simulation.quaternions[2:3]))[0]
    merged = local_search.e_step(model, geometry, Photons.from_dense(frames), rng)
    assert all(np.isfinite(part).all() for part in (merged.photons, merged.exposure, *merged.fits.known.values()))
    assert merged.fits.fluence[0] == 0
    assert errors_rad(merged.fits.quaternion[2], simulation.quaternions[2]) < 0.2


def test_the_fit_recovers_the_intensity_from_a_featureless_guess(geometry, model, merged):
    start = harmonics.resized(harmonics.resized(model.on_rings, 1), BANDLIMIT)
    fitted = radial_basis.m_step(geometry, start, merged).at(geometry.rings.radius_voxels)
    bright = geometry.rings.radius_voxels < 14
    error, size = (harmonics.angular_power(part[bright]).sum(1) for part in (fitted - model.on_rings, model.on_rings))
    assert np.sqrt(error / size).mean() < 0.06


def test_the_fit_copes_with_preferred_orientations(simulation, geometry, model, rng):
    beams = rotations.from_quaternions(simulation.quaternions)[:, 2, 2]
    lopsided = simulation.photons.take(np.flatnonzero(rng.random(len(beams)) < 0.15 + beams**2))
    fitted = radial_basis.m_step(geometry, model.on_rings, local_search.e_step(model, geometry, lopsided, rng)).at(
        geometry.rings.radius_voxels
    )
    bright = geometry.rings.radius_voxels < 14
    error, size = (harmonics.angular_power(part[bright]).sum(1) for part in (fitted - model.on_rings, model.on_rings))
    assert np.sqrt(error / size).mean() < 0.08


def test_bessel_matches_scipy():
    x, degrees = np.linspace(0, 150, 301), harmonics.degrees(101)[:, None]
    np.testing.assert_allclose(
        radial_basis.bessel(101, x), (-1) ** (degrees // 2) * spherical_jn(degrees, x), atol=1e-8
    )


def filtered_error(amplitudes, design, variance, rng):
    data = design @ amplitudes + rng.normal(size=(len(design), amplitudes.shape[1]))
    textbook = np.linalg.solve(design.T @ design + np.diag(1 / variance), design.T @ data)
    return [np.mean((found - amplitudes) ** 2) for found in (wiener.Filter(design, variance, data)(data), textbook)]


def test_the_filter_is_wieners_for_a_particle_without_structure_and_better_with_it(rng):
    design, variance = np.linalg.qr(rng.normal(size=(40, 24)))[0], np.geomspace(0.2, 100, 24)
    amplitudes = np.sqrt(variance)[:, None] * rng.normal(size=(24, 41))
    ours, textbook = filtered_error(amplitudes, design, variance, rng)
    assert ours == pytest.approx(textbook, rel=0.03)
    few = np.linalg.qr(rng.normal(size=(41, 3)))[0]
    ours, textbook = filtered_error(amplitudes @ few @ few.T * np.sqrt(41 / 3), design, variance, rng)
    assert ours < 0.6 * textbook


def test_the_prior_is_learnt(rng):
    design = rng.normal(size=(6, 30, 5))
    variance = np.outer([4, 1, 0.5, 2, 1, 3], [1, 2, 0.3, 5, 0.1])
    data = [
        d @ (np.sqrt(v)[:, None] * rng.normal(size=(5, 400))) + rng.normal(size=(30, 400))
        for d, v in zip(design, variance, strict=True)
    ]
    np.testing.assert_allclose(wiener.learn_variance(design, data), variance, rtol=0.2)


def test_the_spread_is_that_of_the_posteriors_axes_up_to_a_limit(rng):
    precisions = 10 ** rng.uniform(-2, 5, (500, 3))
    axes = np.linalg.qr(rng.normal(size=(500, 3, 3)))[0]
    roots = np.linalg.cholesky(axes * precisions[:, None] @ axes.swapaxes(1, 2) + np.eye(3) / 0.1**2)
    expected = np.sqrt(np.minimum(1 / precisions, (np.pi / 2) ** 2 / 3).sum(1))
    np.testing.assert_allclose(local_search._spread_rad(roots, 0.1), expected, rtol=1e-5)
