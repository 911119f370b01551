"""Whatever a file points to is read, or is named. HDF5's own reading is the twin."""

from contextlib import closing

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from semc_dask import InputError
from semc_dask.formats.files import storage
from tests.containers import hdf5_detector, load, ragged, recording, save
from tests.formats.facility import DETECTOR, FLAGS, cxi, frames, geom, read

DATA, SHAPE = frames(24), (24, 32, 32)


def virtual(path, parts, shape=SHAPE, name="data", fill=0):
    """`parts` are pairs of a place and its source."""
    layout = h5py.VirtualLayout(shape, "i4")
    for place, source in parts:
        layout[place] = source
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(name, layout, fillvalue=fill)
    return path


def source(file="a.h5", name="data", shape=SHAPE):
    return h5py.VirtualSource(file, name, shape)


MAPPINGS = {
    "whole": [(np.s_[:], source())],
    "interleaved": [(np.s_[::2], source()[:12]), (np.s_[1:12:2], source()[::4])],
    "modules": [(np.s_[:20, :16], source()[4:, 16:]), (np.s_[5:, 16:, 3:9], source()[:19, :16, :12:2])],
    "single frames": [(np.s_[n], source()[23 - n]) for n in (0, 3, 4, 17)],
    "chosen hits": [(np.s_[[1, 2, 9, 20]], source()[:4]), (np.s_[10:13], source()[[0, 1, 22]])],
    "blocks": [(h5py.MultiBlockSlice(1, 6, 4, 2), source()[3:11])],
    "folded": [
        (np.s_[:12], source(name="rows", shape=(24, 1024))[6:18]),
        (np.s_[12:], source(name="cells", shape=(4, 3, 32, 32))),
    ],
    "virtual source": [(np.s_[2:], source("inner.h5")[:22])],
}


@pytest.mark.parametrize("kind", MAPPINGS)
def test_a_virtual_dataset_reads_as_in_hdf5_and_knows_its_gaps(tmp_path, kind):
    save(tmp_path / "a.h5", {"data": DATA, "rows": DATA.reshape(24, -1), "cells": DATA[:12].reshape(4, 3, 32, 32)})
    virtual(tmp_path / "inner.h5", MAPPINGS["modules"], fill=-7)
    with h5py.File(virtual(tmp_path / "v.h5", MAPPINGS[kind], fill=-7)) as file, closing(storage.Storage()) as sources:
        due, array = file["data"][()], storage.StoredArray(file["data"], sources)
        assert (due >= 0).any()
        spans = [st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True).map(sorted) for n in SHAPE]

        @given(st.tuples(*spans))
        def check(ends):
            found = array.read(box := tuple(slice(*pair) for pair in ends))
            np.testing.assert_array_equal(np.ma.getdata(found), due[box])
            np.testing.assert_array_equal(np.ma.getmaskarray(found), due[box] == -7)

        check()


@pytest.mark.parametrize("numbered", [False, True])
def test_mappings_without_a_limit_and_with_numbered_sources(tmp_path, numbered):
    endless, settings = h5py.h5s.UNLIMITED, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    space = h5py.h5s.create_simple(SHAPE, (endless, 32, 32))
    for n in range(2):
        with h5py.File(tmp_path / f"part{n}.h5", "w") as file:
            part = DATA[12 * n : 12 * n + 12] if numbered else DATA[n::2]
            file.create_dataset("data", data=part, maxshape=(None, 32, 32))
        theirs = h5py.h5s.create_simple((12, 32, 32), (endless, 32, 32))
        if not numbered:
            space.select_hyperslab((n, 0, 0), (endless, 1, 1), (2, 1, 1), (1, 32, 32))
            theirs.select_hyperslab((0, 0, 0), (1, 1, 1), None, (endless, 32, 32))
            settings.set_virtual(space, f"part{n}.h5".encode(), b"data", theirs)
    if numbered:
        space.select_hyperslab((0, 0, 0), (endless, 1, 1), (12, 1, 1), (12, 32, 32))
        settings.set_virtual(space, b"part%b.h5", b"data", theirs)
    with h5py.File(tmp_path / "v.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_INT32, space, settings)
    np.testing.assert_array_equal(read(tmp_path / "v.h5", **FLAGS).counts, DATA)


def test_more_sources_than_stay_open_and_each_is_part_of_the_identity(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_MOST_OPEN", 3)
    for n, frame in enumerate(DATA):
        save(tmp_path / f"{n}.h5", {"data": frame})
    virtual(tmp_path / "inner.h5", [(n, source(f"/moved/away/{n}.h5", shape=(32, 32))) for n in range(24)])
    before = read(virtual(tmp_path / "v.h5", [(np.s_[:], source("inner.h5"))]), **FLAGS)
    np.testing.assert_array_equal(before.counts, DATA)
    save(tmp_path / "7.h5", {"data": DATA[0], "more": 1})
    assert read(tmp_path / "v.h5", **FLAGS).source.identity != before.source.identity


def packed(path):
    with h5py.File(path, "w") as file:
        values = file.create_dataset("data", SHAPE, "i4", chunks=SHAPE, compression=500, allow_unknown_filter=True)
        values.id.write_direct_chunk((0, 0, 0), b"packed")


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "a.h5, which is missing"),
        (lambda path: save(path, {"other": DATA}), "a.h5: has no dataset 'data'"),
        (lambda path: save(path, {"data": DATA[:20]}), r"a.h5, whose shape \(20, 32, 32\)"),
        (lambda path: path.write_text("not HDF5"), "a.h5: is damaged"),
        (lambda path: save(path, {"data": h5py.ExternalLink("gone.h5", "x")}), "gone.h5, which is missing"),
        (lambda path: virtual(path, [(np.s_[:], source())]), "circle"),
        (packed, "a.h5: .* filter 500.*hdf5plugin"),
    ],
)
def test_a_source_that_cannot_be_read_is_named(tmp_path, write, cause, depth):
    write(tmp_path / "a.h5")
    virtual(tmp_path / "1.h5", [(np.s_[:], source())])
    virtual(tmp_path / "2.h5", [(np.s_[:], source("1.h5"))])
    with pytest.raises(InputError, match=cause):
        read(tmp_path / f"{depth}.h5", **FLAGS)


