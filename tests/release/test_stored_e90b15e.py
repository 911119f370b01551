"""What the release stored opens, whole, and its runs go on."""

import json
import time

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.reconstruct import checkpoint_schema
from semc_dask.reconstruct.checkpoints import Checkpoints, described_run
from semc_dask.store.reading import Store


def correlation(volume, reference):
    return compare(volume, reference, np.arange(2.0, 7)).mean_correlation


def test_its_store_opens_with_the_same_halves(release):
    found = semc_dask.info("patterns.zarr")
    assert (found.patterns, found.pixels, found.has_background, found.wavelength_angstrom) == (160, 289, True, 2)
    assert found.photons_per_pattern == pytest.approx(420, rel=0.1)
    with h5py.File("finished/intensity.h5") as file:
        np.testing.assert_array_equal(Store.open(release / "patterns.zarr").table.half, file["patterns/half"])


def test_its_result_and_summary_open_whole(release):
    result = semc_dask.load_result("finished")
    assert result.summary() == json.loads((release / "finished/summary.json").read_text(encoding="utf-8"))
    with h5py.File(result.path) as file:
        np.testing.assert_array_equal(result.volume(), file["intens"][0])
    assert result.weights().shape == result.volume().shape == result.half_volumes()[1].shape
    columns = (result.quaternions(), result.fluences(), result.log_likelihoods(), result.flags())
    assert {len(column) for column in columns} == {160}
    middle = len(result.volume()) // 2
    assert result.intensity([3, 0, 0]) == pytest.approx(result.volume()[middle + 3, middle, middle], rel=0.1)


def test_every_command_takes_its_result_and_truth(release, capsys):
    assert main(["report", "finished"]) == main(["export", "finished", "-o", "all.cxi"]) == 0
    capsys.readouterr()
    assert main(["compare", "finished", "patterns.truth.h5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["radius_voxels"] == list(range(1, 8))


def test_its_finished_run_is_recognised(release, capsys, refusal):
    before = (release / "finished/intensity.h5").read_bytes()
    assert main(["run", "patterns.zarr", "-o", "finished", "--max-bandlimit", "7"]) == 0
    assert "already finished" in capsys.readouterr().err
    assert (release / "finished/intensity.h5").read_bytes() == before
    assert "another run" in refusal("run", "patterns.zarr", "-o", "finished", "--max-bandlimit", 9)


@pytest.mark.parametrize(
    ("folder", "place"), [("stopped-in-refine", "half A after Refine"), ("stopped-in-sharpen", "half B after Sharpen")]
)
def test_its_stopped_runs_resume(release, capsys, folder, place):
    for stage in ("shells", "refine", "sharpen"):  # The archive has lost the order in which they were written.
        for path in release.glob(f"{folder}/checkpoints/*-{stage}.npz"):
            path.touch()
        time.sleep(0.02)
    assert main(["run", "patterns.zarr", "-o", folder, "--max-bandlimit", "7"]) == 0
    said = capsys.readouterr().err
    assert place in said and "damaged" not in said
    assert "start from a model" in said
    with h5py.File("patterns.truth.h5") as file:
        found, released = (
            correlation(semc_dask.load_result(name).volume(), file["intens"][0]) for name in (folder, "finished")
        )
    assert found > released - 0.01


def test_a_fault_in_the_program_is_not_called_a_damaged_checkpoint(release, monkeypatch):
    folder = release / "stopped-in-refine"
    monkeypatch.delitem(checkpoint_schema._SCHEMA, "Model")
    with pytest.raises(KeyError):
        Checkpoints(folder, described_run(folder / "checkpoints")).load("half-a-0-refine")


def test_its_finished_run_gains_a_density(release):
    before = (release / "finished/intensity.h5").read_bytes()
    assert main(["phase", "finished", "--workers", "1"]) == 0
    assert semc_dask.load_result("finished").density().max() == 1
    assert (release / "finished/intensity.h5").read_bytes() == before


def test_its_store_can_be_added_to(release):
    before, old = Store.open(release / "patterns.zarr"), np.arange(160)
    halves, photons = before.table.half, before.patterns(old).arrays
    (release / "patterns.zarr").rename(release / "finished/patterns.zarr")
    flags = "--size 17 --beamstop-pixels 1 --patterns 100 --photons 400 --background 20 --seed 1 --files 2 --workers 1"
    assert main(["simulate", "-o", "hits", *flags.split()]) == 0
    result = semc_dask.follow("hits", "finished", idle_seconds=0, max_bandlimit=7, phase=False, workers=1)
    after = Store.open(release / "finished/patterns.zarr")
    assert len(result.flags()) == 260 and after.header.setup_patterns == (260,)
    assert np.array_equal(after.table.half[old], halves) and all(
        map(np.array_equal, after.patterns(old).arrays, photons)
    )
    assert len(semc_dask.load_result("finished/earlier-1").flags()) == 160
