from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import logsumexp

from semc_dask.constants.e_step import CUTOFF
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.emc.e_step import grid_search, posterior
from semc_dask.emc.e_step.folded import Folded
from semc_dask.emc.e_step.grid import orientation_grid
from semc_dask.emc.e_step.grid_search import Expansion
from semc_dask.emc.m_step import on_shells
from semc_dask.model import fluence, forward
from semc_dask.model.shell_model import ShellModel
from semc_dask.simulate.patterns import ring_detector, square_detector
from semc_dask.simulate.shots import Shots
from semc_dask.sphere import harmonics, rotations
from tests import plain


@pytest.fixture
def rings(rng):
    """A strongly curved detector with a gap and uneven weights."""
    detector = square_detector(11, 9, 1.5)
    numbers = ring_numbers(detector, 1.1, 0)
    numbers[44:52] = -1
    return Rings(detector, numbers, rng.uniform(1, 4, len(detector)))


def gentle_model(rings, bandlimit, rng, fluence_shape=2.0, budget=np.inf):
    """Smooth enough that its logarithm, too, fits in the bandlimit."""
    features = harmonics.resized(harmonics.random_coefficients(len(rings), 3, rng), bandlimit)
    features[:, 0] = 0
    coefficients = harmonics.flat(len(rings), bandlimit) + 0.25 * features
    return ShellModel(coefficients, np.full(len(rings), bandlimit), fluence_shape, budget)


def patterns_of(model, rings, count, rng):
    points, used = plain.ring_points(rings)
    turned = np.einsum("rij,pj->rpi", rotations.from_quaternions(rng.normal(size=(count, 4))), points)
    frames = rng.poisson(1, (count, len(rings.detector)))
    frames[:, used] = rng.poisson(
        rings.weight[used] * np.maximum(plain.evaluate(model.coefficients[rings.ring_of[used]], turned), 0)
    )
    frames[0] = 0
    return Photons.from_dense(frames)


def grid_points(grid):
    tile, _, _, lane = np.indices(grid.shape).reshape(4, -1)
    return np.flatnonzero(tile * grid.shape[3] + lane < grid.n_directions)


@pytest.mark.parametrize(
    ("fluence_shape", "budget", "one_shell", "given"),
    [
        (2.0, np.inf, False, None),
        (fluence.FIXED, 40, False, None),
        (1e-3, 60, True, None),
        (fluence.FIXED, 40, False, np.geomspace(0.3, 3, 13)),
    ],
)
def test_an_iteration_matches_every_pixel_at_every_rotation(rings, rng, fluence_shape, budget, one_shell, given):
    rings = rings.only(1) if one_shell else rings
    model = gentle_model(rings, 9, rng, fluence_shape, budget)
    photons, grid = patterns_of(model, rings, 13, rng), orientation_grid(9)
    photons = replace(photons, rows=PatternTable(13, given_fluence=given))
    matrices = rotations.from_euler(grid.euler_rad(grid_points(grid)))
    chances, log_likelihood, residual, exposure = plain.iterate(model, rings, photons, matrices)

    sums = grid_search.e_step(model, rings, photons)
    counts = photons.totals(rings.ring_of >= 0)
    assert sums.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
    assert fluence_shape != fluence.FIXED or sums.mean_fluence == pytest.approx(1, abs=1e-4)
    assert sums.log_width == pytest.approx(-counts @ np.log(chances.max(1)), rel=1e-3)
    np.testing.assert_allclose(sums.exposure, exposure, atol=2e-4 * abs(exposure).max())
    np.testing.assert_allclose(sums.residual, residual, atol=5e-3 * abs(residual).max())


def test_the_evidence_is_the_forward_models_likelihood_summed_over_the_grid(rng):
    """Each of these rings has one polar angle, so grouping the pixels costs nothing."""
    detector, grid = ring_detector(4, 9), orientation_grid(9)
    detector = replace(detector, correction=rng.uniform(10, 40, len(detector)))
    radii, numbers = np.unique(detector.radius_voxels.round(6), return_inverse=True)
    rings = Rings(detector, numbers.astype(np.int32), detector.correction)
    model = gentle_model(rings, 9, rng, fluence.FIXED)

    def intensity(q_voxels):
        sphere = abs(np.linalg.norm(q_voxels, axis=1)[:, None] - radii).argmin(1)
        return plain.evaluate(harmonics.resized(model.coefficients, 3)[sphere], q_voxels)

    quaternions = rotations.euler_to_quaternions(grid.euler_rad(grid_points(grid)))
    half_turn_partners = rotations.euler_to_quaternions(grid.euler_rad(grid_points(grid)) + np.array([0, 0, np.pi]))
    expected = (
        sum(forward.expected_photons(intensity, detector, Shots.alike(q)) for q in (quaternions, half_turn_partners))
        / 2
    )
    frames = rng.poisson(expected[rng.integers(grid.size, size=10)])
    evidence = logsumexp(forward.log_likelihood(frames[:, None], expected), axis=1) - np.log(grid.size)
    gain = np.sum(evidence - forward.log_likelihood(frames, detector.correction))
    assert gain > 1
    found = grid_search.e_step(model, rings, Photons.from_dense(frames)).log_likelihood
    assert found == pytest.approx(gain, abs=0.02)