def master(folder):
    links = {f"entry/data/data_00000{n}": h5py.ExternalLink(f"data_{n}.h5", "entry/data/data") for n in (1, 2)}
    own = {"detectorSpecific/flatfield": np.ones((32, 32)), "detectorSpecific/pixel_mask": 2 * np.eye(32, dtype="u4")}
    own |= {"detector_distance": 0.1, "x_pixel_size": 2e-4, "beam_center_x": 16.0, "beam_center_y": 15.0}
    sets = {f"entry/instrument/detector/{name}": value for name, value in own.items()}
    return save(folder / "master.h5", links | sets | {"entry/instrument/beam/incident_wavelength": 2e-10})


def test_a_master_file_gives_all_its_stacks_its_mask_and_its_geometry(tmp_path):
    save(tmp_path / "data_1.h5", {"entry/data/data": DATA[:15]})
    with pytest.raises(InputError, match=r"data_000002 .* data_2.h5, which is missing"):
        read(master(tmp_path))
    save(tmp_path / "data_2.h5", {"entry/data/data": DATA[15:]})
    found = read(tmp_path / "master.h5")
    np.testing.assert_array_equal(found.counts, DATA)
    np.testing.assert_array_equal(found.ignored, np.eye(32))
    assert found.source.wavelength_angstrom == pytest.approx(2) and "flatfield' of master.h5 is not used" in found.said
    np.testing.assert_allclose(found.source.detector.q_voxels[0, :2], (-14.5, -15.5), atol=0.03)


def test_a_mask_behind_a_broken_link_is_not_passed_over(tmp_path):
    with pytest.raises(InputError, match=r"masks\.h5, which is missing"):
        read(cxi(tmp_path / "run.cxi", DATA, mask=h5py.ExternalLink("masks.h5", "mask")))


@pytest.mark.parametrize("way", ["itself", "virtual", "link"])
def test_a_file_that_a_swmr_writer_has_open(tmp_path, way):
    with h5py.File(tmp_path / "live.h5", "w", libver="latest") as file:
        file.create_dataset("data", data=DATA, maxshape=(None, 32, 32), chunks=(1, 32, 32))
        file.swmr_mode = True
        file.flush()
        (tmp_path / "itself").write_bytes((tmp_path / "live.h5").read_bytes())
    virtual(tmp_path / "virtual", [(np.s_[:], source("itself"))])
    save(tmp_path / "link", {"data": h5py.ExternalLink("itself", "data")})
    np.testing.assert_array_equal(read(tmp_path / way, **FLAGS).counts, DATA)


@pytest.mark.parametrize("told_by", ["geometry", "flag", "attribute"])
def test_trains_of_cells_with_a_mask_for_each_cell(tmp_path, told_by):
    masks = np.zeros((4, 32, 32), "u4")
    masks[1, 5] = 2
    path = save(tmp_path / "run.h5", {"data/data": DATA.reshape(6, 4, 32, 32), "data/pixel_mask": masks})
    options = {"geometry": {"detector": geom(tmp_path / "a.geom")}, "flag": FLAGS | {"frame_shape": (32, 32)}}
    if told_by == "attribute":
        with h5py.File(path, "a") as file:
            file["data/data"].attrs["axes"] = "trainId:cellId:y:x"
    found, flagged = read(path, **options.get(told_by, FLAGS)), np.tile(masks, (6, 1, 1)) > 0
    np.testing.assert_array_equal(found.missing, flagged)
    np.testing.assert_array_equal(found.counts, DATA * ~flagged)


def test_modules_are_not_taken_for_cells(tmp_path):
    with h5py.File(cxi(tmp_path / "run.cxi", DATA.reshape(6, 4, 32, 32)), "a") as file:
        file[f"{DETECTOR}/data"].attrs["axes"] = "experiment_identifier:module_identifier:y:x"
    with pytest.raises(InputError, match="Give the geometry"):
        read(tmp_path / "run.cxi", detector=geom(tmp_path / "a.geom", data=f"/{DETECTOR}/data"))


def test_num_pix_may_be_a_shape(tmp_path):
    r = recording()
    with h5py.File(ragged(tmp_path / "p.h5", r.flat), "a") as file:
        del file["num_pix"]
        file["num_pix"] = [12, 10]
    np.testing.assert_array_equal(load(tmp_path / "p.h5", detector=hdf5_detector(tmp_path / "d.h5", r))[1], r.flat)
