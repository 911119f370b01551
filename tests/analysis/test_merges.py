"""The plain CC1/2 and R-split, against merges that are made the slow way."""

from dataclasses import replace
from itertools import product
from unittest.mock import Mock

import numpy as np
import pytest

from semc_dask.analysis import merges
from semc_dask.data.pattern_table import PatternTable
from semc_dask.data.photons import WHOLE, Photons
from semc_dask.formats.volumes.result_file import inverted, read_datasets
from semc_dask.model import forward
from semc_dask.reconstruct.plain_scores import gather_scores
from semc_dask.store.reading import Store

RADII = np.arange(4.0, 17)


def slow_merge(detector, counts, shots, background=0.0, measured=True):
    """The cube, with NaN where no pixel came."""
    size, used = detector.cube_size, (detector.mask < 2) * measured * np.ones_like(counts, float)
    q = forward.scattering_vectors(detector, shots).reshape(-1, 3)
    photons = (counts - shots.background_scale[:, None] * background) * used
    exposure = (shots.fluence * shots.size**6)[:, None] * detector.correction * used
    places, sums = np.clip(q + size // 2, 0, size - 1.001), np.zeros((2, size**3))
    for step in product(range(2), repeat=3):
        corners = places.astype(int) + step
        shares, at = (1 - abs(places - corners)).prod(1), np.ravel_multi_index(corners.T, (size,) * 3)
        sums += [np.bincount(at, shares * values.ravel(), size**3) for values in (photons, exposure)]
    total, weight = (sums + sums[:, ::-1]).reshape(2, size, size, size)
    return total / np.where(weight > 0, weight, np.nan)


def slow_scores(first, second, radii=RADII):
    q = np.indices(first.shape) - len(first) // 2
    shells = np.where(np.isfinite(first + second) & (q[0] != 0), np.rint(np.linalg.norm(q, axis=0)), -1)
    pairs = [(first[shells == radius], second[shells == radius]) for radius in radii]
    return np.transpose([(np.corrcoef(a, b)[0, 1], abs(a - b).sum() / (2**0.5 * (a + b).sum() / 2)) for a, b in pairs])


def dense(photons, n_pixels):
    return np.array([photons.view(row, row + 1).powder(n_pixels) for row in range(len(photons))])


def test_every_effect_and_missing_pixels_are_allowed_for(simulation, stored, rng, monkeypatch):
    monkeypatch.setattr(merges, "_ADDED_NOISE", 1e-9)
    geometry, n = Store.open(stored).geometry, 150
    detector, background = geometry.detector, rng.random(len(geometry.detector)) / 20
    geometry, sums, cubes = replace(geometry, shells=replace(geometry.shells, background=background)), [], []
    for first in (0, n):
        shots = PatternTable(
            n,
            quaternion=simulation.quaternions[first : first + n],
            fluence=simulation.fluence[first : first + n],
            size=rng.uniform(0.95, 1.05, n),
            centre_voxels=rng.normal(0, 0.3, (n, 2)),
            background_scale=rng.uniform(0.5, 1.5, n),
        )
        measured = rng.random((n, len(detector))) > 0.2
        counts = dense(simulation.photons.view(first, first + n), len(detector)) * measured * (detector.mask < 2)
        photons = replace(Photons.from_dense(counts), rows=shots, missing=Photons.from_dense(WHOLE * ~measured))
        sums.append(merges.merge(geometry, [photons.view(0, 40)]) + merges.merge(geometry, [photons.view(40, n)]))
        cubes.append(slow_merge(detector, counts, shots, background, measured))
    np.testing.assert_allclose(merges.score(*sums, geometry, RADII), slow_scores(*cubes), atol=5e-3)


def test_noise_alone_scores_nothing_even_when_only_some_pixels_add_their_exposure(simulation, stored, rng):
    geometry, n = Store.open(stored).geometry, 600
    detector = geometry.detector
    expected = 0.003 * detector.correction * (detector.mask < 2)
    geometry, sums, cubes = replace(geometry, shells=replace(geometry.shells, weight=expected)), [], []
    for first in (0, n):
        shots = PatternTable(n, quaternion=simulation.quaternions[first : first + n], fluence=np.ones(n))
        counts = rng.poisson(expected, (n, len(detector)))
        sums.append(merges.merge(geometry, [replace(Photons.from_dense(counts), rows=shots)]))
        cubes.append(slow_merge(detector, counts, shots))
    found = merges.score(*sums, geometry, np.array([*RADII, 1000]))
    assert np.isnan(found[:, -1]).all() and abs(found[0, :-1].mean()) < 0.05
    np.testing.assert_allclose(found[:, :-1], slow_scores(*cubes), atol=0.06)


def test_a_sphere_that_the_merges_cannot_score_takes_its_neighbours_values(monkeypatch):
    monkeypatch.setattr(merges, "score", lambda *_: np.array([[np.nan, 0.8, np.nan, 0.4], [0.1, 0.2, 0.3, np.nan]]))
    found = gather_scores(Mock(scores=Mock(radius_voxels=np.arange(4.0))), [Mock(result=lambda: 0)] * 2)
    assert found == {"plain_cc_half": [0.8, 0.8, 0.6, 0.4], "r_split": [0.1, 0.2, 0.3, 0.3], "unfiltered_merges": True}


def test_a_run_gives_the_figures_of_bare_merges_at_its_own_orientations(simulation, result):
    data, summary, detector = read_datasets(result), result.summary(), simulation.experiment.detector
    cubes = []
    for half in range(2):
        rows = np.flatnonzero((data["patterns/half"] == half) & (data["patterns/flag"] == 0))
        quaternions, fluence = inverted(data["patterns/quaternions"][rows]), data["patterns/fluence"][rows]
        shots = PatternTable(len(rows), quaternion=quaternions, fluence=fluence)
        cubes.append(slow_merge(detector, dense(simulation.photons.take(rows), len(detector)), shots))
    at = np.searchsorted(summary["radius_voxels"], RADII)
    ours, plain, r_split = (np.array(summary[name], float)[at] for name in ("cc_half", "plain_cc_half", "r_split"))
    np.testing.assert_allclose([plain, r_split], slow_scores(*cubes), atol=0.01)
    assert plain[-1] < ours[-1] - 0.05
    photons = summary["photons_per_pattern"]
    assert photons == {
        "particle": pytest.approx(simulation.photons.totals(detector.mask < 2).mean(), 0.03),
        "background": 0,
    }
