"""Runs that begin from a known particle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.model import reference
from semc_dask.model.contrast import contrast
from semc_dask.model.intensity import Intensity
from semc_dask.reconstruct.loop.beginning import as_first_model
from semc_dask.simulate.particles import built_in
from semc_dask.sphere import harmonics
from semc_dask.store.reading import Store
from tests.known import BANDLIMIT, exact_coefficients


def of_shape(simulation, shape):
    return replace(simulation.experiment, particle=built_in(shape))


def run_from(simulation, shape, photons, folder):
    config = write_project(folder, simulation.experiment.detector, 2.0, [photons])
    np.save(folder / "start.npy", of_shape(simulation, shape).truth())
    return semc_dask.run(config, folder / "out", start=folder / "start.npy", phase=False, workers=1)


def known(simulation, shape, geometry):
    radii = geometry.sphere_radii()
    return Intensity(radii, exact_coefficients(of_shape(simulation, shape), radii, BANDLIMIT))


def test_a_start_has_no_features_beyond_its_resolution(simulation, stored):
    geometry = Store.open(stored).geometry
    shells = reference.blur_start(known(simulation, "lump", geometry), geometry)
    is_beyond = geometry.shells.radius_voxels >= reference.start_voxels(geometry)
    power = harmonics.angular_power(contrast(shells)).sum(1)
    assert is_beyond.mean() >= 0.4 and not power[is_beyond].any() and power[~is_beyond].all()
    np.testing.assert_allclose(harmonics.means(shells), 1, 1e-5)


@pytest.mark.parametrize(("group", "imposed"), [("O", "O"), ("I", "C1")])
def test_a_symmetry_acts_at_once_only_if_the_start_has_it(simulation, stored, group, imposed):
    store = Store.open(stored)
    cube = known(simulation, "cube", store.geometry).turned(Rotation.random(random_state=1).as_matrix())
    assert as_first_model(cube, store, group).symmetry == imposed


def test_the_right_start_sets_the_frame_and_the_halves_agree_beyond_it(simulation, tmp_path):
    result = run_from(simulation, "lump", simulation.photons.take(np.arange(400)), tmp_path)
    summary, agreement = result.summary(), simulation.agreement(result.volume())
    assert agreement.mean_correlation > 0.97
    np.testing.assert_allclose(agreement.rotation, np.eye(3), atol=0.1)
    assert summary["verdict"] == "resolved" and summary["headline"].startswith("From a start at")
    assert summary["start"]["resolution_voxels"] < 0.7 * summary["resolution_voxels"]


def test_a_wrong_start_does_not_survive_bright_patterns(simulation, tmp_path):
    result = run_from(simulation, "cube", simulation.photons.take(np.arange(400)), tmp_path)
    assert simulation.agreement(result.volume()).mean_correlation > 0.97
    assert "start from noise" in [move["move"] for move in result.summary()["moves"]]


def test_a_wrong_start_is_not_resolved_by_patterns_too_faint_to_refute_it(simulation, tmp_path, rng):
    photons = replace(simulation.experiment, mean_photons=8).record(300, rng)[0]
    summary = run_from(simulation, "cube", photons, tmp_path).summary()
    assert summary["verdict"] == "unresolved" and summary["resolution_voxels"] is None


@pytest.mark.parametrize("flag", ["--no-refine", "--follow"])
def test_a_start_is_refused_where_it_would_not_be_used(simulation, project, tmp_path, refusal, flag):
    np.save(tmp_path / "start.npy", simulation.experiment.truth())
    assert "--start" in refusal("run", project, "-o", tmp_path / "out", "--start", tmp_path / "start.npy", flag)
