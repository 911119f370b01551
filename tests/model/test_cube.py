import numpy as np

from semc_dask.model.cube import assemble
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics
from tests import plain


def test_the_cube_holds_the_harmonic_sum_on_dragonflys_axes(rng):
    angular, radii = harmonics.random_coefficients(1, 9, rng)[0], np.linspace(2.5, 9.2, 30)
    angular[0, 0] = 6
    cube = assemble(Intensity(radii, np.exp(-radii / 5)[:, None, None] * angular), 23)

    points = np.moveaxis(np.indices(cube.shape) - 11, 0, -1)
    distance = np.linalg.norm(points, axis=-1)
    exact = np.maximum(np.exp(-distance / 5) * plain.evaluate(angular, points), 0) * (distance > 2.5) * (distance < 9.2)
    np.testing.assert_allclose(cube, exact, atol=0.01 * exact.max())
    np.testing.assert_array_equal(cube, cube[::-1, ::-1, ::-1])


def test_interpolation_in_radius_is_exact_for_a_cubic():
    radii, between = np.linspace(1, 5, 9), np.array([1, 1.1, 2.75, 4.99, 5])
    cubic = np.polynomial.Polynomial([1, -2, 0.5, 0.3])
    found = Intensity(radii, cubic(radii)[:, None, None] * harmonics.flat(1, 3)).at(between)
    np.testing.assert_allclose(harmonics.means(found), cubic(between), atol=1e-4)
