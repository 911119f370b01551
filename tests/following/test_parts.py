"""The parts of a followed run that need no reconstruction."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from semc_dask.analysis import outlook
from semc_dask.api.following.atomic_output import AtomicOutput
from semc_dask.cli.main import main
from semc_dask.constants.verdict import CC_HALF_THRESHOLD
from semc_dask.reconstruct.following import drift
from semc_dask.reconstruct.following.fresh import class_order
from semc_dask.simulate.shots import Variation
from semc_dask.store.reading import Store

NAMES = ("intensity.h5", "summary.json", "report.html")


def test_a_reader_never_finds_a_file_older_than_the_one_it_read_before(tmp_path):
    def write(text):
        return lambda folder: [(folder / name).write_text(text) for name in NAMES]

    def read():
        while not done.is_set():
            seen.extend(int((tmp_path / name).read_text()) for name in NAMES)

    write("0")(tmp_path)
    atomic_output, seen, done = AtomicOutput(tmp_path), [], threading.Event()
    (reader := threading.Thread(target=read)).start()
    for number in range(1, 40):
        atomic_output.publish(write(str(number)))
    with pytest.raises(ZeroDivisionError):
        atomic_output.publish(lambda folder: write("99")(folder) and 1 / 0)
    atomic_output.settle()
    assert reader.is_alive()
    done.set()
    reader.join()
    assert seen == sorted(seen) and len(set(seen)) > 2
    assert all((tmp_path / name).read_text() == "39" and not (tmp_path / name).is_symlink() for name in NAMES)
    assert len(list((tmp_path / "updates").iterdir())) == 2


def test_the_patterns_foretold_bring_the_next_step():
    radii = np.arange(5.0, 60)

    def summary(n_patterns):
        ratio = n_patterns * np.exp(-radii / 4)
        cc_half = ratio / (1 + ratio)
        reached = np.interp(-CC_HALF_THRESHOLD, -cc_half, radii)
        fixed = {"limited_by": "photons", "edge_voxels": 59, "voxel_per_angstrom": 0.001}
        fixed |= {"verdict": "resolved", "patterns": {"used": n_patterns}, "patterns_needed": 2000}
        return fixed | {"radius_voxels": radii, "cc_half": cc_half, "resolution_voxels": reached}

    step = outlook.next_step(summary(1000), 2, 1000, 10)
    assert summary(1000 + step["more_patterns"])["resolution_voxels"] == pytest.approx(step["resolution_voxels"], 0.01)
    assert step["seconds"] == step["more_patterns"] / 10 and f"{step['more_patterns']:,} more" in step["text"]
    assert outlook.next_step(summary(1000) | {"limited_by": "edge"}, 2, 1000, 10)["more_patterns"] is None
    assert outlook.next_step(summary(200), 2, 200, None)["more_patterns"] == 1800


def test_the_hit_rate_goes_by_the_files_times():
    history = [{"file_time": 100.0 + 30 * number, "patterns": 5000 + 300 * number} for number in range(9)]
    assert outlook.hit_rate(history) == 10 and outlook.hit_rate(history[:1]) is None


def test_classes_keep_their_numbers():
    present = np.repeat([0, 1, -1], 30)
    assert class_order(np.repeat([2, 0, 1], 30), present) == [(2, 0), (0, 1), (1, None)]


def test_a_moved_beam_and_a_new_background_are_noticed_and_chance_is_not(simulation, stored, rng):
    def traits(**changes):
        return drift.summarised(drift.traits(geometry, replace(experiment, **changes).record(200, rng)[0]))

    geometry, experiment = Store.open(stored).geometry, simulation.experiment
    before, correction = traits(), experiment.detector.correction
    assert not any(drift.has_drifted(before, traits()) for _ in range(5))
    assert drift.has_drifted(before, traits(variation=Variation(centre_voxels=(0.2, 0))))
    assert drift.has_drifted(before, traits(variation=Variation(centre_spread_voxels=0.5)))
    assert drift.has_drifted(before, traits(background=30 * correction / correction.sum()))


def test_a_paced_simulation_is_the_same_patterns_in_files(tmp_path, monkeypatch, refusal):
    monkeypatch.chdir(tmp_path)
    flags = ["simulate", "--size", "21", "--patterns", "50", "--workers", "1"]
    assert main([*flags, "-o", "whole"]) == main([*flags, "-o", "paced", "--pace", "200", "--files", "3"]) == 0
    assert (tmp_path / "paced/photons.txt").read_text().split() == ["run0001.emc", "run0002.emc", "run0003.emc"]
    assert main(["import", "whole", "-o", "a.zarr"]) == main(["import", "paced", "-o", "b.zarr"]) == 0
    a, b = (Store.open(tmp_path / name).patterns(np.arange(50)).arrays for name in ("a.zarr", "b.zarr"))
    assert all(map(np.array_equal, a, b))
    assert "--files" in refusal(*flags, "-o", "more", "--files", 51)
    assert "is a store" in refusal(*flags, "-o", "more.zarr", "--pace", 5)
    assert "--pace" in refusal(*flags, "-o", "more", "--pace", 0)
