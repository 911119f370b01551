"""Hits, misses and noisy memory cells, in frames whose truth is known."""

import numpy as np
import pytest

from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import Photons
from semc_dask.preprocess import memory_cells
from semc_dask.preprocess.hit_finding import find_hits
from semc_dask.simulate.patterns import square_detector

DETECTOR = square_detector(31, 100, 2.5)
USED, RADII = DETECTOR.mask < 2, DETECTOR.radius_voxels
HAZE = USED * (1 + 20 / (1 + (RADII / 3) ** 3) * (1 + DETECTOR.q_voxels[:, 0].clip(0, 1)))
SIGNAL = USED / (1 + (RADII / 5) ** 2) ** 2
HAZE, SIGNAL = HAZE / HAZE.sum(), SIGNAL / SIGNAL.sum()


def record(means, rng, **columns):
    photons = Photons.from_dense(rng.poisson(means))
    return Photons(*photons.arrays, PatternTable(len(means), **columns))


@pytest.mark.parametrize("background", [0, 2, 300])
@pytest.mark.parametrize("hit_rate", [0, 0.03, 0.45])
def test_every_clear_hit_is_found_and_no_miss(background, hit_rate, rng):
    pulses, is_hit = rng.gamma(30, 1 / 30, 3000), rng.random(3000) < hit_rate
    means = np.outer(pulses, background * HAZE) + np.outer(is_hit * rng.uniform(400, 2000, 3000), SIGNAL)
    found = find_hits(DETECTOR, record(means, rng))
    np.testing.assert_array_equal(found.is_hit, is_hit)
    assert found.background_photons.mean() == pytest.approx(background, rel=0.05, abs=0.05)


def test_the_pulse_energy_finds_fainter_hits_and_a_wrong_one_does_no_harm(rng):
    pulses, is_hit = rng.gamma(12, 1 / 12, 4000), np.arange(4000) % 20 == 0
    means = np.outer(pulses, 300 * HAZE) + np.outer(is_hit * 130, SIGNAL)
    unknown, known, wrong = (
        find_hits(DETECTOR, record(means, np.random.default_rng(0), pulse_energy_j=energies))
        for energies in (None, np.where(np.arange(4000) % 50 == 7, np.nan, pulses), pulses[::-1])
    )
    assert known.is_hit[is_hit].mean() > unknown.is_hit[is_hit].mean() + 0.1
    assert not (known.is_hit & ~is_hit).any()
    np.testing.assert_array_equal(wrong.is_hit, unknown.is_hit)
    assert np.corrcoef(known.background_photons, pulses)[0, 1] > 0.98


def test_dark_frames_and_spikes_of_the_background_are_no_hits_and_leave_its_level(rng):
    pulses = np.resize([0, 1, 1], 1500) * rng.normal(1, 0.03, 1500)
    pulses[[4, 400]] = 2
    found = find_hits(DETECTOR, record(np.outer(pulses, 300 * HAZE), rng))
    assert not found.is_hit.any()
    np.testing.assert_array_equal(found.is_miss, pulses > 0)
    assert found.background_photons.mean() == pytest.approx(300, rel=0.02)


def test_a_file_of_hits_has_no_misses(simulation):
    found = find_hits(simulation.experiment.detector, simulation.photons)
    assert found.is_hit.all() and not found.is_miss.any()


def test_a_stated_background_judges_frames_that_have_no_misses_among_them(rng):
    means = 200 * HAZE + np.outer(np.arange(200) > 4, 300 * SIGNAL)
    np.testing.assert_array_equal(find_hits(DETECTOR, record(means, rng), 200 * HAZE).is_hit, np.arange(200) > 4)


@pytest.mark.parametrize("n_trains", [10, 60])
def test_a_noisy_patch_is_bad_in_its_own_cell_alone_however_bright_the_hits(n_trains, rng):
    cells, patch = np.arange(40 * n_trains) % 40, np.flatnonzero(USED & (RADII > 10))[:60]
    means = 100 * HAZE + np.outer(rng.random(len(cells)) < 0.04, 1e5 * SIGNAL)
    means[np.ix_(cells == 7, patch)] += 3
    photons = record(means, rng, cell=cells)
    bad = memory_cells.find_bad_pixels(photons, len(DETECTOR))
    assert set(bad[:, 0]) == {7} and set(bad[:, 1]) <= set(patch) and len(bad) > 0.85 * len(patch)

    masked = memory_cells.mask_cells(memory_cells.mask_cells(photons, cells, bad[:9]), cells, bad)
    is_bad = np.isin(np.arange(len(DETECTOR)), bad[:, 1])
    np.testing.assert_array_equal(masked.totals(is_bad), photons.totals(is_bad) * (cells != 7))
    np.testing.assert_array_equal(masked.totals(~is_bad), photons.totals(~is_bad))
    np.testing.assert_array_equal(masked.missing_shares(len(DETECTOR)), n_trains * is_bad)


def test_a_cell_is_given_up_only_if_most_of_its_frames_pass_for_hits(rng):
    cells = np.arange(4000) % 40
    is_hit = rng.random(4000) < np.select([cells == 3, cells == 4], [0.9, 0.15], 0.04)
    assert memory_cells.find_bad_cells(cells, is_hit).tolist() == [3]
