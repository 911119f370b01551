"""The half-bit threshold, and 1/e for the plain PRTF."""

import numpy as np
import pytest

from semc_dask.phasing import thresholds
from semc_dask.phasing.consensus import consensus
from semc_dask.phasing.options import Options
from semc_dask.phasing.problem import Amplitudes, Problem, choose_grid
from semc_dask.phasing.projections import Patch
from semc_dask.phasing.sampling import Cube
from semc_dask.phasing.search import Solution
from tests.phasing.known import cube


def test_the_half_bit_threshold_falls_from_one_to_its_limit_and_symmetry_raises_it():
    radii = np.array([0.1, 10 / (1.5 * np.sqrt(2 * np.pi)), 1e6])
    # At half a bit, the signal-to-noise ratio of both halves together is sqrt(2) - 1.
    ratio = (np.sqrt(2) - 1) / 2
    of_a_hundred = (ratio + (2 * np.sqrt(ratio) + 1) / 10) / (ratio + 1 + 2 * np.sqrt(ratio) / 10)
    np.testing.assert_allclose(thresholds.half_bit(radii, None), [1, of_a_hundred, ratio / (ratio + 1)], atol=1e-4)
    np.testing.assert_allclose(thresholds.half_bit(2 * radii, "D2"), thresholds.half_bit(radii, None))


def test_each_figure_is_where_its_curve_crosses_and_few_starts_give_none():
    radii = np.arange(1.0, 61)
    entry = {"radius_voxels": radii, "fringe_voxels": 6, "symmetry": "I", "starts": 50}
    entry |= {"fsc": list(1 - (radii / 60) ** 4), "plain_prtf": list(1 - radii / 60)}
    found = thresholds.apply_usual_thresholds(entry, 0.01)
    assert found["one_over_e"]["resolution_angstrom"] == pytest.approx(100 / (60 * (1 - 1 / np.e)))
    radius = found["half_bit"]["resolution_voxels"]
    assert 1 - (radius / 60) ** 4 == pytest.approx(thresholds.half_bit(np.array(radius / 6), "I"), abs=0.01)
    assert not found["half_bit"]["holds_to_the_last_shell"]
    assert thresholds.apply_usual_thresholds(entry | {"starts": 49, "fsc": []}, 0.01) == dict.fromkeys(found)


def test_random_phases_leave_the_plain_prtf_on_its_floor_and_ours_near_nothing(rng):
    problem = Problem(whole=Cube(cube(half_size=40), 40))
    amplitudes = Amplitudes.of(problem.whole, choose_grid(problem, Options()))
    size, shells = amplitudes.grid.size, slice(12, 16)
    noise = rng.normal(size=(9, size, size, size)).astype(np.float32)
    found = consensus(amplitudes, [Solution(Patch(each, np.zeros(3, int)), 1.0) for each in noise])
    np.testing.assert_allclose(found.plain_prtf[shells], np.sqrt(np.pi / 4 / 9), rtol=0.1)
    assert found.prtf[shells].max() < 0.15


def test_a_run_has_both_curves_and_labels_its_half_maps_as_filtered(result):
    entry = result.summary()["density"]
    assert entry["half_bit"]["resolution_angstrom"] <= entry["resolution_angstrom"] and entry["one_over_e"] is None
    np.testing.assert_allclose(entry["plain_prtf"], entry["prtf"], atol=0.02)
    for name in ("density_half_a.mrc", "intensity_half_b.mrc"):
        assert b"filtered" in result.path.with_name(name).read_bytes()[224:304]