def test_the_grid_with_its_half_turn_partners_is_even_and_has_no_repeats():
    grid = orientation_grid(7)
    matrices = rotations.from_euler(grid.euler_rad(grid_points(grid)))
    assert len(matrices) == grid.size
    matrices = np.concatenate([matrices, matrices * [-1, -1, 1]])
    np.testing.assert_allclose(matrices.mean(0), 0, atol=1e-9)
    flat = matrices.reshape(-1, 9)
    assert KDTree(flat).query(flat, 2)[0][:, 1].min() > 0.2


def test_expansion_and_its_adjoint(rings, rng):
    grid, legendre = orientation_grid(11), rings.legendre(11)
    coefficients = harmonics.random_coefficients(len(rings), 11, rng)
    masses = (rng.normal(size=(grid.n_directions, 6, len(rings), 2)) @ [1, 1j]).astype(np.complex64)
    weights = harmonics.order_weights(11)
    on_rings = np.vdot(masses, grid.expand(coefficients, legendre) * weights[::2, None]).real
    assert np.vdot(grid.adjoint(masses, legendre), coefficients * weights).real == pytest.approx(on_rings, rel=1e-4)


def test_sums_add_up_over_chunks(rings, rng):
    model = gentle_model(rings, 7, rng)
    photons = patterns_of(model, rings, 300, rng)
    whole = grid_search.e_step(model, rings, photons)
    parts = grid_search.e_step(model, rings, photons.take(np.arange(3))) + grid_search.e_step(
        model, rings, photons.take(np.arange(3, 300))
    )
    for name, value in vars(whole).items():
        np.testing.assert_allclose(getattr(parts, name), value, atol=1e-4 * np.abs(value).max(), err_msg=name)


def test_a_batch_from_a_pool_gives_what_its_patterns_alone_would(rings, rng):
    model = gentle_model(rings, 7, rng)
    photons = patterns_of(model, rings, 90, rng)
    found = grid_search.Pool(rings, photons, 15, model.fluence_shape).on_batch(np.random.default_rng(1), model, 31)
    drawn = np.flatnonzero(np.random.default_rng(1).permutation(90) < 31)
    for name, value in vars(grid_search.e_step(model, rings, photons.take(drawn))).items():
        np.testing.assert_allclose(getattr(found, name), value, atol=1e-5 * np.abs(value).max(), err_msg=name)


def test_photons_are_conserved(rings, rng):
    """With a free fluence each pattern is expected to hold just the photons that it does."""
    model = gentle_model(rings, 7, rng, fluence_shape=1e-6)
    sums = grid_search.e_step(model, rings, patterns_of(model, rings, 50, rng))
    assert abs(4 * np.pi * harmonics.means(sums.residual).sum()) < 1e-4 * sums.n_photons


def test_pruning_drops_next_to_no_probability(rings, rng):
    bright = replace(rings, weight=30 * rings.weight)
    model = gentle_model(bright, 15, rng)
    photons = patterns_of(model, bright, 40, rng).take(np.arange(1, 40))
    pruned, full = (grid_search.e_step(model, bright, photons, cutoff) for cutoff in (CUTOFF, 1e9))
    assert 0 < (full.log_likelihood - pruned.log_likelihood) / len(photons) < 1e-3


def test_iterating_raises_the_likelihood_and_keeps_each_shells_bandlimit(rings, rng):
    truth = gentle_model(rings, 7, rng)
    photons = patterns_of(truth, rings, 400, rng)
    model = replace(gentle_model(rings, 7, rng), shell_bandlimits=np.array([3, 5, 7, 7][: len(rings)]))
    history = []
    for _ in range(6):
        sums = grid_search.e_step(model, rings, photons)
        history.append(sums.log_likelihood)
        model = replace(model, coefficients=on_shells.m_step(model, sums))
    assert (np.diff(history) > 0).all()
    assert not model.coefficients[0, 2:].any()


def test_draws_follow_the_posterior(rings, rng):
    model = gentle_model(rings, 7, rng, budget=30)
    one = patterns_of(model, rings, 2, rng).take(np.array([1]))
    expansion = Expansion(model, rings)
    grid, points = expansion.grid, grid_points(expansion.grid)
    chance = np.zeros(grid.shape)
    chance.flat[points] = plain.iterate(model, rings, one, rotations.from_euler(grid.euler_rad(points)))[0][0]

    drawn, chances = np.zeros((1, 5000), np.int64), np.zeros((1, 5000))
    ((_, patterns),) = expansion.slabs(Folded.of(rings, one, 7, model.fluence_shape))
    posterior.draw(
        expansion.likelihood,
        posterior.scratch(expansion.likelihood),
        patterns,
        CUTOFF,
        np.array([0.5]),
        drawn,
        chances,
        np.zeros(1),
    )
    np.testing.assert_allclose(chances[0], chance.flat[drawn[0]], rtol=0.02)
    hits = np.bincount(drawn[0], minlength=chance.size).reshape(grid.shape)
    np.testing.assert_allclose(hits, 5000 * chance, atol=1.5, rtol=0.02)


@pytest.mark.parametrize("fluence_shape", [1.5, 20])
def test_steadiness_is_recovered(fluence_shape, rng):
    expected = rng.uniform(10, 50, 50_000)
    counts = rng.poisson(3 * expected * rng.gamma(fluence_shape, 1 / fluence_shape, len(expected)))
    assert fluence.fitted_shape(fluence.moments(counts, expected)) == pytest.approx(fluence_shape, rel=0.1)
