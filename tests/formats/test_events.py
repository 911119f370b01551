"""CrystFEL's lists of events choose frames, and all that goes with a frame follows it."""

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask import InputError
from semc_dask.formats.dragonfly.lists import read_list
from semc_dask.formats.files.provenance import Provenance
from tests.containers import binary, config, save
from tests.formats.facility import DETECTOR, EDGE, FLAGS, corner, cxi, frames, geom, read

A, B = frames(20, seed=1), frames(10, seed=2)


def listed(folder, *lines, end="\n"):
    (folder / "hits.lst").write_bytes("".join(line + end for line in lines).encode())
    return folder / "hits.lst"


@pytest.fixture
def folder(tmp_path):
    cxi(tmp_path / "a.cxi", A)
    cxi(tmp_path / "run b.cxi", B)
    return tmp_path


@pytest.mark.parametrize("options", [{}, {"dataset": "entry_1/data_1/data"}, {"detector": "det.geom"}])
def test_events_choose_frames_with_any_way_to_name_the_dataset(folder, monkeypatch, options):
    monkeypatch.chdir(folder)
    geom(folder / "det.geom", data="/entry_1/data_1/data")
    path = listed(folder, "a.cxi //3", "a.cxi //12", "a.cxi //19")
    assert np.array_equal(read(path, **options).counts, A[[3, 12, 19]])
    found = semc_dask.info(path, options=semc_dask.InputOptions(**options))
    assert (found.patterns, found.left_out_patterns, found.photons) == (3, 0, A[[3, 12, 19]].sum())


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_patterns_come_in_the_order_of_the_lines_and_a_repeat_is_left_out(folder, end):
    lines = ["# hits", "run b.cxi //9", "a.cxi\t//7  ; bright", "", '"run b.cxi" //0', "./a.cxi //7", "a.cxi//2"]
    found = read(listed(folder, *lines, "run b.cxi", end=end))
    assert np.array_equal(found.counts, [B[9], A[7], B[0], A[7], A[2], *B])
    assert found.left_out == [3, 5, 14]
    assert "repeating an event of the list: 3 patterns (3, 5, 14)" in found.said


def test_frames_that_are_not_chosen_have_no_say(folder):
    data = A.astype("f4")
    data[[0, 4, 19]] = 1e4 + np.random.default_rng(0).random((3, EDGE, EDGE))
    distances = np.where(np.arange(20) < 10, 0.1, 0.2)
    path = cxi(folder / "a.cxi", data, distance=distances, corner_position=corner(0))
    with h5py.File(path, "a") as file:
        del file[f"{DETECTOR}/data"]
        file.create_dataset(f"{DETECTOR}/data", data=data, chunks=(8, EDGE, EDGE), compression="gzip")
    found = read(listed(folder, "a.cxi //5", "a.cxi //3", "a.cxi //9"))
    assert np.array_equal(found.counts, A[[5, 3, 9]])
    assert found.source.detector.setup_of is None and not found.said
    assert read(listed(folder, "a.cxi //15", "a.cxi //3", "a.cxi //12")).source.table.setup.tolist() == [1, 0, 1]


def test_masks_and_background_weights_follow_their_frames(folder):
    mask, weights = np.zeros(A.shape, "u2"), 1 + np.arange(20) / 10
    mask[12, 4, 5] = mask[3, 6, 7] = mask[8] = 1
    cxi(folder / "a.cxi", A, mask=mask, data_white=np.full((EDGE, EDGE), 0.01), background_weighting=weights)
    found = read(listed(folder, "a.cxi //12", "a.cxi //8", "a.cxi //1"))
    assert np.argwhere(found.missing).tolist() == [[0, 4, 5]] and found.left_out == [1]
    assert "own frame's mask are left out of 1 pattern (0)" in found.said
    expected = found.source.table.background_scale * found.source.background[0]
    assert expected == pytest.approx(0.01 * weights[[12, 8, 1]])


@pytest.mark.parametrize("by_frame", [False, True])
def test_a_blacklist_and_scales_have_a_line_for_each_event_or_for_each_frame(folder, by_frame):
    listed(folder, "a.cxi //12", "run b.cxi //1", "a.cxi //3")
    rows = slice(None) if by_frame else [12, 21, 3]
    np.savetxt(folder / "black.txt", (np.arange(30) == 21)[rows], "%d")
    np.savetxt(folder / "scales.txt", (1.0 + np.arange(30))[rows])
    np.save(folder / "background.npy", np.full((EDGE, EDGE), 0.001))
    keys = ["in_photons_list = hits.lst", "blacklist_file = black.txt", "background_file = background.npy"]
    path = config(folder, *keys, "bgscale_file = scales.txt", "scale_file = scales.txt", "update_scale = 0")
    found = read(path)
    assert found.left_out == [1]
    assert found.source.table.background_scale.tolist() == [13, 22, 4]
    assert found.source.table.given_fluence == pytest.approx([13 / 8.5, 1, 4 / 8.5])
    np.savetxt(folder / "black.txt", [0] * 4, "%d")
    with pytest.raises(InputError, match=r"has 4 entries for 3 patterns.* each of the 30 frames"):
        read(path)


