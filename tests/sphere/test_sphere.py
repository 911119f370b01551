from math import comb

import healpy
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import factorial, sph_harm_y

from semc_dask.sphere import harmonics, rotations, so3, wigner
from semc_dask.sphere.correlation import best_rotation
from semc_dask.sphere.directions import hemisphere
from tests.plain import evaluate

SPECIAL_EULER = [(0, 0, 0), (0.3, 0, 0.9), (1, np.pi, -2), (0, np.pi / 2, 0), (2.1, 0.7, -1.3)]


def textbook_d(degree, m, n, beta):
    s = np.arange(max(0, n - m), min(degree + n, degree - m) + 1)
    top = np.sqrt(np.prod(factorial([degree + m, degree - m, degree + n, degree - n])))
    bottom = factorial(degree + n - s) * factorial(s) * factorial(m - n + s) * factorial(degree - m - s)
    powers = np.cos(beta / 2) ** (2 * degree + n - m - 2 * s) * np.sin(beta / 2) ** (m - n + 2 * s)
    return np.sum((-1.0) ** (m - n + s) * top / bottom * powers)


def test_legendre_matches_scipy():
    polar = np.array([0, 0.2, 1.5, np.pi / 2, 3])
    expected = sph_harm_y(harmonics.degrees(65)[:, None], np.arange(65), polar[:, None, None], 0).real
    np.testing.assert_allclose(harmonics.legendre(65, polar), expected, atol=1e-12)


def test_synthesis_matches_healpy(rng):
    coefficients = harmonics.random_coefficients(1, 9, rng)
    packed = np.zeros(healpy.Alm.getsize(8), complex)
    for row, degree in enumerate(harmonics.degrees(9)):
        packed[healpy.Alm.getidx(8, degree, np.arange(degree + 1))] = coefficients[0, row, : degree + 1]
    polar, azimuth = healpy.pix2ang(4, np.arange(40, 56))
    values = harmonics.Mesh(9, polar[:1], azimuth).synthesise(coefficients)
    np.testing.assert_allclose(values[0, 0], healpy.alm2map(packed, 4)[40:56], atol=1e-5)


@pytest.mark.parametrize("bandlimit", [1, 3, 15, 41])
def test_analysis_undoes_synthesis(bandlimit, rng):
    coefficients, grid = harmonics.random_coefficients(3, bandlimit, rng), harmonics.quadrature(bandlimit)
    np.testing.assert_allclose(grid.analyse(grid.synthesise(coefficients)), coefficients, atol=1e-5)


def test_energies_obey_parseval(rng):
    coefficients, grid = harmonics.random_coefficients(2, 11, rng), harmonics.quadrature(11)
    mean_squares = harmonics.means(grid.analyse(grid.synthesise(coefficients) ** 2))
    np.testing.assert_allclose(harmonics.angular_power(coefficients).sum(1), 4 * np.pi * mean_squares, rtol=1e-5)


@pytest.mark.parametrize("euler", SPECIAL_EULER)
def test_wigner_matches_the_textbook_sum(euler):
    orders = np.arange(-6, 7)
    small = np.array([[textbook_d(6, m, n, euler[1]) for n in orders] for m in orders])
    big = np.exp(-1j * orders * euler[0])[:, None] * small * np.exp(-1j * orders * euler[2])
    np.testing.assert_allclose(wigner.big_d(6, np.array(euler)), big, atol=1e-12)
    np.testing.assert_allclose(wigner.small_d(7, np.array(euler[1:2]))[0, 3], small[:, 6:], atol=1e-6)


def test_wigner_matrices_compose():
    first, second = Rotation.random(2, random_state=1).as_matrix()
    a, b, both = (wigner.big_d(100, rotations.to_euler(m)) for m in (first, second, first @ second))
    np.testing.assert_allclose(a @ b, both, atol=1e-11)


