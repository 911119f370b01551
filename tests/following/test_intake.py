"""Whatever is done to the files, the store holds each of their patterns once, and in the half that it first had."""

import fcntl
import logging
import shutil

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.api.following import intake as intakes
from semc_dask.api.following.intake import Intake
from semc_dask.data.detector import IGNORED
from semc_dask.formats.options import InputOptions
from semc_dask.store import growing, import_plan, layout
from semc_dask.store.reading import Store


@pytest.fixture(autouse=True)
def impatient(monkeypatch, caplog):
    monkeypatch.setattr(intakes, "PATIENCE_SECONDS", -1)
    monkeypatch.setattr(intakes, "_MOST_RETRY_SECONDS", 0)
    monkeypatch.setattr(import_plan, "_BLOCK_PATTERNS", (64, 64))
    caplog.set_level(logging.INFO, "semc_dask")


@pytest.fixture
def target(tmp_path):
    return tmp_path / "patterns.zarr"


def intake_of(source, target, **flags):
    return Intake(source, InputOptions(**flags), target, lambda: None)


def frames(photons, detector):
    dense = [
        photons.view(row, row + 1).powder(len(detector)) * (detector.mask < IGNORED) for row in range(len(photons))
    ]
    return np.array(dense)


def held(target):
    """The half of each pattern in use, by its counts."""
    store = Store.open(target)
    rows = frames(store.patterns(store.numbers()), store.pixels.detector)
    found = {row.tobytes(): half for row, half in zip(rows, store.table.half[store.numbers()], strict=True)}
    assert len(found) == len(rows)
    return found


@pytest.fixture
def holds(simulation, target):
    def check(*spans):
        numbers = np.concatenate([np.arange(*span) for span in spans])
        rows = frames(simulation.photons.take(numbers), simulation.experiment.detector)
        return held(target).keys() == {row.tobytes() for row in rows}

    return check


def test_files_that_come_grow_and_are_renamed_are_counted_once(facility, target, holds):
    intake = intake_of(facility.folder, target)
    assert not intake.look() and not target.exists()
    facility.write("b.emc", 0, 50)
    assert intake.look() and not intake.look()
    halves = held(target)
    facility.write("a.emc", 200, 350)
    facility.write("b.emc", 0, 120)
    assert intake.look() and holds((0, 120), (200, 350))
    (facility.folder / "a.emc").rename(facility.folder / "c.emc")
    shutil.copy(facility.folder / "b.emc", facility.folder / "copy.emc")
    intake.look()
    assert holds((0, 120), (200, 350)) and halves.items() <= held(target).items()
    assert 0.4 < np.mean(list(held(target).values())) < 0.6
    intake.growing.tidy()
    assert not intake_of(facility.folder, target).look() and holds((0, 120), (200, 350))
    assert semc_dask.info(target).patterns == 390 and not layout.foreign_files(target)


def test_a_file_that_is_rewritten_or_removed_is_noted(facility, target, holds, caplog):
    facility.write("a.emc", 0, 100)
    facility.write("b.emc", 100, 200)
    (intake := intake_of(facility.folder, target)).look()
    halves = held(target)
    facility.write("a.emc", 60, 90)
    intake.look()
    assert holds((60, 90), (100, 200)) and "70 of its earlier patterns are taken out, 30 stay" in caplog.text
    (facility.folder / "b.emc").unlink()
    intake.look()
    assert holds((60, 90)) and "b.emc has gone, so its 100 patterns are taken out" in caplog.text
    facility.write("again.emc", 0, 200)
    intake.look()
    assert held(target) == halves


