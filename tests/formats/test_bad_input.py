"""What is missing, damaged or too large gets a message."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semc_dask import InputError, InputOptions
from tests import containers as c
from tests.containers import CONTAINERS, load, recording, save

R = recording()


def npy(folder, array, name="frames.npy"):
    np.save(folder / name, array)
    return folder / name


def text(folder, content, name="file.txt"):
    (folder / name).write_text(content)
    return folder / name


def stack(folder, frames=R.frames, **options):
    return npy(folder, frames), R.flags | options


def claimed(folder, shape):
    with h5py.File(folder / "claim.h5", "w") as file:
        file.create_dataset("frames", shape, "u1", chunks=(1, 12, 10))[0, :12, :10] = 1
    return folder / "claim.h5", R.flags


def virtual(folder):
    layout = h5py.VirtualLayout(R.frames.shape, "i8")
    layout[:] = h5py.VirtualSource("module.h5", "frames", R.frames.shape)
    with h5py.File(folder / "virtual.h5", "w") as file:
        file.create_virtual_dataset("frames", layout)
    return folder / "virtual.h5", R.flags


def packed(folder):
    with h5py.File(folder / "packed.h5", "w") as file:
        frames = file.create_dataset("x", (1, 12, 10), "u1", compression=500, allow_unknown_filter=True)
        frames.id.write_direct_chunk((0, 0, 0), b"packed")
    return folder / "packed.h5", R.flags


def cut(path):
    path.write_bytes(path.read_bytes()[:-9])
    return path


def swapped_config(folder):
    npy(folder, R.frames.swapaxes(1, 2))
    return c.config(folder, "in_photons_file = frames.npy", head=c.parameters_text(R)), {}


def with_detector(folder, content, name="det.dat"):
    return npy(folder, R.frames), {"detector": text(folder, content, name)}


def with_geom(old, new):
    return lambda f: with_detector(f, c.geom_text(R).replace(old, new), "a.geom")


FAULTS = {
    "no geometry": (lambda f: (npy(f, R.frames), {}), "--distance-mm, --pixel-size-mm .* --detector"),
    "no shape": (lambda f: (c.binary(f / "p.emc", R.flat), R.flags), "no frame shape"),
    "no panels": (lambda f: stack(f, R.frames.reshape(6, 3, 4, 10)), "where their panels are"),
    "fractions": (lambda f: stack(f, R.frames * 0.5), "0.5 in pixel .*--adu-per-photon"),
    "tiny fractions": (lambda f: stack(f, R.frames * 1e-9), "not a photon count"),
    "negative": (lambda f: stack(f, -R.frames), "not a photon count"),
    "complex": (lambda f: stack(f, R.frames * 1j), "complex"),
    "pickle": (lambda f: stack(f, np.array([{}])), "Python objects"),
    "all NaN": (lambda f: stack(f, R.frames * np.nan), "only 0 pixels"),
    "mask as input": (lambda f: stack(f, R.bad), "--mask"),
    "detector as input": (lambda f: (c.hdf5_detector(f / "d.h5", R), {}), "with --detector"),
    "geom as input": (lambda f: (text(f, c.geom_text(R)), {}), "with --detector"),
    "text detector as input": (lambda f: (text(f, c.detector_text(R)), {}), "with --detector"),
    "empty folder": (lambda f: (f, {}), "no config.ini"),
    "two stacks": (lambda f: (save(f / "a.h5", {"a": R.frames, "b": R.frames}), {}), r"b \(6, 12, 10\).*--dataset"),
    "misspelt dataset": (lambda f: (save(f / "a.h5", {"frames": R.frames}), {"dataset": "frame"}), "is it frames"),
    "broken link": (
        lambda f: (save(f / "a.h5", {"entry_1/data_1/data": h5py.ExternalLink("gone.h5", "x")}), {}),
        "gone.h5",
    ),
    "virtual source": (virtual, "module.h5, which is missing"),
    "compression": (packed, "filter 500.*hdf5plugin"),
    "unwritten": (lambda f: claimed(f, (10**7, 12, 10)), "never written"),
    "too many patterns": (lambda f: claimed(f, (10**12, 12, 10)), "limit of 100,000,000"),
    "too many pixels": (lambda f: claimed(f, (1, 10**6, 10**6)), "33,554,432"),
    "cut npy": (lambda f: (cut(npy(f, R.frames)), R.flags), "truncated"),
    "cut dense": (lambda f: (cut(c.dense_integers(f / "p.emc", R.flat)), R.flags), "truncated"),
    "dark simulation": (lambda f: (c.singfel(f, c.Recording(0 * R.frames, R.bad, R.center)), {}), "diffr"),
    "swapped detsize": (swapped_config, "axes look swapped"),
    "mask polarity": (lambda f: stack(f, mask=npy(f, R.bad, "m.npy")), "9% of it.*--mask-polarity"),
    "turned mask": (lambda f: stack(f, mask=npy(f, R.bad.T, "m.npy")), "axes look swapped"),
    "short mask": (lambda f: stack(f, mask=text(f, "0 1")), "has 2 values for 120 pixels"),
    "misspelt mask": (lambda f: stack(f, mask=f / "Frames.npy"), "is it frames.npy"),
    "no mask file": (lambda f: stack(f, mask_polarity="1-bad"), "holds no mask"),
    "negative background": (lambda f: stack(f, background=npy(f, -R.frames[0], "b.npy")), "negative"),
    "indices as blacklist": (lambda f: stack(f, blacklist=text(f, "0\n4\n")), "line 2 has '4'"),
    "short blacklist": (lambda f: stack(f, blacklist=text(f, "0\n1\n")), "2 entries for 6"),
    "full blacklist": (lambda f: stack(f, blacklist=text(f, "1\n" * 6)), "leaves out all"),
    "flags and detector": (lambda f: stack(f, detector=c.hdf5_detector(f / "d.h5", R)), "Leave out --distance-mm"),
    "short detector": (lambda f: with_detector(f, "9" + c.detector_text(R)), "120 pixels, but its first line says"),
    "vast detector": (lambda f: with_detector(f, "9" * 12 + c.detector_text(R)), "33,554,432"),
    "torn detector": (lambda f: with_detector(f, c.detector_text(R)[:-20]), "line 121"),
    "no clen": (with_geom("clen = 0.3", ""), "no clen.*--distance-mm"),
    "clen elsewhere": (with_geom("0.3", "/motor"), "clen from /motor"),
    "thousands": (with_geom("500.0000", "5,000"), "decimal comma"),
    "misspelt key": (with_geom("p1/corner_y", "p1/cornr_y"), "no p1/corner_y.*cornr_y"),
    "bad direction": (with_geom("fs = y", "fs = up"), "not a direction"),
    "vast panel": (with_geom("max_fs = 9", "max_fs = 1e12"), "33,554,432"),
    "other frames": (with_geom("max_fs = 9", "max_fs = 19"), r"describes \(12, 20\)"),
    "missing mask": (with_geom("dim0", "mask_file = gone.h5\nmask = /m\ndim0"), "gone.h5.*--mask"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_with_its_remedy(tmp_path, fault):
    make, message = FAULTS[fault]
    path, options = make(tmp_path)
    with pytest.raises(InputError, match=message):
        load(path, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"distance_mm": -1},
        {"adu_per_photon": float("nan")},
        {"center_pixels": 3},
        {"frame_shape": (2.5, 3)},
        {"polarization": "z"},
        {"wavelength_angstrom": 1, "photon_energy_ev": 9000},
    ],
)
def test_an_impossible_option_is_named_by_its_flag(options):
    with pytest.raises(InputError, match="--" + [*options][-1].replace("_", "-")):
        InputOptions(**options)


def valid_or_refused(path, options):
    try:
        source, counts, _ = load(path, **options)
    except InputError as error:
        assert error.cause and error.remedy
    else:
        assert np.isfinite(source.detector.q_voxels).all() and counts.min() >= 0


JUNK = st.binary(max_size=5) | st.sampled_from([b"-", b"9999999", b"e99", b",", b"\n", b"nan", b"/", b"%", b"=", b"0"])


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("parameters", "config.ini"),
        ("parameters", "mask.byt"),
        ("list", "runs/all.txt"),
        ("text detector", "det.dat"),
        ("geom", "tiles.geom"),
        ("npy", "frames.npy"),
        ("npy", "mask.npy"),
        ("dense_floats", "photons.emc"),
    ],
)
def test_damaged_bytes_give_valid_data_or_a_message(tmp_path, name, file):
    path, options = CONTAINERS[name](tmp_path, R)
    whole = (tmp_path / file).read_bytes()

    @given(st.integers(0, 140) | st.integers(0, len(whole)), st.integers(0, 12) | st.none(), JUNK)
    def check(at, removed, junk):
        (tmp_path / file).write_bytes(whole[:at] + junk + whole[at + (len(junk) if removed is None else removed) :])
        valid_or_refused(path, options)

    check()


ODDITIES = [None, 0, -1.0, np.nan, 1e300, "text", np.zeros(0), np.zeros((2, 3)), np.ones(3), np.ones((5, 2, 2, 2))]


@pytest.mark.parametrize("name", ["cxi", "cxi modules", "cxi pixel map", "skopi", "singfel", "emcfile", "condor"])
def test_an_odd_dataset_gives_valid_data_or_a_message(tmp_path, name):
    path, options = (c.condor(tmp_path, R), {}) if name == "condor" else CONTAINERS[name](tmp_path, R)
    target, names = tmp_path / "photons.emc" if name == "emcfile" else path, []
    whole = target.read_bytes()
    with h5py.File(target) as file:
        file.visit(names.append)

    @settings(max_examples=30)
    @given(st.sampled_from(names), st.sampled_from(range(len(ODDITIES))))
    def check(dataset, oddity):
        target.write_bytes(whole)
        with h5py.File(target, "r+") as file:
            del file[dataset]
            if ODDITIES[oddity] is not None:
                file[dataset] = ODDITIES[oddity]
        valid_or_refused(path, options)

    check()
