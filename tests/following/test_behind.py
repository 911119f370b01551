"""Changes that do not show in the followed file's own size and time, and files that are not there."""

import os
import time
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.api.following import intake as intakes
from semc_dask.api.following.intake import Intake
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns import arrivals
from semc_dask.store.growing import GrowingStore
from semc_dask.store.reading import Store
from tests.following.test_intake import frames, holds, impatient, intake_of, target  # noqa: F401  Some are fixtures.

# ruff: noqa: F811
UNLIMITED = h5py.h5s.UNLIMITED


@pytest.fixture
def dense(simulation):
    return frames(simulation.photons.view(0, 200), simulation.experiment.detector).astype(np.int32)


@pytest.fixture
def taken(monkeypatch):
    """The names of the files whose patterns are read."""
    names, take = [], GrowingStore.take
    monkeypatch.setattr(GrowingStore, "take", lambda self, name, *rest: names.append(name) or take(self, name, *rest))
    return names


def grow(path, values, name="data"):
    with h5py.File(path, "a") as file:
        if name not in file:
            file.create_dataset(name, (0, values.shape[1]), values.dtype, maxshape=(None, values.shape[1]))
        file[name].resize(len(values), 0)
        file[name][:] = values


def link(path, name, file_name, place):
    with h5py.File(path, "w") as file:
        file[name] = h5py.ExternalLink(str(file_name), place)


def endless(path, source, n_pixels, block=None):
    """A virtual dataset that grows with one source or, given their length, with the number of its sources."""
    ours, theirs = (h5py.h5s.create_simple((rows, n_pixels), (UNLIMITED, n_pixels)) for rows in (0, block or 0))
    ours.select_hyperslab((0, 0), (UNLIMITED, 1), (block or 1, 1), (block or 1, n_pixels))
    theirs.select_hyperslab((0, 0), (1 if block else UNLIMITED, 1), (1, 1), (block or 1, n_pixels))
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_virtual(ours, str(source).encode(), b"data", theirs)
    with h5py.File(path, "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_INT32, ours, dcpl=settings)


def fixed(path, sources, length, n_pixels):
    layout = h5py.VirtualLayout((length * len(sources), n_pixels), np.int32)
    for number, source in enumerate(sources):
        layout[number * length : (number + 1) * length] = h5py.VirtualSource(str(source), "data", (length, n_pixels))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)


def filled(dense, count):
    return np.where(np.arange(len(dense))[:, None] < count, dense, 0)


def virtual(master, behind, dense):
    endless(master, behind / "a.h5", dense.shape[1])
    return lambda count: grow(behind / "a.h5", dense[:count])


