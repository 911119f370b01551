"""Point groups: their harmonics, their grids, and finding them."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.constants.loop import DAMAGED_SYMMETRY
from semc_dask.constants.verdict import SUPPORTED_SYMMETRY
from semc_dask.emc import symmetry
from semc_dask.emc.e_step.grid import orientation_grid
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.simulate.particles import built_in
from semc_dask.simulate.patterns import Experiment
from semc_dask.sphere import groups, harmonics
from semc_dask.sphere.rotations import from_euler, rotated

NAMES = ["C2", "C7", "D2", "D5", "T", "O", "I"]
TURN = Rotation.random(random_state=3).as_matrix()


def shells(name, rng):
    features = groups.symmetrised(harmonics.random_coefficients(8, 21, rng), name)
    features[:, 0] = 0
    return harmonics.flat(8, 21) + features / np.sqrt(harmonics.angular_power(features).sum(1))[:, None, None]


@pytest.mark.parametrize("name", NAMES)
def test_a_group_is_closed_and_as_large_as_scipys(name):
    elements = groups.elements(name)
    assert len(elements) == len(Rotation.create_group(name))
    overlaps = np.einsum("abij,cij->abc", elements[:, None] @ elements, elements)
    assert (np.isclose(overlaps, 3).sum(2) == 1).all()


@pytest.mark.parametrize("name", NAMES)
def test_projection_is_the_mean_over_the_group(name, rng):
    coefficients = harmonics.random_coefficients(2, 13, rng)
    mean = np.mean([rotated(coefficients, element) for element in groups.elements(name)], axis=0)
    np.testing.assert_allclose(groups.symmetrised(coefficients, name), mean, atol=1e-5)


def test_the_icosahedral_harmonics_are_of_the_known_degrees():
    assert harmonics.degrees(31).repeat(groups.n_invariants("I", 31)).tolist() == [
        *(0, 6, 10, 12, 16, 18, 20, 22, 24, 26, 28, 30, 30)
    ]


@pytest.mark.parametrize("name", NAMES)
def test_a_grid_holds_each_distinct_direction_about_once(name, rng):
    whole, grid, elements = orientation_grid(23), orientation_grid(23, name), groups.elements(name)
    assert grid.n_directions <= max(1.5 * whole.n_directions / len(elements), 32)
    beams = from_euler(np.stack([grid.alpha_rad, grid.beta_rad, 0 * grid.beta_rad], axis=1))[:, :, 2]
    probes = Rotation.random(500, random_state=1).apply([0, 0, 1])
    nearest = abs(np.einsum("gij,dj,pi->pgd", elements, beams, probes)).max((1, 2))
    assert np.arccos(nearest.min()) < whole.spacing_rad


@pytest.mark.parametrize("name", NAMES)
def test_axes_are_found_and_the_group_is_recognised_in_any_frame(name, rng):
    model = rotated(shells(name, rng), TURN) + 0.01 * harmonics.random_coefficients(8, 21, rng)
    axes = symmetry.find_axes(model, name)
    turned = rotated(model, axes.matrix)[:, 1:]
    assert axes.self_rotation_cc > 0.9
    assert np.linalg.norm(groups.symmetrised(rotated(model, axes.matrix), name)[:, 1:]) > 0.97 * np.linalg.norm(turned)
    assert symmetry.apparent(model) == name


@pytest.mark.parametrize(("true", "asked"), [("C1", "C2"), ("C1", "I"), ("C5", "D5"), ("T", "O"), ("D5", "I")])
def test_a_group_that_is_not_there_has_a_low_self_rotation_cc(true, asked, rng):
    assert symmetry.find_axes(rotated(shells(true, rng), TURN), asked).self_rotation_cc < SUPPORTED_SYMMETRY


@pytest.mark.parametrize(("name", "guess"), [("O", "O"), ("I", "I"), ("D7", "D7"), ("C60", symmetry.AS_ROUND)])
def test_a_group_is_guessed_from_a_copy_too_damaged_to_show_it(name, guess, rng):
    damaged = rotated(shells(name, rng) + shells("C1", rng), TURN)
    assert symmetry.apparent(damaged) == "C1"
    assert symmetry.guess_groups(damaged, DAMAGED_SYMMETRY)[0] == guess
    assert not symmetry.guess_groups(shells("C1", rng), DAMAGED_SYMMETRY)


def test_no_symmetry_and_a_body_of_revolution_are_told_apart(rng):
    assert symmetry.apparent(shells("C1", rng)) == "C1"
    assert symmetry.apparent(rotated(shells("C60", rng), TURN)) == symmetry.CYLINDRICAL


def test_a_run_imposes_the_symmetry_that_its_config_names(simulation, tmp_path, rng):
    experiment = Experiment(built_in("cube"), simulation.experiment.detector, 7, 3000)
    config = write_project(tmp_path, experiment.detector, 2.0, [experiment.record(120, rng)[0]])
    config.write_text(config.read_text() + "point_group = S4\n")
    result = semc_dask.run(config, tmp_path / "out")
    found, coefficients = result.summary()["symmetry"], result.harmonics()[1]
    assert (found["imposed"], result.summary()["warnings"]) == ("O", []) and found["support"] > 0.8
    np.testing.assert_allclose(groups.symmetrised(coefficients, "O"), coefficients, atol=1e-4 * abs(coefficients).max())
    assert compare(result.volume(), experiment.truth(), np.arange(6.0, 16)).mean_correlation > 0.95


@pytest.mark.slow
def test_a_symmetry_that_the_data_lack_is_warned_of(stored, tmp_path):
    summary = semc_dask.run(stored, tmp_path, symmetry="c3", halves=False, max_bandlimit=11).summary()
    assert any("do not support the symmetry C3" in warning for warning in summary["warnings"])
    assert summary["motions"] == []


@pytest.mark.parametrize("name", ["C0", "A5", "D", "C61", ""])
def test_what_is_no_group_is_refused(project, tmp_path, refusal, name):
    assert "not a point group" in refusal("run", project, "-o", tmp_path / "out", "--symmetry", name)
