"""A missing value is not zero photons: it is absent from its own frame, and only there."""

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.store.reading import Store
from tests.containers import save
from tests.formats.facility import DETECTOR, FLAGS, RADIUS, cxi, frames, geom, read
from tests.formats.test_storage import source, virtual
from tests.plain import dense

DATA = frames(120)


def filled(dtype, filler):
    return lambda folder, absent: cxi(folder / "run.cxi", np.where(absent, filler, DATA).astype(dtype))


def flagged(folder, absent):
    return cxi(folder / "run.cxi", np.where(absent, 7, DATA), mask=absent * np.uint32(0xFFFFFFFF))


def unwritten(folder, absent):
    with h5py.File(cxi(folder / "run.cxi", None), "a") as file:
        values = file.create_dataset(f"{DETECTOR}/data", DATA.shape, "u2", chunks=(1, 16, 32))
        for frame, half in np.argwhere(~absent[:, ::16, 0]):
            values[frame, 16 * half : 16 * half + 16] = DATA[frame, 16 * half : 16 * half + 16]
    return folder / "run.cxi"


def unmapped(folder, absent):
    save(folder / "a.h5", {"data": DATA})
    places = [np.s_[frame, 16 * half : 16 * half + 16] for frame, half in np.argwhere(~absent[:, ::16, 0]).tolist()]
    parts = [(place, source(shape=DATA.shape)[place]) for place in places]
    return virtual(cxi(folder / "run.cxi", None), parts, DATA.shape, f"{DETECTOR}/data")


def zeros_among_noise(folder, absent):
    noisy = 50 * DATA + np.random.default_rng(0).normal(0, 3, DATA.shape)
    return cxi(folder / "run.cxi", (noisy * ~absent).astype("f4"))


WAYS = {
    "NaN": filled("f4", np.nan),
    "-inf": filled("f2", -np.inf),
    "largest uint8": filled("u1", 255),
    "largest uint16": filled("u2", 65535),
    "65535 in a wider type": filled("f4", 65535),
    "largest uint32": filled("u4", 2**32 - 1),
    "least int16": filled("i2", -32768),
    "-1": filled("i4", -1),
    **{write.__name__: write for write in (flagged, unwritten, unmapped, zeros_among_noise)},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("first", "stop"), [(0, 4), (50, 70), (0, 110)])
def test_a_module_that_is_lost_for_a_stretch(tmp_path, way, first, stop):
    absent = np.zeros(DATA.shape, bool)
    absent[first:stop, 16:] = True
    found = read(WAYS[way](tmp_path, absent))
    np.testing.assert_array_equal(found.missing, absent)
    np.testing.assert_array_equal(found.counts, DATA * ~absent)
    assert not found.ignored.any() and not found.left_out and "centre" not in found.said
    assert f"{stop - first} patterns ({first} to {stop - 1}): 512 pixels" in found.said


@pytest.mark.parametrize("way", WAYS)
def test_empty_frames_are_left_out_and_a_gap_is_ignored(tmp_path, way):
    absent = np.zeros(DATA.shape, bool)
    absent[30:], absent[:, :16] = True, True
    found = read(WAYS[way](tmp_path, absent))
    assert found.left_out == [*range(30, 120)] and "90 patterns (30 to 119)" in found.said
    np.testing.assert_array_equal(found.ignored, absent[0])
    np.testing.assert_array_equal(found.counts[:, 16:], (DATA * ~absent)[:, 16:])
    assert not found.missing.any() and found.counts.max() < 20


def test_a_frame_of_any_one_large_value_is_filler_but_a_blank_is_not(tmp_path):
    data = DATA.copy()
    data[7], data[8] = 4095, 0
    found = read(cxi(tmp_path / "run.cxi", data))
    assert found.left_out == [7] and found.counts.sum() == data.sum() - data[7].sum()


@pytest.mark.parametrize("stated_by", ["saturation_value", "max_adu", "saturation_map", "nothing"])
def test_saturated_values_are_missing(tmp_path, stated_by):
    data = np.random.default_rng(0).poisson(60 * np.exp(-RADIUS / 3), DATA.shape).clip(0, 15).astype("u2")
    lines = {"max_adu": "max_adu = 14", "saturation_map": "saturation_map = /limits"}
    if stated_by in lines:
        path = save(tmp_path / "run.h5", {"data/data": data, "limits": np.full((32, 32), 14.0)})
        found = read(path, detector=geom(tmp_path / "a.geom", lines[stated_by]))
    else:
        found = read(cxi(tmp_path / "run.cxi", data, saturation_value=None if stated_by == "nothing" else 15))
    shares = (data == 15).mean(0)
    assert found.ignored[shares > 0.8].all() and not found.ignored[shares < 0.25].any() and "saturated" in found.said
    np.testing.assert_array_equal(found.missing, (data == 15) & ~found.ignored)
    np.testing.assert_array_equal(found.counts, data * (data < 15))


def test_the_store_has_what_the_file_lacks(tmp_path):
    absent = np.zeros(DATA.shape, bool)
    absent[40:80, 16:], absent[100] = True, True
    store = Store.open(semc_dask.import_patterns(unmapped(tmp_path, absent), tmp_path / "s.zarr"))
    assert store.numbers().tolist() == [*range(100), *range(101, 120)]
    found = dense(store.patterns(store.numbers()).missing, 1024) > 0
    np.testing.assert_array_equal(found, np.delete(absent, 100, 0).reshape(119, -1))


def test_a_file_that_is_listed_twice_counts_once(tmp_path):
    np.save(tmp_path / "a.npy", DATA)
    save(tmp_path / "b.h5", {"hits": DATA[::-2].astype("f4")})
    (tmp_path / "files.txt").write_text("a.npy\nb.h5\na.npy\n")
    found = semc_dask.info(tmp_path / "files.txt", options=semc_dask.InputOptions(**FLAGS))
    assert (found.patterns, found.left_out_patterns) == (300, 180)
    assert "180 patterns (120 to 299) are copies" in found.warnings[0]
