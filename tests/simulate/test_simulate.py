import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.simulate.patterns import square_detector
from tests.plain import dense


def test_the_detector_follows_dragonflys_formulas():
    detector, (x, y, distance) = square_detector(5, 10, 0.5), (-2, 1, 10)
    length, pixel = np.sqrt(x * x + y * y + distance**2), 0 * 5 + 3
    np.testing.assert_allclose(detector.q_voxels[pixel], 10 * (np.array([x, y, distance]) / length - [0, 0, 1]))
    ratio = detector.correction[pixel] / detector.correction[12]
    assert ratio == pytest.approx((distance / length) ** 3 * (1 - x * x / length**2))
    assert detector.mask[[12, 2, 0]].tolist() == [2, 0, 1]


def test_patterns_match_a_direct_sum_over_beads(simulation):
    experiment, quaternion = simulation.experiment, simulation.quaternions[0]
    detector, particle = experiment.detector, experiment.particle
    q = (
        2
        * np.pi
        / experiment.fringe_voxels
        * Rotation.from_quat(quaternion, scalar_first=True).apply(detector.q_voxels)
    )
    exact = abs(np.exp(1j * q @ particle.positions.T).mean(1)) ** 2 * np.exp(-(q**2).sum(1) * particle.bead_radius**2)
    exact *= experiment.truth().max() * detector.correction * (detector.mask < 2)
    assert abs(experiment.expected(quaternion[None])[0] - exact).sum() < 0.02 * exact.sum()


def test_counts_are_poisson_about_the_asked_mean(simulation):
    counts = dense(simulation.photons, len(simulation.experiment.detector))
    expected = simulation.experiment.expected(simulation.quaternions) * simulation.fluence[:, None]
    assert counts.sum(1).mean() == pytest.approx(600, rel=0.05)
    assert ((counts - expected) ** 2).sum() == pytest.approx(expected.sum(), rel=0.03)
