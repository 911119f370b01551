"""What the second release stored opens, whole, and its runs go on. Today's runs store all that its runs did."""

import json
import re
import shutil
from dataclasses import asdict
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.store.reading import Store
from tests.release.examples import RUNS, STORES, command
from tests.release.interface import folder_facts, hdf5_facts

RESULTS = [name for name in RUNS if name != "density"]
pytestmark = pytest.mark.usefixtures("second_release")


def stored_json(path):
    return json.loads(Path(path).read_bytes())


def assert_stores_all_that_the_release_did(folder, example):
    assert sorted(set(folder_facts(Path(example))) - set(folder_facts(Path(folder)))) == []
    assert not set(stored_json("names.json")[example]) - {path.name for path in Path(folder).iterdir()}


def correlation(folder, example, class_number=0):
    volumes = (semc_dask.load_result(each).volume(class_number) for each in (folder, example))
    return compare(*volumes, np.arange(2.0, 7)).mean_correlation


@pytest.mark.parametrize("store", STORES)
def test_its_stores_hold_what_it_said_that_they_did(store):
    assert stored_json(f"{store}/zarr.json")["attributes"]["format_version"] == 5
    found = json.loads(json.dumps(asdict(semc_dask.info(store))))
    for key, value in stored_json("info.json")[store].items():
        assert found[key] == (pytest.approx(value) if isinstance(value, float) else value), key


def test_its_store_holds_each_photon_and_each_missing_value():
    frames, store = np.load("gaps.npy").reshape(200, -1), Store.open(Path("gaps/patterns.zarr"))
    used = store.pixels.detector.mask < 2
    for number in range(200):
        photons = store.patterns(np.array([number]))
        np.testing.assert_array_equal(photons.powder(len(used))[used], np.nan_to_num(frames[number])[used])
        np.testing.assert_array_equal(photons.missing_shares(len(used))[used], np.isnan(frames[number])[used])


def test_its_store_holds_the_given_fluences_and_the_start():
    store, scales = Store.open(Path("known/patterns.zarr")), np.loadtxt("given/scales.txt")
    np.testing.assert_allclose(store.table.given_fluence, scales / scales.mean())
    assert "start" in store.header.optional_nodes


@pytest.mark.parametrize("folder", [*RESULTS, "killed-following"])
def test_its_results_open_whole(folder):
    result = semc_dask.load_result(folder)
    assert result.summary() == stored_json(f"{folder}/summary.json")
    with h5py.File(f"{folder}/intensity.h5") as file:
        for number, volume in enumerate(file["intens"]):
            np.testing.assert_array_equal(result.volume(number), volume)
            assert len(result.half_volumes(number)) == 2 and result.summary(number)["verdict"]
        np.testing.assert_array_equal(result.classes(), file["patterns/class"])
        np.testing.assert_array_equal(result.quaternions(), file["patterns/quaternions"])
    assert main(["report", folder]) == main(["export", folder, "-o", "all.cxi"]) == main(["status", folder]) == 0


def test_its_mixture_has_both_densities_and_they_can_be_flipped():
    result = semc_dask.load_result("mixture")
    maps = [mrcfile.read(f"mixture/{name}.mrc").T for name in ("density", "density_class1")]
    assert main(["phase", "mixture", "--flip", "--class", "1"]) == 0
    np.testing.assert_array_equal(result.density(), maps[0])
    np.testing.assert_array_equal(result.density(1), np.flip(maps[1]))
    assert [result.summary(number)["density"]["flipped"] for number in (0, 1)] == [False, True]


def test_its_truth_of_two_particles_scores_each_class(capsys):
    with h5py.File("mixed.truth.h5") as file:
        assert file.attrs["format_version"] == 2

    def score(found, true):
        assert main(f"compare mixture mixed.truth.h5 --class {found} {true} --radii 5 11 --json".split()) == 0
        return json.loads(capsys.readouterr().out)["mean_correlation"]

    assert min(score(0, 0), score(1, 1)) > 0.9 and max(score(0, 1), score(1, 0)) < 0.8


@pytest.mark.parametrize("folder", RESULTS)
def test_its_finished_runs_are_recognised(folder):
    before = {
        path: path.read_bytes() for pattern in ("*.h5", "*.mrc", "summary.json") for path in Path(folder).glob(pattern)
    }
    assert main(command(folder)) == 0
    assert before == {path: path.read_bytes() for path in before} and not list(Path(folder).glob("earlier-*"))


