"""The particle of the fixture `simulation`, as the E-steps would have it if they knew it exactly."""

import numpy as np
import pytest

from semc_dask.data.rings import Rings
from semc_dask.model.geometry import Geometry
from semc_dask.preprocess import survey
from semc_dask.sphere import harmonics

BANDLIMIT = 23


def exact_coefficients(experiment, radius_voxels, bandlimit):
    """From direct sums over the beads."""
    heights, weights = np.polynomial.legendre.leggauss(bandlimit + 3)
    azimuth = np.linspace(0, 2 * np.pi, 2 * bandlimit + 6, endpoint=False)
    across = np.sqrt(1 - heights**2)[:, None]
    points = np.stack(np.broadcast_arrays(across * np.cos(azimuth), across * np.sin(azimuth), heights[:, None]), -1)
    particle, scale = experiment.particle, experiment.truth().max()
    phases = np.float32(points @ particle.positions.T)
    maps = [
        (np.cos(q * phases).mean(-1) ** 2 + np.sin(q * phases).mean(-1) ** 2)
        * np.exp(-((q * particle.bead_radius) ** 2))
        for q in np.float32(2 * np.pi * radius_voxels / experiment.fringe_voxels)
    ]
    masses = scale * np.array(maps) * weights[:, None] * 2 * np.pi / len(azimuth)
    return harmonics.Mesh(bandlimit, np.arccos(heights), azimuth).project(masses)


def surveyed(experiment, photons):
    """The geometry that an import would find, but with the true fringe."""
    detector, fringe = experiment.detector, experiment.fringe_voxels
    expected = survey.expected_pattern(detector, photons.powder(len(detector)) / len(photons))
    return Geometry(Rings(detector, survey.choose_shells(detector, fringe), expected), fringe)


@pytest.fixture(scope="session")
def geometry(simulation):
    return surveyed(simulation.experiment, simulation.photons)


def bead_sum(experiment):
    """Its intensity as a function of points (point, 3), for model/forward.py."""
    particle, peak = experiment.particle, float(experiment.truth().max())

    def intensity(q_voxels):
        q = 2 * np.pi / experiment.fringe_voxels * q_voxels
        form = abs(np.exp(1j * q @ particle.positions.T).mean(1)) ** 2
        return peak * form * np.exp(-(q**2).sum(1) * particle.bead_radius**2)

    return intensity
