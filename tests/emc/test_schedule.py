"""What is chosen from the data: thin shells, annealing, and when to stop."""

import numpy as np
import pytest

from semc_dask.constants.schedule import ROUND
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings
from semc_dask.emc.e_step import grid_search
from semc_dask.emc.schedule.annealing import Stage, converge, widened
from semc_dask.model.shell_model import ShellModel
from semc_dask.preprocess import survey
from semc_dask.simulate.particles import SHAPES, built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.sphere import harmonics


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("fringe_voxels", [5, 9])
def test_the_survey_sizes_a_particle(shape, fringe_voxels, rng):
    detector = square_detector(61, 200, 3)
    photons, _, _ = Experiment(built_in(shape), detector, fringe_voxels, 3000, 0.5).record(500, rng)
    assert 1 / 1.55 < survey.fringe_period(detector, photons) / fringe_voxels < 1.55


def test_the_survey_sizes_a_perfect_sphere_from_its_profile(rng):
    detector = square_detector(101, 300, 4)
    x = np.pi * np.maximum(detector.radius_voxels, 0.1) / 4
    pattern = 1e4 * detector.correction * ((np.sin(x) - x * np.cos(x)) / x**3) ** 2
    photons = Photons.from_dense(rng.poisson(pattern, (300, len(detector))))
    assert survey.fringe_period(detector, photons) == pytest.approx(4, rel=0.1)


@pytest.fixture
def shells(simulation):
    detector = simulation.experiment.detector
    expected = survey.expected_pattern(detector, simulation.photons.powder(len(detector)) / len(simulation.photons))
    return Rings(detector, survey.choose_shells(detector, 7), expected)


@pytest.mark.parametrize("budget", [2.0, 5000.0])
def test_annealing_reaches_its_width_from_either_side_and_then_stops(simulation, shells, budget, rng):
    calls = []

    def on_batch(model, count):
        calls.append(count)
        return grid_search.e_step(model, shells, simulation.photons.take(rng.permutation(1200)[:count]))

    start = widened(ShellModel(harmonics.flat(len(shells), 1), np.full(len(shells), 7), 3.0, budget), 7, rng)
    _, sums = converge(start, Stage(7, 28, 600, 30), on_batch)
    assert sums.width == pytest.approx(28, rel=0.25)
    assert ROUND < len(calls) < 15 * ROUND
