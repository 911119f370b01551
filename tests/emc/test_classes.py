"""The pieces that tell the patterns of a mixture apart."""

import numpy as np
import pytest
from scipy import sparse

from semc_dask.constants.loop import TWO_STATES_NATS
from semc_dask.data.detector import GOOD
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.emc.classes import double_hits, invariants, residual_axes
from semc_dask.simulate import shots as kinds
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.simulate.shots import Variation

DETECTOR = square_detector(35, 60, 2.5)
SHELLS = Rings(DETECTOR, ring_numbers(DETECTOR, 1.0, GOOD), DETECTOR.correction)


@pytest.mark.parametrize("spread", ["two states", "a rare state", "gaussian", "heavy tails", "none"])
def test_only_two_places_along_the_axis_count_as_two_states(spread, rng):
    places = {
        "two states": 2.0 * (rng.random(900) < 0.5),
        "a rare state": 2.0 * (rng.random(900) < 0.1),
        "gaussian": rng.normal(size=900),
        "heavy tails": rng.standard_t(4, 900) / 2,
        "none": np.zeros(900),
    }[spread]
    responses = (rng.random((900, 1500)) < 0.1) * rng.uniform(0.7, 1.4, (900, 1))
    residuals = responses * np.outer(places, rng.normal(0, 0.3, 1500)) + (responses > 0) * rng.normal(size=(900, 1500))
    axis = residual_axes.leading_axis(sparse.csr_array(residuals), sparse.csr_array(responses))
    nats, is_second = residual_axes.two_groups(axis.scores, axis.sensitivities)
    assert (nats / 900 > TWO_STATES_NATS) == ("state" in spread)
    if "state" in spread:
        assert abs(np.mean(is_second == (places > 0)) - 0.5) > 0.47


def test_two_particles_part_without_orientations_and_blanks_are_in_neither(rng):
    parts = [
        Experiment(built_in(shape), DETECTOR, fringe, photons, fluence_spread=0.3).record(count, rng)[0]
        for shape, fringe, photons, count in (("lump", 7, 1500, 700), ("cube", 6, 1500, 200), ("lump", 7, 20, 100))
    ]
    groups = invariants.kinds(SHELLS, Photons.joined(parts), rng)
    # The views of one particle may fall into several groups, which the search joins again.
    counts = np.array([np.histogram(rows, [0, 700, 900, 1000])[0] for rows in groups])
    assert (counts.max(1) > 0.97 * counts.sum(1)).all()
    assert (counts.sum(0) > [600, 170, -1]).all() and not counts[:, 2].any()


def test_double_hits_are_told_from_a_brighter_particle_of_another_size(rng):
    def profile(photons):
        return double_hits.sum_profile(SHELLS, photons, np.zeros((1, len(DETECTOR))), np.ones(len(photons)))

    experiment = Experiment(built_in("lump"), DETECTOR, 7, 1000, 0.3, variation=Variation(double_share=0.3))
    photons = experiment.patterns(shots := experiment.shots(400, rng), rng)
    single, double = (
        profile(photons.take(np.flatnonzero(shots.junk == each))) for each in (kinds.SINGLE, kinds.DOUBLE)
    )
    larger = profile(Experiment(built_in("lump"), DETECTOR, 5, 2000).record(100, rng)[0])
    assert [double_hits.are_double_hits(each, single) for each in (double, single, larger)] == [True, False, False]