def test_a_half_written_file_waits_and_a_damaged_one_is_passed_over(facility, target, holds):
    facility.write("a.emc", 0, 60)
    whole = (path := facility.write("b.emc", 60, 130)).read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    (facility.folder / "c.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(500))
    (intake := intake_of(facility.folder, target)).look()
    assert holds((0, 60)) and len(intake.problems) == 2
    path.write_bytes(whole)
    intake.look()
    (warning,) = intake.warnings()
    assert holds((0, 130)) and "c.h5" in warning


def test_a_locked_file_is_read_once_it_is_free_and_its_writer_is_not_kept_out(facility, simulation, target, holds):
    detector, path = simulation.experiment.detector, facility.folder / "a.h5"
    with h5py.File(path, "w") as file:
        file["data"] = frames(simulation.photons.view(0, 60), detector).astype(np.int32)
    intake = intake_of(facility.folder, target)
    with path.open("rb") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        assert not intake.look() and intake.problems
    assert intake.look() and holds((0, 60)) and not intake.problems
    with intake.listed[0].opened(InputOptions(), intakes.Provenance()), path.open("rb") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_glob_and_a_list_that_runs_ahead_of_its_files(facility, target, holds):
    facility.write("run1.emc", 0, 50)
    facility.write("dark.emc", 50, 100)
    intake_of(facility.folder / "run*.emc", target, detector=facility.folder / "detector.h5").look()
    assert holds((0, 50))
    shutil.rmtree(target)
    config, listed = facility.folder / "config.ini", facility.folder / "files.txt"
    config.write_text(config.read_text() + "in_photons_list = files.txt\n")
    intake = intake_of(config, target)
    assert not intake.look()
    listed.write_text("run1.emc\nrun2.emc\n")
    assert intake.look() and holds((0, 50))
    facility.write("run2.emc", 100, 180)
    assert intake.look() and holds((0, 50), (100, 180))


def test_an_end_before_the_commit_leaves_the_last_revision(facility, target, holds, monkeypatch):
    facility.write("a.emc", 0, 100)
    (intake := intake_of(facility.folder, target)).look()
    facility.write("b.emc", 100, 300)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(layout, "write_header", lambda *_: 1 / 0)
        intake.look()
    assert holds((0, 100))
    assert intake_of(facility.folder, target).look() and holds((0, 300))


def test_a_file_with_another_geometry_gets_pixels_of_its_own(facility, target):
    facility.write("a.emc", 0, 60)
    facility.write("b.emc", 60, 100)
    with h5py.File(shutil.copy(facility.folder / "detector.h5", facility.folder / "moved.h5"), "r+") as file:
        file["qx"][:] += 0.7
    (facility.folder / "files.txt").write_text("a.emc\nb.emc\n")
    (facility.folder / "detectors.txt").write_text("detector.h5\nmoved.h5\n")
    config = facility.folder / "config.ini"
    config.write_text("[emc]\nin_photons_list = files.txt\nin_detector_list = detectors.txt\n")
    intake_of(config, target).look()
    store = Store.open(target)
    first, second = np.split(store.pixels.detector.q_voxels, 2)
    assert store.header.setup_patterns == (60, 40) and second[:, 0] - first[:, 0] == pytest.approx(0.7)
    assert store.patterns(np.arange(60, 100)).pixels.min() >= len(first)


def test_masks_that_differ_in_every_file_do_not_make_the_store_ever_wider(facility, simulation, target, monkeypatch):
    monkeypatch.setattr(growing, "FREE_SETUPS", 2)
    n_pixels, bad = len(simulation.experiment.detector), np.argsort(-simulation.photons.powder(35 * 35))[:5]
    for number, pixel in enumerate(bad):
        facility.write(f"{number}.emc", 40 * number, 40 * number + 40)
        with h5py.File(shutil.copy(facility.folder / "detector.h5", facility.folder / f"{number}.h5"), "r+") as file:
            file["mask"][pixel] = IGNORED
    for name, suffix in (("files", "emc"), ("detectors", "h5")):
        (facility.folder / f"{name}.txt").write_text("".join(f"{number}.{suffix}\n" for number in range(5)))
    (facility.folder / "config.ini").write_text("[emc]\nin_photons_list = files.txt\nin_detector_list = detectors.txt")
    intake_of(facility.folder, target).look()
    store, expected = Store.open(target), simulation.photons.view(160, 200).powder(n_pixels)
    last, expected[bad[[0, 4]]] = store.patterns(np.arange(160, 200)), 0
    assert store.header.setup_patterns == (160, 40) and last.missing.pixels.tolist() == [bad[4]] * 40
    assert np.array_equal(last.powder(n_pixels), expected * (simulation.experiment.detector.mask < IGNORED))


def test_patterns_of_an_earlier_import_keep_their_halves_and_are_not_added_again(facility, target, holds):
    semc_dask.import_patterns(
        facility.write("a.emc", 0, 100), target, options=InputOptions(detector=facility.folder / "detector.h5")
    )
    halves = held(target)
    facility.write("a.emc", 30, 150)
    (intake := intake_of(facility.folder, target)).look()
    assert holds((0, 150)) and halves.items() <= held(target).items()
    assert "held 30 patterns that are in none of the followed files" in intake.warnings()[0]
