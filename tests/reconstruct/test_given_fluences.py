"""Dragonfly's update_scale = 0, from the scale_file through the store to the result."""

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.cli.main import main
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.blacklist import write_blacklist
from semc_dask.formats.dragonfly.project import write_project
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns.arrivals import arrivals
from semc_dask.store.growing import GrowingStore
from semc_dask.store.reading import Store

FACTORS = np.linspace(2, 9, 40)


def with_scales(config, values, form="h5"):
    path = config.with_name(f"scales.{form}")
    if form == "h5":
        with h5py.File(path, "w") as file:
            file["scale"], file["likelihood"] = values, -values
    else:
        {"txt": np.savetxt, "npy": np.save, "raw": lambda path, values: values.tofile(path)}[form](path, values)
    config.write_text(config.read_text() + f"update_scale = 0\nscale_file = {path.name}\n")
    return path


def imported(config, name="patterns.zarr"):
    assert main(["import", str(config), "-o", str(config.with_name(name))]) == 0
    return Store.open(config.with_name(name))


@pytest.mark.parametrize("form", ["h5", "txt", "npy", "raw"])
def test_the_store_keeps_the_factors(project, form):
    without = imported(project, "without.zarr")
    with_scales(project, FACTORS, form)
    store = imported(project)
    np.testing.assert_allclose(store.patterns(np.arange(5, 9)).table.given_fluence, FACTORS[5:9] / FACTORS.mean())
    assert not (store.header.fit_fluence or store.header.has_missing)
    assert store.header.identity != without.header.identity


def test_the_factors_run_through_all_files_and_those_left_out_do_not_count(simulation, project, tmp_path):
    write_project(tmp_path / "more", simulation.experiment.detector, 2.0, [simulation.photons.view(40, 60)])
    project.with_name("list.txt").write_text("photons.emc\n../more/photons.emc\n")
    text = project.read_text().replace("in_photons_file = photons.emc", "in_photons_list = list.txt")
    project.write_text(text + "blacklist_file = black.txt\n")
    values, left_out = np.linspace(1, 3, 60), np.isin(np.arange(60), [3, 41, 50])
    values[left_out] = np.nan, 0, 1e9
    write_blacklist(project.with_name("black.txt"), left_out)
    with_scales(project, values, "txt")
    found = imported(project).table.given_fluence
    np.testing.assert_allclose(found[~left_out], values[~left_out] / values[~left_out].mean())


@pytest.mark.parametrize("form", ["h5", "txt"])
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (FACTORS[:39], "has 39 values"),
        (np.r_[FACTORS, 1], "has 41 values"),
        (0 * FACTORS, "zero, negative or not finite for 40 of"),
        *[
            (np.r_[FACTORS[:39], bad], "not finite for 1 of the patterns in use, first 39")
            for bad in (0, -1, np.nan, np.inf)
        ],
        (np.r_[FACTORS[:39], 1e308], "under a millionth of the mean for 39 of"),
    ],
)
def test_bad_factors_are_refused(project, refusal, values, cause, form):
    path = with_scales(project, values, form)
    message = refusal("info", project)
    assert path.name in message and cause in message


def test_a_word_among_the_factors_is_refused(project, refusal):
    with_scales(project, FACTORS, "txt").write_text("1.5\nscale\n")
    assert "line 2 has 'scale', which is not a number" in refusal("info", project)


def test_files_are_not_followed_with_given_factors(project):
    with_scales(project, FACTORS)
    with pytest.raises(InputError, match="cannot be kept in step"):
        arrivals(project, InputOptions(), Provenance())
    with pytest.raises(InputError, match="no patterns can be added"):
        GrowingStore(imported(project).path)


def test_a_run_holds_to_the_factors_whether_they_are_right_or_wrong(simulation, tmp_path, rng):
    found = []
    for name, factors in (("right", simulation.fluence), ("wrong", rng.permutation(simulation.fluence))):
        config = write_project(tmp_path / name, simulation.experiment.detector, 2.0, [simulation.photons])
        with_scales(config, 70 * factors)
        result = semc_dask.run(config, tmp_path / name / "out", workers=1, phase=False)
        np.testing.assert_allclose(result.fluences(), factors / factors.mean(), rtol=1e-6)
        found.append((simulation.agreement(result.volume()), result.summary()["verdict"]))
    (right, right_verdict), (wrong, _) = found
    assert right.mean_correlation > 0.985 and right_verdict == "resolved"
    assert wrong.r_factor > 2 * right.r_factor
