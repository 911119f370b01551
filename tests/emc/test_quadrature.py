"""The few points that stand for all pixels in a pattern's expected signal."""

import numpy as np
import pytest

from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.emc.loop.quadrature import choose_points
from semc_dask.model.geometry import Geometry
from semc_dask.simulate.patterns import square_detector

DETECTOR, FRINGE = square_detector(101, 300, 5), 7.0
GOOD = DETECTOR.correction * (DETECTOR.mask == 0)


def falling(x, y, steepness):
    return np.exp(-steepness * np.hypot(x, y) / FRINGE)


def choose(steepness, photons):
    """The points, and the factor that gives the profile so many photons."""
    profile = falling(*DETECTOR.position_voxels.T, steepness)
    factor = photons / (profile @ GOOD)
    shells = Rings(DETECTOR, ring_numbers(DETECTOR, FRINGE / 2, 0), factor * profile * DETECTOR.correction)
    return choose_points(Geometry(shells, FRINGE), 0), factor


@pytest.mark.parametrize("steepness", [0.5, 3])
def test_the_points_sum_a_steep_intensity_as_the_pixels_do(steepness):
    x, y, _, corrections = choose(steepness, 1000)[0].T

    def intensity(x, y):
        return falling(x, y, steepness) * (1.2 + np.cos(2 * np.pi * (0.6 * x + 0.5 * y) / FRINGE))

    assert len(x) < len(DETECTOR) / 4
    assert intensity(x, y) @ corrections == pytest.approx(intensity(*DETECTOR.position_voxels.T) @ GOOD, rel=0.004)


def test_fainter_patterns_get_fewer_points_whose_error_stays_far_below_their_noise(rng):
    counts = []
    for photons in 20, 2000:
        points, factor = choose(1.0, photons)
        atoms = rng.uniform(-0.35, 0.35, (40, 2, 30)) / FRINGE

        def speckles(places, atoms=atoms, factor=factor):
            waves = np.exp(2j * np.pi * places @ atoms) @ np.resize([1, -1], 30)
            return factor * falling(*places.T, 1.0) * abs(waves) ** 2 / 30

        errors = speckles(points[:, :2]) @ points[:, 3] - speckles(DETECTOR.position_voxels) @ GOOD
        assert np.sqrt(np.mean(errors**2)) < 0.03 * photons**0.5
        counts.append(len(points))
    assert 2 * counts[0] < counts[1]
