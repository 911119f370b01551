"""`semc triage`, on whole runs in absolute units."""

import csv
import json
import shutil
import threading
import time

import h5py
import numpy as np
import pytest
from distributed import Client

import semc_dask
from semc_dask.cli.main import main
from semc_dask.formats.volumes.mrc_file import write_density
from semc_dask.phasing.compare import Map
from semc_dask.reconstruct.triage import scanning
from tests.triage.conftest import workflow


def of_run(done, path):
    events = done.events()
    return {name: values[events["file"] == str(path)] for name, values in events.items()}


@pytest.fixture
def copied(shift, tmp_path):
    return shutil.copytree(shift.done.path, tmp_path / "triage")


@pytest.fixture
def scans(monkeypatch):
    """The names of the files whose blocks are read."""
    read, scan = [], scanning.scan_frames
    monkeypatch.setattr(
        scanning, "scan_frames", lambda source, *rest: read.append(source.path.name) or scan(source, *rest)
    )
    return read


def test_the_singles_are_found_with_their_size_and_fluence(shift):
    events, truth = of_run(shift.done, shift.runs[0]), shift.truths[0]
    found = workflow.score(events, truth)
    assert found["false_hits"] <= 0.001 and found["singles_found"] > 0.95 and found["singles_pure"] > 0.95
    assert found["size"] == pytest.approx(1, abs=0.01) and found["fluence_per_um2"] == pytest.approx(1, abs=0.1)
    assert np.mean(events["kind"] == truth["kind"][events["index"]]) > 0.95
    np.testing.assert_array_equal(events["train"], 2_100_000_000 + events["index"] // 16)
    np.testing.assert_array_equal(events["cell"], events["index"] % 16)


def test_a_run_of_buffer_has_droplets_whose_fluence_is_that_on_water(shift):
    events, truth, row = of_run(shift.done, shift.runs[1]), shift.truths[1], shift.done.runs()[1]
    # The smallest droplets have the particle's size and 60 photons, so that a few may pass for it.
    assert row["droplets"] > 0.9 * np.sum(truth["kind"] == "droplet")
    assert (events["probability"][events["kind"] == "single"] < 0.9).all()
    assert np.median(events["fluence_per_um2"] / truth["fluence_per_um2"][events["index"]]) == pytest.approx(1, abs=0.1)
    assert row["background_photons"] == pytest.approx(160, rel=0.03)


def test_a_few_faint_hits_do_not_move_sound_quadrants(shift, tmp_path):
    sound = workflow.Beamtime(shifts_pixels=((0, 0),) * 4)
    for seed in range(3):
        sound.write_run(tmp_path / f"r{seed}.cxi", 200, seed, (0.04, 0.015, 0.005, 0.94), 1.05, background_photons=3000)
    done = semc_dask.triage(sorted(tmp_path.glob("*.cxi")), tmp_path / "out", reference=shift.reference, workers=1)
    assert all(run["hits"] > 3 and not run["quadrant_shift_pixels"] for run in done.runs())


def test_the_tables_the_list_and_the_records_agree(shift):
    folder = shift.done.path
    with (folder / "events.csv").open() as events, (folder / "runs.csv").open() as runs:
        rows, runs = list(csv.DictReader(events)), list(csv.DictReader(runs))
    assert [int(run["hits"]) for run in runs] == [sum(row["file"] == str(path) for row in rows) for path in shift.runs]
    singles = [f"{row['file']} //{row['index']}" for row in rows if row["kind"] == "single"]
    assert (folder / "selection.lst").read_text().splitlines() == singles
    with h5py.File(folder / "runs/r1.h5") as record, h5py.File(shift.runs[0]) as run:
        np.testing.assert_array_equal(record["frames/trainId"], run[f"{workflow.DETECTOR}/trainId"])
        assert record["frames/is_selected"][()].sum() == int(runs[0]["singles"])
        assert record["detector/bad_pixels"][:, 0].tolist() == [workflow.NOISY_CELL] * 64
        np.testing.assert_allclose(record["detector/quadrant_shifts_pixels"], shift.beamtime.shifts_pixels, atol=0.2)
    page = (folder / "triage.html").read_text()
    assert "r2 &amp; buffer.cxi" in page and page.count("<svg") >= 12


def test_the_page_shows_each_run(shift, browser):
    browser.get((shift.done.path / "triage.html").as_uri())
    assert len(browser.find_elements("css selector", "#runs tr")) == 3 and not browser.get_log("browser")


def test_a_repeat_reads_only_new_files_and_another_reference_none(shift, copied, tmp_path, scans):
    before = (copied / "events.csv").stat().st_mtime_ns
    semc_dask.triage(shift.runs, copied, reference=shift.reference)
    assert not scans and (copied / "events.csv").stat().st_mtime_ns == before
    new = shutil.copy(shift.runs[1], tmp_path / "r1.cxi")
    done = semc_dask.triage([*shift.runs, new], copied, workers=1)
    assert scans == ["r1.cxi"] and {path.name for path in (copied / "runs").iterdir()} >= {"r1.h5", "r1-2.h5"}

    events, truth = of_run(done, shift.runs[0]), shift.truths[0]
    true = truth["kind"][events["index"]]
    assert set(events["kind"]) == {"droplet", "other"} and np.isnan(events["size"]).all()
    assert np.mean((events["kind"] == "droplet") == (true == "droplet")) > 0.95
    of_equal_gyration = 1.05 * 2 * np.sqrt(5 / 3 * shift.beamtime.atoms_angstrom.var(0).sum())
    assert np.median(events["diameter_angstrom"][true == "single"]) == pytest.approx(of_equal_gyration, rel=0.2)
    assert np.mean(of_run(done, new)["kind"] == "droplet") > 0.9


def test_a_density_with_its_mass_serves_as_the_structure_does(shift, copied, tmp_path):
    atoms, path = shift.beamtime.atoms_angstrom, tmp_path / "particle.mrc"
    values = Map.of_atoms(atoms, np.ones(len(atoms)), 0.5).values
    write_density(path, np.pad(values, [(4, 44 - side) for side in values.shape]), 0.5, None, "electron density")
    done = semc_dask.triage(shift.runs, copied, reference=path, mass_kda=60 * 26 / 533, workers=1)
    found = workflow.score(of_run(done, shift.runs[0]), shift.truths[0])
    assert found["singles_found"] > 0.95 and found["fluence_per_um2"] == pytest.approx(1, abs=0.1)


def test_a_stopped_triage_goes_on_with_the_blocks_that_it_lacks(shift, tmp_path, scans, monkeypatch):
    monkeypatch.setattr(scanning, "_BLOCK_FRAMES", (256, 700))
    with monkeypatch.context() as stop, pytest.raises(KeyboardInterrupt):
        stop.setattr("semc_dask.api.triage_runs.sort_run", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        semc_dask.triage(shift.runs[0], tmp_path, workers=1)
    assert len(scans) == 4
    next(tmp_path.glob("hits/*/2.npz")).unlink()
    done = semc_dask.triage(shift.runs[0], tmp_path, workers=1)
    assert len(scans) == 5
    assert len(set(done.events()["index"]) ^ set(of_run(shift.done, shift.runs[0])["index"])) <= 2


def test_many_hits_are_sorted_by_tasks_on_the_users_cluster(shift, tmp_path, monkeypatch):
    monkeypatch.setattr("semc_dask.reconstruct.triage.sorting._TASK_HITS", 100)
    with Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        done = semc_dask.triage(shift.runs[0], tmp_path, reference=shift.reference, client=client)
    assert np.mean(done.events()["kind"] == of_run(shift.done, shift.runs[0])["kind"]) > 0.98


def test_files_are_followed_as_they_arrive(shift, tmp_path):
    (runs := tmp_path / "runs").mkdir()
    whole, output = shift.runs[1].read_bytes(), tmp_path / "out"
    (runs / "a.cxi").write_bytes(whole)
    (runs / "b.cxi").write_bytes(whole[: len(whole) // 2])

    def finish_writing():
        deadline = time.monotonic() + 200
        while "a.cxi" not in "".join(path.read_text() for path in output.glob("runs.csv")):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        (runs / "b.cxi").write_bytes(whole)

    (writer := threading.Thread(target=finish_writing)).start()
    first, second = semc_dask.triage(runs, output, follow=True, idle_seconds=2, workers=1).runs()
    writer.join()
    assert first["hits"] == second["hits"] > 30


def test_a_damaged_run_is_named_and_costs_the_others_nothing(shift, tmp_path, refusal):
    (damaged := tmp_path / "cut.cxi").write_bytes(shift.runs[1].read_bytes()[:5000])
    assert "cut.cxi" in refusal("triage", damaged, shift.runs[1], "-o", tmp_path / "out", "--workers", 1)
    assert "buffer" in (tmp_path / "out/runs.csv").read_text()


def test_bad_requests_are_refused(shift, copied, tmp_path, refusal):
    run = shift.runs[1]
    assert "other flags" in refusal("triage", run, "-o", copied, "--beamstop-pixels", 4)
    assert "no such file" in refusal("triage", tmp_path / "absent.cxi", "-o", tmp_path / "new")
    assert "names no file" in refusal("triage", tmp_path / "*.cxi", "-o", tmp_path / "new")
    assert "--reference" in refusal("triage", run, "-o", tmp_path / "new", "--mass-kda", 5)
    assert "--follow" in refusal("triage", run, "-o", tmp_path / "new", "--idle", 5)
    assert "folder of the input" in refusal("triage", run.parent, "-o", run.parent)
    assert not (tmp_path / "new").exists()
    (tmp_path / "mine/runs").mkdir(parents=True)
    assert "not from a triage" in refusal("triage", run, "-o", tmp_path / "mine", "--overwrite")
    (tmp_path / "mine/intensity.h5").touch()
    assert "belongs to a reconstruction" in refusal("triage", run, "-o", tmp_path / "mine")
    index = json.loads((copied / "triage.json").read_text())
    (copied / "triage.json").write_text(json.dumps(index | {"format_version": 2}))
    assert "later semc" in refusal("run", copied, "-o", tmp_path / "new")


def test_the_folder_is_an_input_with_its_backgrounds_and_masks(shift, tmp_path):
    from semc_dask.store.reading import Store

    store = Store.open(semc_dask.import_patterns(shift.done.path, tmp_path / "singles.zarr"))
    events = shift.done.events()
    chosen = {name: values[events["kind"] == "single"] for name, values in events.items()}
    np.testing.assert_array_equal(store.table.index, chosen["index"])
    np.testing.assert_allclose(
        store.table.background_scale * store.pixels.background.sum(), chosen["background_photons"], rtol=1e-3
    )
    lacking = np.diff(store.patterns(store.numbers()).missing.starts)
    np.testing.assert_array_equal(lacking, 64 * (chosen["cell"] == workflow.NOISY_CELL))


@pytest.mark.slow
def test_a_run_on_whole_runs_finds_the_hits_the_quadrants_and_the_absolute_scale(shift, tmp_path, capsys):
    command = [
        "run",
        str(shift.runs[0]),
        "-o",
        str(tmp_path),
        "--reference",
        str(shift.reference),
        "--max-bandlimit",
        "23",
    ]
    assert main(command) == 0
    assert "the hits are found first" in capsys.readouterr().err
    summary, truth = semc_dask.load_result(tmp_path).summary(), shift.truths[0]
    np.testing.assert_allclose(summary["quadrants"]["shifts_pixels"], shift.beamtime.shifts_pixels, atol=0.3)
    assert summary["absolute"]["size"] == pytest.approx(1.05, abs=0.02)
    with h5py.File(tmp_path / "intensity.h5") as file:
        index, fluences = file["patterns/index"][()], file["patterns/fluence_per_um2"][()]
        assert file["files"].asstr()[()].tolist() == [str(shift.runs[0])]
    assert np.nanmedian(fluences / truth["fluence_per_um2"][index]) == pytest.approx(1, abs=0.1)
    import mrcfile

    with mrcfile.open(tmp_path / "density_absolute.mrc") as file:
        assert file.data.sum() * float(file.voxel_size.x) ** 3 == pytest.approx(60 * 26 * 1.05**3, rel=0.06)

    some = semc_dask.run(tmp_path, tmp_path / "some", select="index > 20", max_bandlimit=23, phase=False).summary()
    np.testing.assert_allclose(some["quadrants"]["shifts_pixels"], summary["quadrants"]["shifts_pixels"])
    assert some["fit"]["excess"] < summary["fit"]["excess"] + 0.05 and not some["moves"]

    corrected = semc_dask.InputOptions(detector=tmp_path / "corrected.geom")
    again = semc_dask.triage(shift.runs[0], tmp_path / "again", reference=shift.reference, options=corrected)
    assert (again.runs()[0]["quadrant_shift_pixels"] or 0) < 0.3
    assert main(command) == 0 and "already finished" in capsys.readouterr().err