def test_weights_in_the_frames_file_are_in_its_order_even_if_all_frames_are_chosen(folder):
    cxi(folder / "a.cxi", A[:3], background_weighting=[1.0, 2, 3])
    listed(folder, "a.cxi //2", "a.cxi //0", "a.cxi //1")
    np.save(folder / "background.npy", np.full((EDGE, EDGE), 0.001))
    path = config(folder, "in_photons_list = hits.lst", "background_file = background.npy", "bgscale_file = a.cxi")
    assert read(path).source.table.background_scale.tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("sets", "dataset", "events"),
    [
        ({"entry_1/d": A[:4], "entry_2/d": A[4:]}, "/%/d", ["entry_2//9", "entry_1//3"]),
        ({"run_1/d": A[:4], "run_2/d": A[4:]}, "run_%/d", ["2//9", "run_1//3"]),
        ({"entry_1/d": A}, "entry_1/d", ["entry_1//13", "//3"]),
        ({f"data/tag{n}/d": A[n] for n in range(20)}, "/data/%/d", ["tag13//", "tag3//"]),
        ({"a/x/d": A[:5], "a/y/d": A[5:10], "b/x/d": A[10:]}, "/%/%/d", ["b/x//3", "a/x//3"]),
        ({"d": A.reshape(4, 5, EDGE, EDGE)}, "/d", ["//2/3", "//0/3"]),
    ],
)
def test_groups_come_before_the_slashes_and_axes_after_them(tmp_path, sets, dataset, events):
    save(tmp_path / "a.h5", sets)
    path = listed(tmp_path, *(f"a.h5 {event}" for event in events))
    assert np.array_equal(read(path, detector=geom(tmp_path / "g.geom", data=dataset)).counts, A[[13, 3]])


def test_any_kind_of_file_has_events(tmp_path):
    binary(tmp_path / "a.emc", frames(200).reshape(200, -1))
    np.save(tmp_path / "b.npy", B)
    save(tmp_path / "c.h5", {"data/data": A[0]})
    save(tmp_path / "d.h5", {"hits": A, "blanks": 0 * A})
    lines = "a.emc //150", "b.npy //4", "c.h5 //", "a.emc //2", "d.h5 /hits //6", "a.emc //5"
    found = read(listed(tmp_path, *lines), frame_shape=(EDGE, EDGE), **FLAGS)
    assert np.array_equal(found.counts, [frames(200)[150], B[4], A[0], frames(200)[2], A[6], frames(200)[5]])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a.cxi //20", "line 2 asks for the event //20, but a.cxi has the events //0 to //19"),
        ("a.cxi //1/2", "has the events //0 to //19"),
        ("a.cxi //", "has the events //0 to //19"),
        ("a.cxi //-1", "does not end in whole numbers"),
        ("a.cxi //1x", "does not end in whole numbers"),
        ("a.cxi entry_2//1", "has no such group"),
        ("a.cxi 12", "write //12"),
        ("gone.cxi //1", "gone.cxi: no such file"),
    ],
)
def test_an_event_that_is_not_there_is_refused(folder, refusal, line, cause):
    assert cause in refusal("info", listed(folder, "a.cxi //0", line), "--dataset", "entry_1/data_1/data")


def test_the_choice_is_part_of_the_identity_and_its_spelling_is_not(folder):
    def identity(*lines):
        return read(listed(folder, *lines)).source.identity

    assert identity("a.cxi //1", "a.cxi //2") == identity("# hits", "./a.cxi  //01", "a.cxi entry_1//2")
    choices = [["a.cxi //1", "a.cxi //2"], ["a.cxi //2", "a.cxi //1"], ["a.cxi //1"], ["a.cxi"]]
    assert len({identity(*lines) for lines in choices}) == 4


def test_a_list_that_runs_ahead_names_each_file_once_with_its_events(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder / "home"))
    path = listed(folder, "~/later.cxi //1", "a.cxi", "~/later.cxi //5")
    entries = read_list(path, folder, Provenance(is_growing=True))
    assert [(each.path, each.choice) for each in entries] == [
        (folder / "home/later.cxi", ("//1", "//5")),
        (folder / "a.cxi", ()),
    ]
