"""Telling the round part of a background from the particle's own radial profile."""

import numpy as np
import pytest
from scipy.stats import poisson

from semc_dask.emc.m_step import background

MEANS = 8 / (1 + np.arange(10)) ** 1.5


def ring_products(rng, true, believed, count=600, fluence_spread=0.4, slope=0.0, slope_error=0.0):
    """Patterns with a round background `true` (ring,), fitted by a model that has taken all but `believed` for signal.

    Across each ring the signal changes by `slope`, to which the model adds an error.
    Return `Residuals.products`, `Residuals.amounts` and that model's mean on each ring.
    """
    fluence = rng.lognormal(-(fluence_spread**2) / 2, fluence_spread, (count, 1, 1))
    scale, across = rng.lognormal(-0.045, 0.3, (count, 1, 1)), np.linspace(-0.5, 0.5, 80)
    speckled, flat = MEANS[:, None] * rng.gamma(2, 0.5, (count, 10, 80)), np.ones((count, 10, 80))
    counts = rng.poisson(fluence * speckled * (1 + slope * across) + scale * true[:, None] * flat)
    means = MEANS + true - believed
    signal, image = speckled + (true - believed)[:, None], believed[:, None] * flat
    fall = 1 + (slope + slope_error) * across
    fitted = (counts - image).sum((1, 2)) / signal.sum((1, 2))
    terms = np.stack([signal * fall, means[:, None] * flat * fall, flat, image, counts], axis=2)
    variance = fitted[:, None, None] * means[:, None] + image
    products = np.einsum("krip,krjp->krij", terms / variance[:, :, None], terms[:, :, :4])
    return products, np.c_[fitted, np.ones(count)], means


def score_test(products, amounts, means):
    return background.score_test(products, amounts, means, means)


@pytest.mark.parametrize("known_share", [0, 0.5, 1])
def test_a_background_that_hides_in_the_volume_is_taken_out(rng, known_share):
    true = np.linspace(1.2, 0.5, 10)
    found = background.separated(*ring_products(rng, true, known_share * true), known_share * true, 0.0)
    assert np.mean(abs(found.background - true) / (MEANS + true)) < 0.04
    assert found.spread == pytest.approx(0.3, abs=0.06)


def test_only_a_real_background_arouses_suspicion(rng):
    none = np.zeros(10)
    assert score_test(*ring_products(rng, none + 0.5, none)) > 100
    clean = ring_products(rng, none, none)
    assert score_test(*clean) < 15
    assert np.mean(background.separated(*clean, none, 0.0).background / MEANS) < 0.04


def test_fluences_that_their_prior_has_shrunk_feign_no_background(rng):
    products, amounts, means = ring_products(rng, np.zeros(10), np.zeros(10))
    amounts[:, 0] = (amounts[:, 0] + 1) / 2
    assert score_test(products, amounts, means) < 15


def test_at_a_steady_fluence_a_model_that_falls_too_steeply_feigns_no_background(rng):
    none = np.zeros(10)
    clean = ring_products(rng, none, none, fluence_spread=0, slope=0.6, slope_error=0.2)
    assert score_test(*clean) < 15
    assert not background.separated(*clean, none, 0.0).background.any()


def test_scaled_residuals_give_poissons_likelihood():
    counts, expected = np.array([0, 1, 7, 30, 1050]), np.array([2, 2, 2, 10, 1000.0])
    scaled = background.poisson_scaled(counts - expected, expected)
    gains = poisson.logpmf(counts, counts) - poisson.logpmf(counts, expected)
    np.testing.assert_allclose(scaled**2 / expected / 2, gains, rtol=1e-9)
    np.testing.assert_array_equal(np.sign(scaled), np.sign(counts - expected))