def test_its_density_of_another_programs_intensity_is_recognised_and_made_anew():
    plain, before = [word for word in command("density") if word not in ("--starts", "2")], Path("density/summary.json")
    text = before.read_bytes()
    assert main(plain) == 0 and before.read_bytes() == text
    shutil.move("density", "released")
    assert main(command("density")) == 0
    assert not set(folder_facts(Path("released"))) - set(folder_facts(Path("density")))
    assert stored_json("density/summary.json")["input_digest"] == json.loads(text)["input_digest"]


def test_its_2d_classes_choose_the_same_patterns():
    with h5py.File("averages/classes.h5") as file:
        chosen = np.isin(file["patterns/class"], [0, 1, 2])
    assert main([*RUNS["kept"].split(), "-o", "again", "--workers", "1"]) == 0
    np.testing.assert_array_equal(semc_dask.load_result("again").flags() != 1, chosen)
    assert_stores_all_that_the_release_did("again", "kept")
    assert main(["classify", "hits", "-o", "new", "--classes", "4"]) == 0
    assert_stores_all_that_the_release_did("new", "averages")


def test_a_simulation_stores_all_that_the_release_did():
    released = set(hdf5_facts(Path("mixed.truth.h5")))
    assert main(["simulate", "--size", "15", "--patterns", "9", "--mix", "cube", "0.4", "-o", "new/mixed.zarr"]) == 0
    assert not released - set(hdf5_facts(Path("new/mixed.truth.h5")))


def resume(folder, capsys):
    assert main(command(folder)) == 0
    said = capsys.readouterr().err
    assert "Resuming" in said and "start from a model" in said and "damaged" not in said
    assert not re.search("^(Import|Shells)", said, re.MULTILINE)


@pytest.mark.slow
def test_its_stopped_search_for_classes_goes_on_from_the_saved_intensity(capsys):
    resume("stopped-in-classes", capsys)
    assert_stores_all_that_the_release_did("stopped-in-classes", "mixture")
    with h5py.File("mixed.truth.h5") as file:
        for number, truth in enumerate(file["intens"]):
            # The innermost shells of a cube are all but round.
            found, released = (
                compare(semc_dask.load_result(each).volume(number), truth, np.arange(5.0, 12)).mean_correlation
                for each in ("stopped-in-classes", "mixture")
            )
            # Each half has only 80 cubes, and either particle scores below 0.8 against the other.
            assert found > (0.8 if number else released - 0.02)


@pytest.mark.slow
def test_its_run_that_was_stopped_while_it_learnt_goes_on_from_the_saved_intensity(capsys):
    resume("stopped-in-learn", capsys)
    lost = set(folder_facts(Path("effects"))) - set(folder_facts(Path("stopped-in-learn")))
    # The release found a background in these patterns, which have none.
    assert not [fact for fact in lost if "effects/" not in fact]
    assert correlation("stopped-in-learn", "effects") > 0.95


def test_its_run_that_was_stopped_between_the_maps_of_two_classes_gains_both(capsys):
    assert Path("stopped-in-phasing/density.mrc").exists() and "density" not in stored_json(
        "stopped-in-phasing/summary.json"
    )
    assert main(command("stopped-in-phasing")) == 0
    assert "Resuming" in capsys.readouterr().err and not list(Path("stopped-in-phasing").glob("checkpoints*"))
    for number in (0, 1):
        found, released = (semc_dask.load_result(each).density(number) for each in ("stopped-in-phasing", "mixture"))
        assert found.shape == released.shape and found.max() == 1


def test_its_killed_followed_run_goes_on_and_reads_only_the_new_file(capsys):
    first = semc_dask.load_result("killed-following").summary()["follow"]["history"]
    halves = Store.open(Path("killed-following/patterns.zarr")).table.half
    assert main(command("killed-following")) == 0
    said, entry = capsys.readouterr().err, semc_dask.load_result("killed-following").summary()["follow"]
    assert said.count(" brings ") == 1 and "run0003.emc brings 100" in said and "damaged" not in said
    assert (
        entry["final"] and entry["history"][:1] == first and [each["patterns"] for each in entry["files"]] == [100] * 3
    )
    np.testing.assert_array_equal(Store.open(Path("killed-following/patterns.zarr")).table.half[:200], halves)
    assert_stores_all_that_the_release_did("killed-following", "followed")
    assert correlation("killed-following", "followed") > 0.9


@pytest.mark.parametrize("example", ["gaps", "followed"])
def test_a_selection_goes_on_from_its_run(example):
    result = semc_dask.run(example, "some", select="pattern >= 20", phase=False)
    assert (result.flags()[:20] == 1).all() and not result.summary()["moves"]
    assert correlation("some", example) > 0.9