def numbered(master, behind, dense):
    endless(master, behind / "%b.h5", dense.shape[1], 50)

    def write(count):
        for number in range(len(list(behind.iterdir())), count // 50):
            grow(behind / f"{number}.h5", dense[50 * number :][:50])

    return write


def preallocated(master, behind, dense):
    fixed(master, [behind / "a.h5"], *dense.shape)
    return lambda count: grow(behind / "a.h5", filled(dense, count))


def linked(master, behind, dense):
    link(master, "data", "../behind/a.h5", "data")
    return lambda count: grow(behind / "a.h5", dense[:count])


def nested(master, behind, dense):
    link(master, "entry_1", behind / "middle.h5", "entry")
    link(behind / "middle.h5", "entry/data_1", "view.h5", "/")
    endless(behind / "view.h5", "a.h5", dense.shape[1])
    return lambda count: grow(behind / "a.h5", dense[:count])


def relinked(master, behind, dense):
    link(master, "data", behind / "middle.h5", "data")

    def write(count):
        grow(behind / f"{count}.h5", dense[:count])
        link(behind / "middle.h5", "data", f"{count}.h5", "data")

    return write


def retargeted(master, behind, dense):
    link(master, "data", behind / "latest.h5", "data")

    def write(count):
        grow(behind / f"{count}.h5", dense[:count])
        (behind / "latest.h5").unlink(missing_ok=True)
        (behind / "latest.h5").symlink_to(f"{count}.h5")

    return write


def raw(master, behind, dense):
    with h5py.File(master, "w") as file:
        file.create_dataset("data", dense.shape, dense.dtype, external=str(behind / "a.raw"))
    return lambda count: filled(dense, count).tofile(behind / "a.raw")


@pytest.fixture
def behind(tmp_path):
    (tmp_path / "behind").mkdir()
    return tmp_path / "behind"


def lit(target):
    """The counts of the store's patterns that are not blank, in any order."""
    store = Store.open(target)
    rows = frames(store.patterns(store.numbers()), store.pixels.detector)
    return sorted(row.tobytes() for row in rows.astype(np.int32) if row.any())


def rows(values):
    return sorted(row.tobytes() for row in values)


@pytest.mark.parametrize("kind", [virtual, numbered, preallocated, linked, nested, relinked, retargeted, raw])
def test_growth_behind_a_file_is_seen_also_after_a_restart(kind, facility, behind, dense, target, taken):
    write = kind(facility.folder / "master.h5", behind, dense)
    intake = intake_of(facility.folder, target)
    assert not intake.look() and len(intake.problems) == 1
    for count in (100, 150):
        write(count)
        assert intake.look() and lit(target) == rows(dense[:count]) and not intake.problems
    intake.look()
    taken.clear()
    assert not intake.look(is_last=True) and not intake_of(facility.folder, target).look() and not taken
    write(200)
    intake = intake_of(facility.folder, target)
    assert intake.look() and lit(target) == rows(dense)
    assert Store.open(target).n_patterns == 200
    assert intake.growing.ledger.files[taken[0]].latest_ns == max(path.stat().st_mtime_ns for path in behind.iterdir())


def test_a_source_that_is_missing_is_named_and_awaited(facility, behind, dense, target):
    fixed(facility.folder / "master.h5", [behind / "a.h5", behind / "b.h5"], 100, dense.shape[1])
    grow(behind / "a.h5", dense[:100])
    (intake := intake_of(facility.folder, target)).look()
    assert "b.h5, which is missing" in intake.problems[0] and lit(target) == rows(dense[:100])
    (intake := intake_of(facility.folder, target)).look()
    assert "b.h5, which is missing" in intake.problems[0]
    grow(behind / "b.h5", dense[100:130])
    assert intake.look() and lit(target) == rows(dense[:130]) and Store.open(target).n_patterns == 130
    grow(behind / "b.h5", dense[100:])
    assert intake.look() and lit(target) == rows(dense) and not intake.problems


def test_a_missing_module_holds_back_all_frames(facility, behind, dense, target):
    layout = h5py.VirtualLayout(dense.shape, dense.dtype)
    for name, part in {"a.h5": slice(0, 700), "b.h5": slice(700, None)}.items():
        layout[:, part] = h5py.VirtualSource(str(behind / name), "data", dense[:, part].shape)
    with h5py.File(facility.folder / "master.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    grow(behind / "a.h5", dense[:, :700])
    intake = intake_of(facility.folder, target)
    assert not intake.look() and "b.h5, which is missing" in intake.problems[0]
    grow(behind / "b.h5", dense[:, 700:])
    assert intake.look() and lit(target) == rows(dense)


def test_frames_that_were_unwritten_at_first_leave_no_warning(facility, dense, target):
    intake = intake_of(facility.folder, target)
    for count in (60, 200):
        with h5py.File(facility.folder / "a.h5", "a") as file:
            file.require_dataset("data", dense.shape, dense.dtype, chunks=(1, dense.shape[1]))[:count] = dense[:count]
        assert intake.look() and Store.open(target).n_patterns == count
        assert any("Left out" in text for text in Store.open(target).header.warnings) == (count < 200)


def test_a_list_of_events_may_grow_while_its_file_stays(facility, dense, target):
    grow(facility.folder / "a.h5", dense)
    intake = intake_of(listed := facility.folder / "hits.lst", target, detector=facility.folder / "detector.h5")
    for numbers in (range(0, 40, 2), range(0, 90, 2), range(1, 91, 2)):
        listed.write_text("".join(f"a.h5 //{number}\n" for number in numbers))
        assert intake.look() and lit(target) == rows(dense[numbers])


def test_a_sum_is_named_at_once_and_once(facility, dense, target, holds, caplog, monkeypatch):
    monkeypatch.setattr(intakes, "PATIENCE_SECONDS", 1000)
    facility.write("a.emc", 0, 50)
    grow(facility.folder / "r1-sum.h5", dense.sum(0, keepdims=True))
    facility.aged(facility.folder / "r1-sum.h5")
    (intake := intake_of(facility.folder, target)).look()
    intake.look()
    assert holds((0, 50)) and "r1-sum.h5" in intake.problems[0]
    assert caplog.text.count("A file is passed over, since") == 1 and "cannot be read yet" not in caplog.text


def test_the_second_releases_stamps_are_trusted_unless_a_file_behind_is_newer(facility, behind, dense, target, taken):
    facility.write("plain.emc", 200, 260)
    write = virtual(facility.aged(facility.write("master.h5", 0, 1)), behind, dense)
    write(100)
    (intake := intake_of(facility.folder, target)).look()
    ledger = intake.growing.ledger
    files = {name: replace(entry, stamp=entry.stamp[:-3]) for name, entry in ledger.files.items()}
    intake.growing.ledger = replace(ledger, files=files)
    intake.growing.commit()
    write(200)
    taken.clear()
    assert intake_of(facility.folder, target).look() and taken == [str(facility.folder / "master.h5")]
    assert Store.open(target).n_patterns == Store.open(target).header.n_patterns == 260


def test_a_change_is_seen_though_size_and_time_stay(facility, dense, target):
    np.save(path := facility.folder / "a.npy", filled(dense, 100))
    os.utime(path, (1e9, 1e9))
    (intake := intake_of(facility.folder, target)).look()
    np.save(path, dense)
    os.utime(path, (1e9, 1e9))
    assert intake.look() and lit(target) == rows(dense)


@pytest.mark.parametrize("skew", [-3600, 0, 3600])
def test_a_change_within_the_second_is_seen_whatever_the_servers_clock(facility, dense, target, monkeypatch, skew):
    """The writer fills the file in the first pause, or else after the look, and all its times are one whole second."""
    np.save(path := facility.folder / "a.npy", filled(dense, 100))
    whole, size, pauses = (int(time.time()) + skew) * 10**9, path.stat().st_size, []
    status = SimpleNamespace(st_size=size, st_mtime_ns=whole, st_ctime_ns=whole)
    monkeypatch.setattr(arrivals, "_status", lambda *_: status)

    def sleep(seconds):
        pauses.append(seconds)
        np.save(path, dense)

    monkeypatch.setattr(intakes, "time", SimpleNamespace(monotonic=lambda: 0.0, time=time.time, sleep=sleep))
    intake_of(facility.folder, target).look(is_last=True)
    assert pauses == [2.0] and lit(target) == rows(dense)


def test_the_first_file_may_be_filled_while_it_is_imported(facility, dense, target, monkeypatch):
    np.save(path := facility.folder / "a.npy", filled(dense, 100))
    importing = intakes.import_source
    monkeypatch.setattr(intakes, "import_source", lambda *given: (importing(*given), np.save(path, dense)))
    (intake := intake_of(facility.folder, target)).look()
    assert Store.open(target).n_patterns == 200 and lit(target) == rows(dense) and not intake.warnings()


def test_a_file_that_is_filled_through_a_memory_map_is_read_once_more(facility, dense, target):
    array = np.lib.format.open_memmap(facility.folder / "a.npy", "w+", dense.dtype, dense.shape)
    array[:100] = dense[:100]
    (intake := intake_of(facility.folder, target)).look()
    array[100:] = filled(dense, 199)[100:]
    intake.look()
    array[199] = dense[199]
    intake.look(is_last=True)
    assert lit(target) == rows(dense)


def test_links_that_lead_nowhere_are_named_and_read_once_they_lead_somewhere(facility, behind, target, holds, caplog):
    facility.write("a.emc", 0, 50)
    (facility.folder / "b.emc").symlink_to(behind / "b.emc")
    (facility.folder / "loop.emc").symlink_to("loop.emc")
    (intake := intake_of(facility.folder, target)).look()
    intake.look()
    dangling, looping = intake.problems
    assert f"b.emc: is a link to {behind}/b.emc, which does not exist" in dangling and "circle" in looping
    assert caplog.text.count("passed over") == 2 and "2 files" in intake.warnings()[0]
    (facility.folder / "loop.emc").unlink()
    facility.write("../behind/b.emc", 50, 90)
    assert intake.look() and holds((0, 90)) and not intake.problems
    (facility.folder / "b.emc").unlink()
    (facility.folder / "b.emc").symlink_to(facility.write("../behind/c.emc", 70, 120))
    assert intake.look() and holds((0, 50), (70, 120))
    (behind / "c.emc").unlink()
    assert intake.look() and holds((0, 50)) and "b.emc: is a link" in intake.problems[0]


@pytest.mark.parametrize("pattern", ["r*/hits.emc", "**/*.emc"])
def test_a_glob_names_a_link_in_place_of_a_folder(facility, target, pattern):
    (facility.folder / "r1").mkdir()
    facility.write("r1/hits.emc", 0, 50)
    (facility.folder / "r2").symlink_to("moved")
    (facility.folder / "notes.txt").symlink_to("gone.txt")
    options = InputOptions(detector=facility.folder / "detector.h5")
    (intake := Intake(facility.folder / pattern, options, target, lambda: None)).look()
    (problem,) = intake.problems
    assert "r2: is a link to moved" in problem


def test_a_listed_file_that_never_comes_is_named_at_the_end(facility, target):
    facility.write("a.emc", 0, 50)
    (facility.folder / "files.txt").write_text("a.emc\nb.emc\n")
    intake = intake_of(facility.folder / "files.txt", target, detector=facility.folder / "detector.h5")
    assert intake.look() and not intake.problems
    intake.look(is_last=True)
    assert "b.emc: is listed, but is not there" in intake.problems[0]


@pytest.mark.slow
def test_the_summary_names_a_link_that_has_come_since_the_run_ended(facility, tmp_path):
    def passed_over():
        result = semc_dask.follow(
            facility.folder, tmp_path / "out", idle_seconds=0, phase=False, workers=1, max_bandlimit=5
        )
        return result.summary()["follow"]["passed_over"]

    facility.write("r0.emc", 0, 150)
    assert passed_over() == []
    (facility.folder / "r1.emc").symlink_to("../moved/r1.emc")
    (problem,) = passed_over()
    assert "r1.emc" in problem
