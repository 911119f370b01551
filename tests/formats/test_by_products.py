"""Sums, darks, masks and geometries beside a run's frames are passed over and named, and single hits are not."""

import h5py
import numpy as np
import pytest

from semc_dask import InputError, InputOptions
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.patterns.arrivals import arrivals
from semc_dask.formats.patterns.by_products import NoPatternsError
from tests.containers import hdf5_detector, recording, save
from tests.formats.facility import EDGE, FLAGS, RADIUS, cxi, frames, geom, read

DATA = frames(30)
SUM, FRAMES = DATA.sum(0).astype(float), "/entry_1/data_1/data"
CHEETAH = {"data/corrected": SUM, "data/data": h5py.SoftLink("/data/corrected"), "data/corrected_sigma": SUM**0.5}


def hdf5(**sets):
    return lambda path: save(path, {name.replace("__", "/"): values for name, values in sets.items()})


OTHERS = {
    "r0001-detector0-class1-sum.h5": (lambda path: save(path, CHEETAH | {"data/nframes": [30]}), "a sum of 30 frames"),
    "renamed.h5": (hdf5(data__data=SUM, data__nframes=0), "a sum of 0 frames"),
    "assembled.h5": (hdf5(data__data=np.ones((40, 40)), data__nframes=30), "a sum of 30 frames"),
    "r0001_powder.npy": (lambda path: np.save(path, SUM), "a sum of frames"),
    "class_sums.h5": (hdf5(data__data=[SUM, 2 * SUM]), "a set of sums"),
    "r1.h5": (hdf5(mean=SUM / 30), "an average of frames, in mean"),
    "exp-r0002-detector0-darkcal.h5": (hdf5(data__data=1000.5 + RADIUS), "calibration"),
    "dark_r0002.h5": (hdf5(data__data=1000.5 + RADIUS), "a dark"),
    "cells.h5": (hdf5(dark=1000.5 + DATA), "a dark"),
    "r0001-detector0-histogram.h5": (hdf5(data__data=np.ones((EDGE, EDGE, 50))), "a set of sums"),
    "peakMask.h5": (hdf5(data__data=1 * (RADIUS < 3)), "a mask, to judge by its name"),
    "v2.h5": (hdf5(data__data=1 * (RADIUS > 3)), "a mask, to judge by its values"),
    "good.npy": (lambda path: np.save(path, RADIUS > 3), "a mask"),
    "mask.byt": (lambda path: (RADIUS < 3).tofile(path), "a mask"),
    "pixels.h5": (hdf5(x=RADIUS, y=RADIUS, z=RADIUS), "no one stack of frames"),
    "det.h5": (lambda path: hdf5_detector(path, recording()), "a detector file"),
    "copy.geom": (geom, "is text"),
    "log.txt": (lambda path: path.write_text("300 hits\n"), "is text"),
}


def listed(folder, *names):
    (folder / "files.txt").write_text("\n".join(names))
    return folder / "files.txt"


@pytest.fixture(params=["own geometry", "geom", "dataset"])
def options(request, tmp_path):
    cxi(tmp_path / "run.cxi", DATA)
    if request.param == "geom":
        return {"detector": geom(tmp_path / "det.geom", data=FRAMES)}
    return {"dataset": FRAMES} if request.param == "dataset" else {}


@pytest.mark.parametrize("name", OTHERS)
def test_a_list_passes_over_what_is_no_pattern_and_names_it(tmp_path, options, name):
    write, cause = OTHERS[name]
    write(tmp_path / name)
    found = read(listed(tmp_path, name, "run.cxi"), **options)
    assert np.array_equal(found.counts, DATA) and not found.left_out
    (warning,) = found.source.warnings()
    assert warning.startswith(f"A file is passed over, since {tmp_path / name} ") and cause in warning


def test_a_file_that_arrives_by_itself_is_refused_for_the_same_reasons(tmp_path, options):
    for name, (write, _) in OTHERS.items():
        write(tmp_path / name)
    causes, given = {}, InputOptions(**options)
    for arrival in arrivals(tmp_path / "*", given, Provenance()):
        try:
            with arrival.opened(given, Provenance()) as source:
                assert (arrival.path.name, source.n_patterns) == ("run.cxi", 30)
        except NoPatternsError as error:
            causes[arrival.path.name] = error.cause
    assert causes.keys() == OTHERS.keys()
    assert not [name for name, (_, cause) in OTHERS.items() if cause not in causes[name]]
    said = read(listed(tmp_path, *OTHERS, "run.cxi"), **options).said
    assert not [name for name in OTHERS if name not in said]


def test_hits_with_a_file_each_are_patterns_whatever_their_run_is_called(tmp_path):
    names = [*(f"lysozyme_dark_{number:04d}.h5" for number in range(12)), "gypsum.h5", "high_gain.h5", "last.h5"]
    for name, frame in zip(names, DATA, strict=False):
        save(tmp_path / name, {"data/data": frame, "data/nframes": 1})
    save(tmp_path / "dark.h5", {"data/data": DATA[15:], "data/nframes": 15})
    names[-2] += " //"
    found = read(listed(tmp_path, *names, "dark.h5"), **FLAGS)
    assert np.array_equal(found.counts, DATA) and not found.said


def test_a_sum_can_be_looked_at_by_itself_but_a_list_of_sums_is_refused(tmp_path):
    paths = [save(tmp_path / f"{number}-sum.h5", CHEETAH | {"data/nframes": [30]}) for number in range(2)]
    detector = geom(tmp_path / "det.geom")
    assert np.array_equal(read(paths[0], detector=detector).counts, [SUM])
    with pytest.raises(InputError, match=r"0-sum\.h5: is a sum of 30 frames"):
        read(listed(tmp_path, *map(str, paths)), detector=detector)


@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", b"\x89HDF\r\n\x1a\n" + bytes(100)])
def test_a_damaged_file_is_not_passed_over(tmp_path, content):
    cxi(tmp_path / "run.cxi", DATA)
    (tmp_path / "more.cxi").write_bytes(content)
    with pytest.raises(InputError, match=r"more\.cxi: is (truncated|damaged)"):
        read(listed(tmp_path, "run.cxi", "more.cxi"))


@pytest.mark.parametrize(("flags", "left_out"), [([], [0]), ([1], [0, 1]), ([0], [0, 1])])
def test_a_blacklist_may_or_may_not_have_a_line_for_the_sum(tmp_path, flags, left_out):
    save(tmp_path / "sum.h5", CHEETAH)
    save(tmp_path / "run.h5", {"data/data": DATA})
    np.savetxt(tmp_path / "black.txt", [*flags, 1, *[0] * 29], "%d")
    path, detector = listed(tmp_path, "sum.h5", "run.h5"), geom(tmp_path / "det.geom")
    found = read(path, detector=detector, blacklist=tmp_path / "black.txt")
    assert found.left_out == left_out and np.array_equal(found.counts[-30:], DATA)


def test_a_folder_of_2d_classes_asks_for_keep(tmp_path, refusal):
    save(tmp_path / "classes.h5", {"intens": np.ones((2, 5, 5)), "patterns/turn_degrees": [0, 0]})
    for path in (tmp_path, tmp_path / "classes.h5"):
        message = refusal("run", path, "-o", tmp_path / "out")
        assert "holds 2D classes" in message and "--keep" in message
