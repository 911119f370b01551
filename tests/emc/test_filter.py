"""The radial basis and Wiener's filter in it."""

import numpy as np
import pytest
from scipy.special import spherical_jn

from semc_dask.emc.m_step import radial_basis, wiener
from semc_dask.sphere import harmonics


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
