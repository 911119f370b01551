"""Arrays in place of files."""

from dataclasses import replace

import dask.array
import h5py
import numpy as np
import pytest
from scipy import sparse

import semc_dask
from semc_dask import InputError, InputOptions
from semc_dask.api import arrays
from tests.plain import dense

OPTIONS = InputOptions(distance_mm=60, pixel_size_mm=1, wavelength_angstrom=2, polarization="x", beamstop_pixels=2.5)


@pytest.fixture
def frames(simulation):
    return dense(simulation.photons.take(np.arange(120)), 35 * 35).reshape(-1, 35, 35).astype(np.int32)


def test_every_kind_of_array_reads_as_its_file_does(frames, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_PIECE_BYTES", 50 * frames[0].nbytes)
    np.save(tmp_path / "frames.npy", frames)
    due = semc_dask.info(tmp_path / "frames.npy", options=OPTIONS)
    assert due.photons == frames.sum()
    kinds = [
        frames,
        np.asfortranarray(frames, ">f8"),
        dask.array.from_array(frames, (7, 20, 35)),
        np.split(frames, [80]),
    ]
    for source in kinds:
        assert semc_dask.info(source, options=OPTIONS) == due
    rows = sparse.csr_array(frames.reshape(120, -1))
    assert semc_dask.info(rows, options=replace(OPTIONS, frame_shape=(35, 35))) == due
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["other"], file["run/frames"] = frames[::-1] * 2, frames
        assert semc_dask.info(file["run/frames"], options=OPTIONS) == due
    with h5py.File(tmp_path / "two.h5") as file:
        monkeypatch.delattr(arrays, "_write_frames")  # A file that is only read needs no copy.
        dataset = file["run/frames"]
        assert semc_dask.info(dataset, options=OPTIONS) == due
    with pytest.raises(InputError, match="closed"):
        semc_dask.info(dataset, options=OPTIONS)


def test_the_options_take_arrays(frames):
    bad, left_out = np.zeros((35, 35), bool), np.arange(120) < 5
    bad[:3] = True
    plain = semc_dask.info(frames, options=OPTIONS)
    given = {"mask": [bad, dask.array.from_array(bad.T)], "mask_polarity": "1-bad", "blacklist": left_out}
    found = semc_dask.info(frames, options=replace(OPTIONS, background=np.full((35, 35), 0.01), **given))
    assert found.ignored_pixels == plain.ignored_pixels + (bad | bad.T).sum()
    assert found.left_out_patterns == 5 and found.has_background
    masked = np.ma.masked_array(frames, np.broadcast_to(bad, frames.shape))
    assert semc_dask.info(masked, options=OPTIONS).ignored_pixels == plain.ignored_pixels + bad.sum()


def test_a_run_knows_its_array_again_and_keeps_no_copy(frames, tmp_path, caplog):
    caplog.set_level("INFO", "semc_dask")
    settings = {"options": replace(OPTIONS, blacklist=np.arange(120) < 5), "max_bandlimit": 7, "phase": False}
    result = semc_dask.run(frames, tmp_path, **settings)
    assert result.summary()["patterns"]["left_out"] == 5 and not list(tmp_path.glob("arrays/source*"))
    semc_dask.run(dask.array.from_array(frames, 50), tmp_path, **settings)
    assert "already finished" in caplog.text
    frames[7, 9, 9] += 1
    with pytest.raises(InputError, match="another run"):
        semc_dask.run(frames, tmp_path, **settings)
    store = semc_dask.import_patterns(frames, tmp_path / "mine.zarr", options=OPTIONS)
    assert semc_dask.info(store).photons == frames.sum()


@pytest.mark.parametrize(
    ("source", "given", "words"),
    [
        (lambda frames: frames * 1j, {}, "real numbers"),
        (lambda frames: frames[0, 0], {}, "shape"),
        (lambda frames: frames[:0], {}, "shape"),
        (lambda frames: (lazy := dask.array.from_array(frames))[lazy.sum((1, 2)) > 0], {}, "compute_chunk_sizes"),
        (lambda frames: [frames, "more.cxi"], {}, "only arrays"),
        (lambda frames: frames, {"distance_mm": None}, "the array `source`: has no detector distance"),
        (lambda frames: frames, {"mask": np.ones(9), "mask_polarity": "1-good"}, "the array `mask`: has 9 values"),
        (lambda frames: frames, {"blacklist": np.arange(120)}, "other than 0 and 1"),
    ],
)
def test_bad_arrays_are_refused_and_leave_nothing(frames, tmp_path, source, given, words):
    with pytest.raises(InputError, match=words):
        semc_dask.run(source(frames), tmp_path / "new/out", options=replace(OPTIONS, **given))
    assert not list(tmp_path.iterdir())
