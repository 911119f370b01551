"""Photon and detector files, whole and damaged. The files are written here from the formats' description."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from semc_dask import InputError, info
from semc_dask.cli.main import main
from semc_dask.data.photons import Photons
from semc_dask.formats.dragonfly.detector_file import read_detector
from semc_dask.formats.dragonfly.photon_file import open_photons, write_photons
from tests.containers import binary, emcfile, ragged
from tests.data.test_photons import frames
from tests.plain import dense


def ours(path, counts):
    write_photons(path, counts.shape[1], [Photons.from_dense(counts[:1]), Photons.from_dense(counts[1:])])


def read_all(path):
    with open_photons(path) as file:
        parts = [file.read(first, first + 4) for first in range(0, file.n_patterns, 4)]
        return file.n_pixels, parts


@pytest.mark.parametrize("write", [binary, ragged, emcfile, ours])
@given(frames)
def test_every_layout_gives_the_same_counts(tmp_path_factory, write, counts):
    path = tmp_path_factory.getbasetemp() / "layout.emc"
    write(path, counts)
    n_pixels, parts = read_all(path)
    np.testing.assert_array_equal(dense(Photons.joined(parts), n_pixels), counts)


@given(st.integers(0, 1200), st.binary(min_size=1, max_size=4), st.booleans())
def test_a_damaged_binary_file_gives_valid_photons_or_a_message(tmp_path_factory, at, junk, in_header):
    path = tmp_path_factory.getbasetemp() / "damaged.emc"
    binary(path, np.arange(30).reshape(5, 6) % 4)
    at, whole = at % 12 if in_header else 1024 + at % 170, path.read_bytes()
    path.write_bytes(whole[:at] + junk + whole[at + len(junk) :])
    try:
        n_pixels, parts = read_all(path)
    except InputError as error:
        assert error.source == str(path)
    else:
        assert all(((part.pixels >= 0) & (part.pixels < n_pixels) & (part.counts >= 0)).all() for part in parts)


def test_info_totals_pass_32_bits_and_include_masked_pixels(project, capsys):
    ragged(project.with_name("photons.emc"), np.full((3, 35 * 35), 1_000_000))
    assert main(["info", str(project), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["patterns"], found["pixels"], found["photons"]) == (3, 1225, 3 * 1225 * 1_000_000)


def test_info_gives_the_resolution_at_the_edge(project, capsys):
    angle = np.arctan(17 / 60)
    assert info(project.parent).edge_resolution_angstrom == pytest.approx(2.0 / (2 * np.sin(angle / 2)))
    project.write_text(project.read_text().replace("lambda", "# lambda"))
    assert main(["info", str(project)]) == 0
    assert "unknown, since no wavelength is given" in capsys.readouterr().out


def test_a_writers_own_number_over_the_frame_type_does_no_harm(project, rng):
    counts = rng.poisson(1, (6, 1225))
    for number in (1, 77):
        patched(2, number)(project.with_name("photons.emc"), counts)
        assert info(project).photons == counts.sum()


def cut(write, size):
    def damage(path, counts):
        write(path, counts)
        path.write_bytes(path.read_bytes()[:size])

    return damage


def patched(word, value):
    def damage(path, counts):
        binary(path, counts)
        words = np.fromfile(path, "<i4")
        words[word] = value
        words.tofile(path)

    return damage


def doubled(path, counts):
    binary(path, counts)
    path.write_bytes(2 * path.read_bytes())


PHOTON_FAULTS = {
    "empty file": (cut(binary, 0), "truncated"),
    "cut in the lengths": (cut(binary, 1040), "truncated"),
    "cut at the end": (cut(binary, -4), "truncated"),
    "cut hdf5": (cut(ragged, 5000), "truncated"),
    "huge header": (patched(0, 2**31 - 1), "truncated"),
    "joined files": (doubled, "more than its header"),
    "negative length": (patched(256, -1), "negative number"),
    "index too high": (patched(256 + 12, 1225), "pattern 0 has pixel index 1225, out of the range 0 to 1224"),
    "negative index": (patched(256 + 12, -3), "pixel index -3"),
    "negative count": (lambda path, counts: ragged(path, -counts), "impossible photon count"),
    "other detector": (
        lambda path, counts: ragged(path, counts[:, :1000]),
        "has 1000 pixels in a pattern, but the detector",
    ),
    "no photons": (lambda path, counts: binary(path, 0 * counts), "no photons"),
    "no photons in hdf5": (lambda path, counts: ragged(path, 0 * counts), "no photons"),
    "only masked photons": (
        lambda path, counts: binary(path, 0 * counts + (np.arange(1225) == 612)),
        "no photons in the pixels with mask 0",
    ),
    "no patterns": (lambda path, counts: ragged(path, counts[:0]), "no patterns"),
    "other hdf5": (lambda path, counts: h5py.File(path, "w").close(), "no dataset 'place_ones'"),
}


@pytest.mark.parametrize("fault", PHOTON_FAULTS)
def test_a_bad_photon_file_is_refused_and_nothing_is_written(project, tmp_path, refusal, rng, fault):
    damage, cause = PHOTON_FAULTS[fault]
    damage(project.with_name("photons.emc"), rng.poisson(1, (6, 1225)))
    message = refusal("run", project, "-o", tmp_path / "out")
    assert "photons.emc" in message and cause in message
    assert not (tmp_path / "out").exists()


def change(path, name, function):
    with h5py.File(path, "r+") as file:
        values = function(file.pop(name)[()])
        if values is not None:
            file[name] = values


@pytest.mark.parametrize(
    ("name", "function", "cause"),
    [
        ("corr", lambda values: None, "no dataset 'corr'"),
        ("qx", lambda values: values[:-1], "different lengths"),
        ("qx", lambda values: values * np.nan, "NaN"),
        ("qx", lambda values: values * 1e4, "voxels"),
        ("qx", lambda values: "text", "not as real numbers"),
        ("qz", lambda values: np.linspace(-5, 5, len(values)), "Ewald sphere"),
        ("mask", lambda values: values * 100, "mask values"),
        ("mask", lambda values: values * 0 + 2, "only 0 pixels with mask 0"),
    ],
)
def test_a_bad_detector_file_is_refused(project, refusal, name, function, cause):
    change(project.with_name("detector.h5"), name, function)
    message = refusal("info", project)
    assert "detector.h5" in message and cause in message


def test_a_detector_may_be_two_dimensional_and_hold_junk_under_its_mask(project):
    path = project.with_name("detector.h5")
    clean = read_detector(path)
    change(path, "qy", lambda values: np.where(clean.mask == 2, np.nan, values).reshape(35, 35))
    change(path, "qx", lambda values: np.where(np.arange(1225) == 612, 9999, values))
    change(path, "corr", lambda values: np.float32(values * 8e-8))
    change(path, "mask", lambda values: values.astype("i8"))
    found, used = read_detector(path), clean.mask < 2
    assert found.pitch_voxels == pytest.approx(clean.pitch_voxels, rel=0.1)
    np.testing.assert_array_equal(found.mask, clean.mask)
    np.testing.assert_array_equal(found.q_voxels[used], clean.q_voxels[used])
    np.testing.assert_allclose(found.correction, clean.correction, rtol=1e-5)