@pytest.mark.parametrize("degree", [0, 2, 30, 254])
def test_the_right_angle_matches_a_sum_in_whole_numbers(degree, rng):
    found = wigner.right_angle(degree)
    for m, n in rng.integers(2 * degree + 1, size=(40, 2)).tolist():
        terms = (
            (-1) ** (m - n + s) * comb(n, s) * comb(2 * degree - n, m - n + s) for s in range(max(n - m, 0), n + 1)
        )
        expected = sum(terms) / 2**degree * (comb(2 * degree, n) / comb(2 * degree, m)) ** 0.5
        assert found[m, n] == pytest.approx(expected, abs=1e-13)


@pytest.mark.slow
@pytest.mark.depends_on_cpu
def test_the_right_angle_is_that_of_spherical():
    theirs = pytest.importorskip("spherical").Wigner(12)
    first = theirs.dindex(12, -12, -12)
    np.testing.assert_allclose(wigner.right_angle(12).ravel(), theirs.d(1j)[first:], atol=1e-13)


@pytest.mark.parametrize("nside", [1, 2, 3, 4, 7, 16])
def test_the_beam_directions_are_those_of_healpy(nside):
    np.testing.assert_allclose(hemisphere(nside)[::-1], healpy.pix2ang(nside, np.arange(6 * nside**2)), atol=1e-13)


@pytest.mark.parametrize("euler", SPECIAL_EULER)
def test_rotations_match_scipy(euler):
    expected, matrix = Rotation.from_euler("ZYZ", euler), rotations.from_euler(np.array(euler, float))
    np.testing.assert_allclose(matrix, expected.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(rotations.from_vector(expected.as_rotvec()), matrix, atol=1e-12)
    np.testing.assert_allclose(rotations.from_euler(rotations.to_euler(matrix)), matrix, atol=1e-12)


def test_a_turned_function_takes_its_values_along(rng):
    coefficients, points = harmonics.random_coefficients(1, 9, rng)[0], rng.normal(size=(20, 3))
    matrix = Rotation.random(random_state=2).as_matrix()
    turned = rotations.rotated(coefficients, matrix)
    np.testing.assert_allclose(evaluate(turned, points @ matrix.T), evaluate(coefficients, points), atol=1e-5)


def test_overlap_matches_turning_and_multiplying(rng):
    f, g = harmonics.random_coefficients(2, 9, rng), harmonics.random_coefficients(2, 9, rng)
    euler = np.array([2.1, 0.7, -1.3])
    found = so3.overlap_harmonics(f, g, euler[:1], euler[1:2], 9)[0, 0] @ np.exp(1j * np.arange(9) * euler[2])
    turned = rotations.rotated(g, rotations.from_euler(euler))
    assert found.real == pytest.approx(np.vdot(*map(harmonics.both_signs, (f, turned))).real, abs=1e-4)


@pytest.mark.parametrize("euler", SPECIAL_EULER)
@pytest.mark.parametrize("bandlimit", [5, 31])
def test_correlation_finds_a_rotation_off_the_grid(euler, bandlimit, rng):
    moving, matrix = harmonics.random_coefficients(1, bandlimit, rng), rotations.from_euler(np.array(euler, float))
    found, correlation = best_rotation(moving, 3 * rotations.rotated(moving, matrix))
    np.testing.assert_allclose(found, matrix, atol=3e-4)
    assert correlation == pytest.approx(1, abs=1e-5)


def test_featureless_shells_do_not_correlate(rng):
    assert best_rotation(harmonics.flat(1, 5), harmonics.random_coefficients(1, 5, rng))[1] == 0


@pytest.mark.parametrize("nside", [2, 3, 5])
def test_directions_and_their_antipodes_are_the_healpix_grid(nside):
    azimuth, polar = hemisphere(nside)
    vectors = healpy.ang2vec(polar, azimuth)
    assert sorted(healpy.vec2pix(nside, *np.vstack([vectors, -vectors]).T)) == list(range(12 * nside**2))
