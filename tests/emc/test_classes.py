"""The pieces that tell the patterns of a mixture apart."""

import numpy as np
import pytest
from scipy import sparse

from semc_dask.constants.classes import PREFERRED_NATS, TWO_PEAKS_NATS
from semc_dask.data.detector import GOOD
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.emc.classes import assignment, invariants, residual_axes, two_models
from semc_dask.model import forward
from semc_dask.model.effects import Effects
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from tests.known import surveyed

DETECTOR = square_detector(35, 60, 2.5)
SHELLS = Rings(DETECTOR, ring_numbers(DETECTOR, 1.0, GOOD), DETECTOR.correction)


def test_the_cells_sums_match_a_plain_loop_on_a_linear_intensity(rng):
    slope = np.array([0.1, -0.2, 0.3])
    cube = (10 + np.moveaxis(np.indices((13,) * 3) - 6, 0, -1) @ slope).astype(np.float32)
    points, counts = rng.uniform(-5, 5, (3, 200, 3)), rng.poisson(2, (3, 200)).astype(np.int32)
    seen, columns, scales = rng.integers(0, 2, (3, 200)) * 1.0, rng.random((3, 200)), np.float32([1, 2, 3])
    cells, starts, sums = residual_axes._sum_by_cell(cube, points, 0.4, 7, counts, seen, columns, scales)
    for pattern in range(3):
        cell_of = abs(np.rint(points[pattern] * 0.4) @ [49, 7, 1]).astype(int)
        model = 10 + points[pattern] @ slope
        terms = counts[pattern], columns[0] * model, columns[1], columns[2] * scales[pattern]
        own = slice(starts[pattern], starts[pattern + 1])
        assert sorted(cells[own]) == np.unique(cell_of[seen[pattern] > 0]).tolist()
        plain = np.array([np.bincount(cell_of, term * seen[pattern]) for term in terms])
        np.testing.assert_allclose(sums[own, :4], plain.T[cells[own]], rtol=1e-4)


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
    nats, is_second = residual_axes.two_groups(*axis)
    assert (nats > TWO_PEAKS_NATS) == ("state" in spread)
    if "state" in spread:
        assert abs(np.mean(is_second == (places > 0)) - 0.5) > 0.47


def test_a_featureless_particles_likelihood_is_the_forward_models(rng):
    shells = Rings(DETECTOR, SHELLS.ring_of, 9 / (1 + DETECTOR.radius_voxels), rng.random(len(DETECTOR)) / 5)
    scales, good = np.array([0.5, 1, 2]), shells.ring_of >= 0
    background = np.outer(scales, shells.background)
    counts = rng.poisson(shells.weight + background)
    expected = np.outer((counts - background) @ good / (shells.weight @ good), shells.weight) + background
    factorials = forward.log_likelihood(counts, np.ones(counts.shape), good) + good.sum()
    found = assignment.featureless(shells, Photons.from_dense(counts), scales)
    np.testing.assert_allclose(found + factorials, forward.log_likelihood(counts, expected, good), rtol=1e-6)


def test_a_copy_of_a_class_is_worth_nothing_and_shares_are_recovered(rng):
    is_rare = rng.random(2000) < 0.2
    values = rng.normal(size=2000) + 5 * is_rare
    common, rare = (PatternTable(2000, log_likelihood=-((values - mean) ** 2) / 2) for mean in (0, 5))
    shares, losses = assignment.worth([common, rare, common])
    assert shares[1] == pytest.approx(is_rare.mean(), abs=0.01)
    assert losses[1] > 5
    assert abs(losses[[0, 2]]).max() < 0.2


def test_two_particles_part_without_orientations_and_blanks_are_in_neither(rng):
    parts = [
        Experiment(built_in(shape), DETECTOR, fringe, photons, fluence_spread=0.3).record(count, rng)[0]
        for shape, fringe, photons, count in (("lump", 7, 1500, 700), ("cube", 6, 1500, 200), ("lump", 7, 20, 100))
    ]
    first, second = invariants.kinds(SHELLS, Photons.joined(parts), None, rng)
    assert len(first) > 600 and np.mean(first < 700) > 0.97
    assert len(second) > 170 and np.mean((second >= 700) & (second < 900)) > 0.97


@pytest.mark.parametrize("other", ["helix", "lump"])
def test_two_models_part_two_kinds_and_not_the_views_of_one(other, rng):
    experiments = [Experiment(built_in(name), DETECTOR, 5, 600, fluence_spread=0.3) for name in ("lump", other)]
    photons = Photons.joined([each.record(count, rng)[0] for each, count in zip(experiments, (900, 500), strict=True)])
    geometry = surveyed(experiments[0], photons)
    nats = two_models.preferences(geometry, Effects(), photons, PatternTable(len(photons)), 8.0, rng)
    is_parted = min(np.median(abs(nats[side])) for side in (nats > 0, nats <= 0)) > PREFERRED_NATS
    is_sorted = abs(np.mean((nats > 0) == (np.arange(1400) < 900)) - 0.5) > 0.4
    assert is_parted == is_sorted == (other != "lump")
