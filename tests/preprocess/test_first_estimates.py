"""Estimates that need no orientation."""

import numpy as np
import pytest

from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.preprocess import first_estimates
from semc_dask.simulate.patterns import square_detector

RADII = np.arange(3, 30, 0.5)


def profile(radii):
    return (1.2 + np.cos(2 * np.pi * radii / 7)) / (1 + radii / 4) ** 3


def ring_counts(rng, photons, spread=0.08):
    """Sizes, and what `first_estimates.sizes` takes. The background is a fifth of the signal."""
    sizes, exposure = np.exp(rng.normal(0, spread, 300)), np.tile(RADII, (300, 1))
    signal = exposure * profile(np.outer(sizes, RADII)) * rng.lognormal(0, 0.4, (300, 1))
    signal *= photons / signal.sum(1).mean()
    background = exposure * photons / 5 / RADII.sum()
    return sizes, (rng.poisson(signal + background), background, exposure, RADII)


def test_sizes_follow_from_the_fringes_whatever_the_fluence(rng):
    sizes, rings = ring_counts(rng, 3000)
    assert np.median(abs(first_estimates.sizes(*rings, profile(RADII), 0.08) / sizes - 1)) < 0.01


def test_patterns_with_next_to_no_photons_keep_the_mean_size(rng):
    found = first_estimates.sizes(*ring_counts(rng, 0.05)[1], profile(RADII), 0.08)
    assert np.median(abs(found - 1)) < 0.005


def test_sizes_are_found_without_knowing_the_profile(rng):
    sizes, rings = ring_counts(rng, 3000)
    found, shape = first_estimates.sizes_and_profile(*rings, 0.08)
    assert np.median(abs(found * np.median(sizes) / sizes - 1)) < 0.015
    assert np.corrcoef(np.log(shape), np.log(profile(RADII * np.median(sizes))))[0, 1] > 0.97


@pytest.mark.parametrize("height", [0, 3])
def test_a_streak_stands_out_of_a_round_image_and_noise_does_not(rng, height):
    detector = square_detector(41, 100, 2)
    rings, used = Rings(detector, ring_numbers(detector, 1.0, 1), detector.correction), detector.mask < 2
    streak = height * (abs(detector.q_voxels[:, 0]) < 1.2) * detector.correction
    image = streak + 5 * detector.correction + rng.normal(size=len(detector))
    uneven, nats = first_estimates.uneven_part(image, 1.0 * used, rings)
    true = streak - detector.correction * (rings.sums(streak) / rings.sums(detector.correction))[rings.ring_of]
    np.testing.assert_allclose(rings.sums(uneven), 0, atol=1e-9)
    assert np.std((uneven - true)[used]) < 0.1 + 0.2 * height  # The noise is 1.
    assert nats > 100 if height else nats < 5
