"""Patterns that are too faint to be placed."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step.grid_search import Pool
from semc_dask.emc.loop import first_model, start
from semc_dask.emc.schedule import faint
from semc_dask.emc.sums import GridSums
from semc_dask.model import fluence
from semc_dask.model.contrast import features
from semc_dask.model.shell_model import ShellModel
from semc_dask.preprocess import survey
from semc_dask.simulate.patterns import ring_detector
from semc_dask.sphere import harmonics
from semc_dask.sphere.correlation import best_rotation
from semc_dask.sphere.rotations import rotated
from tests import plain
from tests.known import exact_coefficients, surveyed

TURN = Rotation.random(random_state=2).as_matrix()


def body(x, y, z, sign):
    """An ellipsoid, and features of degree 4 alone, which leave its axes where they are."""
    broken = x * y * (7 * z * z - 1) + y * z * (7 * x * x - 1) - x * z * (7 * y * y - 1)
    return 1 + 0.7 * (x * x - y * y) + 0.3 * sign * broken


def branch(sign, bandlimit=7):
    mesh = harmonics.quadrature(bandlimit)
    return rotated(mesh.analyse(np.array([body(*mesh.directions(), sign)] * 2)), TURN)


def test_the_other_branch_changes_the_sign_of_all_that_an_ellipsoids_half_turns_change():
    np.testing.assert_allclose(faint.other_branch(branch(1), np.ones(2)), branch(-1), atol=1e-4)


def test_the_other_branch_of_the_other_branch_is_the_first(rng):
    shells, weights = harmonics.random_coefficients(1, 9, rng) * np.float32([1, 2, 3])[:, None, None], np.ones(3)
    np.testing.assert_allclose(faint.other_branch(faint.other_branch(shells, weights), weights), shells, atol=1e-3)


@pytest.mark.parametrize("start", [1, -1])
def test_from_either_branch_the_true_one_is_found(start, rng):
    detector = ring_detector(6, 20)
    numbers = survey.choose_shells(detector, 5)
    rings = Rings(detector, np.where(numbers >= 4, numbers - 4, -1).astype(np.int32), np.ones(len(detector)))
    points, used = plain.ring_points(rings)
    turned = np.einsum("rij,pj->irp", Rotation.random(6000, random_state=1).as_matrix(), points)
    frames = np.zeros((6000, len(detector)), int)
    frames[:, used] = rng.poisson(np.maximum(body(*turned, 1), 0))

    model = ShellModel(branch(start), np.array([7, 7]), fluence.FIXED, np.inf)
    e_step = partial(Pool(rings, Photons.from_dense(frames), 7, fluence.FIXED).on_batch, rng)
    found = faint.from_coarse(model, rings.weights, 1500, 6000, e_step, rng).coefficients
    assert best_rotation(found, branch(1))[1] > 0.95 > best_rotation(found, branch(-1))[1]


def test_steps_that_overshoot_are_taken_back(rng):
    """Here each step is three times too long, which momentum would turn into ever wider swings."""
    truth, exposure = branch(1), 1e6 * harmonics.flat(2, 7)

    def e_step(model, count):
        error = truth - model.coefficients
        nats = 2 - harmonics.angular_power(error).sum()
        return GridSums(count, count, 0, count * nats, count, 3e6 * error, exposure, np.zeros(2))

    start = ShellModel(truth + 0.01 * harmonics.random_coefficients(2, 7, rng), np.array([7, 7]), 5.0, np.inf)
    found = faint.from_coarse(start, np.ones(2), 1000, 4000, e_step, rng)
    assert harmonics.angular_power(found.coefficients - truth).sum() < 2


def test_a_start_from_noise_finds_features_under_ten_times_as_much_background(simulation, rng):
    detector = simulation.experiment.detector
    experiment = replace(simulation.experiment, mean_photons=60, background=0.5 * (detector.mask < 2))
    signal = surveyed(experiment, replace(experiment, background=None).record(500, rng)[0])
    geometry = replace(signal, shells=replace(signal.shells, background=experiment.background))
    model = first_model.featureless(geometry, (first_model.given_beam(geometry, 0, 0),), 6.0, frozenset())
    found, _ = start.climb(model, geometry, model.particles[0], experiment.record(1500, rng)[0], 11, None, rng)
    radii = np.arange(4.0, 12)
    own, true = features(found.intensity.at(radii), 11), features(exact_coefficients(experiment, radii, 11), 11)
    assert best_rotation(own, true)[1] > 0.7
