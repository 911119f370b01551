"""A nearly symmetric particle, whose patterns have to be told from their mates."""

import numpy as np
import pytest

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.emc.mates import asymmetry
from semc_dask.emc.mates.cells import Cells
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.particles import Particle, built_in
from semc_dask.simulate.patterns import Experiment, square_detector
from semc_dask.sphere.rotations import from_vector

N_RINGS = 4


def cells_of(group):
    return Cells(group, from_vector(np.array([0.3, -0.5, 0.8])))


def drawn(part, images, rng, n_patterns=400):
    """The sums of patterns that each see a tenth of the cells at a random mate, and those mates."""
    mates = rng.integers(len(images), size=n_patterns)
    seen = part[:, images[mates]].swapaxes(0, 1)
    curvatures = 1.0 * (rng.random(seen.shape) < 0.1)
    return np.stack([curvatures * (seen + rng.normal(size=seen.shape)), curvatures], 1).astype(np.float32), mates


@pytest.mark.parametrize("group", ["C2", "D7", "O", "I"])
def test_the_group_only_renumbers_the_cells(group):
    cells = cells_of(group)
    np.testing.assert_allclose(cells.turns[0], np.eye(3), atol=1e-9)
    for turn, images in zip(cells.turns, cells.images, strict=True):
        assert len(set(images)) == len(images)
        np.testing.assert_allclose(abs((cells.directions @ turn.T * cells.directions[images]).sum(1)), 1, atol=1e-6)


@pytest.mark.parametrize("group", ["C3", "O"])
def test_the_mates_are_found_but_for_one_turn_of_all(rng, group):
    cells = cells_of(group)
    sums, mates = drawn(0.6 * rng.normal(size=(N_RINGS, len(cells.directions))), cells.images, rng)
    found = asymmetry.gains(sums, asymmetry.grown(sums, cells.images, rng), cells.images).argmax(1)
    turns = cells.turns[found] @ cells.turns[mates].swapaxes(1, 2)
    assert np.mean(abs(turns - np.median(turns, axis=0)).max((1, 2)) < 1e-6) > 0.95


def test_nothing_is_grown_from_noise_or_from_mates_that_are_right(rng):
    images = cells_of("O").images
    part = rng.normal(size=(N_RINGS, images.shape[1]))
    noise = drawn(0 * part, images, rng)[0]
    assert abs(asymmetry.excess_nats(noise).mean()) < 2 and asymmetry.grown(noise, images, rng) is None
    assert asymmetry.grown(drawn(part, images[:1], rng)[0], images, rng) is None


@pytest.mark.slow
def test_a_run_finds_the_small_lump_on_a_wheel(tmp_path, rng):
    """Without the choice among the mates, it scores 0.974."""
    lump = 0.15 * built_in("lump").positions[:15] + [0.22, 0.1, -0.05]
    particle = Particle(np.concatenate([built_in("wheel").positions, lump]))
    experiment = Experiment(particle, square_detector(35, 100, 2.5), 4.5, 20_000)
    config = write_project(tmp_path, experiment.detector, 2.0, [experiment.record(500, rng)[0]])
    result = semc_dask.run(config, tmp_path / "out", workers=1, phase=False, halves=False, classes=1)
    assert compare(result.volume(), experiment.truth(), np.arange(4.0, 16)).mean_correlation > 0.995
