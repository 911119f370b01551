"""The model of the data, its priors, and reading an intensity at other radii."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import norm, poisson

from semc_dask.data.pattern_table import PatternTable
from semc_dask.model import forward, priors
from semc_dask.model.intensity import Intensity
from semc_dask.simulate.patterns import square_detector


@pytest.mark.parametrize("sign", [1, -1])
def test_a_shifted_beam_sees_the_rays_from_its_own_place_with_either_sign_of_qz(sign):
    detector, turn = square_detector(7, 9, 0), Rotation.random(random_state=1)
    detector = replace(detector, q_voxels=detector.q_voxels * [1, 1, sign])
    shot = PatternTable(1, quaternion=[turn.as_quat(scalar_first=True)], size=[1.25], centre_voxels=[[0.5, -1.5]])
    ray = np.c_[np.indices((7, 7)).reshape(2, -1).T - 3 - [0.5, -1.5], np.full(49, 9)]
    q_voxels = 9 * (ray / np.linalg.norm(ray, axis=1, keepdims=True) - [0, 0, 1]) * [1, 1, sign]
    off_beam = detector.radius_voxels > 0  # A pixel on the beam does not show how the sphere curves.
    found = forward.scattering_vectors(detector, shot)[0]
    np.testing.assert_allclose(found[off_beam], 1.25 * turn.apply(q_voxels)[off_beam], atol=1e-5)


def test_a_particle_twice_as_wide_scatters_sixteen_times_the_photons_and_no_more_background():
    detector, image = square_detector(41, 1e5, 0), np.full(41 * 41, 0.01)
    shots = PatternTable(3, fluence=[1, 1, 0], size=[1, 2, 2], background_scale=[0, 0, 3])
    totals = forward.expected_photons(lambda q: np.exp(-(q**2).sum(1) / 32), detector, shots, image).sum(1)
    np.testing.assert_allclose(totals, [32 * np.pi, 16 * 32 * np.pi, 3 * image.sum()], rtol=1e-4)


def test_the_likelihood_is_poissons_in_the_measured_pixels(rng):
    expected, measured = rng.exponential(3, (4, 30)), rng.random((4, 30)) < 0.7
    expected[:, 0] = 0
    counts = rng.poisson(expected)
    exact = (poisson.logpmf(counts, expected) * measured).sum(1)
    np.testing.assert_allclose(forward.log_likelihood(counts, expected, measured), exact)


def test_a_prior_is_told_from_the_noise_of_its_estimates(rng):
    noise = rng.uniform(0.02, 0.2, 6000)
    values = [mean + rng.normal(0, np.hypot(0.05, noise)) for mean in (0.1, -0.2)]
    chunks = [[priors.sums(each[part], noise[part] ** -2) for each in values] for part in (np.s_[:99], np.s_[99:])]
    found = priors.fitted(np.sum(chunks, axis=0))
    assert found.width == pytest.approx(0.05, rel=0.08)
    np.testing.assert_allclose(found.means, [0.1, -0.2], atol=0.005)

    def likelihood(means, width):
        return norm.logpdf(values, np.array(means)[:, None], np.hypot(width, noise)).sum()

    others = [likelihood(found.means, width) for width in priors.WIDTHS]
    others += [likelihood(found.means + step, found.width) for step in 1e-3 * np.vstack([np.eye(2), -np.eye(2)])]
    assert likelihood(found.means, found.width) == pytest.approx(max(others), abs=0.01)


@pytest.mark.parametrize("count", [0, 3000])
def test_noise_alone_gives_next_to_no_width(rng, count):
    found = priors.fitted(priors.sums(rng.normal(0, 0.1, count), np.full(count, 100.0))[None])
    assert found.width < 0.03 and abs(found.means[0]) < 0.01


def test_reading_between_spheres_is_exact_for_a_cubic_and_stays_tame_beyond_them(rng):
    radii, weights = np.linspace(1, 9, 9), rng.normal(size=(4, 2, 3)) * (1 + 2j)

    def cubic(at):
        return np.tensordot(np.vander(at / 5, 4), weights, 1)

    intensity, inside = Intensity(radii, cubic(radii)), rng.uniform(radii[0], radii[-1], 20)
    np.testing.assert_allclose(intensity.at(inside), cubic(inside), atol=1e-4)
    np.testing.assert_array_equal(*intensity.at(np.array([20.0, 2000])))
