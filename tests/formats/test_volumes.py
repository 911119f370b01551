"""The one reader of volumes: every container for every use, and what it works out or refuses."""

import gzip
import io
import logging
import resource
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from semc_dask.api.inputs import open_input
from semc_dask.errors import InputError
from semc_dask.formats.volumes import volume as volume_module
from semc_dask.formats.volumes.densities import as_density, as_support
from semc_dask.formats.volumes.foreign_intensity import read_foreign_intensity
from semc_dask.formats.volumes.kinds import guess_kind
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.volume import DENSITY, INTENSITY, SUPPORT, Request, Volume
from semc_dask.formats.volumes.volume_file import read_start_model, read_volume
from tests.formats import volume_files as v
from tests.formats.volume_files import DETECTOR, EDGE, IMAGE, WRITERS, hdf5, mrc_bytes

RHO, CUBE, GAPS = v.density(), v.intensity(), v.gaps()
INSIDE, RADII = RHO > 0.1, np.linalg.norm(v.offsets(), axis=-1)
HOLED = np.where(GAPS, np.nan, CUBE / CUBE[~GAPS].max())


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "semc_dask")


def saved(name, cube):
    WRITERS[name](Path(name), cube)
    return Path(name)


def written(name, content):
    Path(name).write_bytes(content)
    return Path(name)


def opened(name, use=None):
    return open_volume(Request.parse(Path(name)), use)


def to_phase(name, mask=None, polarity=None):
    return read_foreign_intensity(Request.parse(Path(name)), mask and Request.parse(Path(mask)), polarity)


def assert_holed(found):
    assert_allclose(found.values, HOLED, rtol=1e-5)
    assert found.centre == (EDGE // 2,) * 3


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_serves_every_use(name):
    assert_array_equal(read_volume(saved(name, CUBE)), CUBE.astype(float), strict=True)
    assert_allclose(to_phase(name).values, CUBE / CUBE.max(), rtol=1e-6)
    volume = opened(saved(name, RHO))
    assert guess_kind(volume) == DENSITY
    assert_array_equal(as_density(volume).values, RHO, strict=True)
    with pytest.raises(InputError, match="is a density already"):
        to_phase(name)
    assert_array_equal(as_support(opened(saved(name, np.fft.ifftshift(INSIDE)), SUPPORT)).values.sum(), INSIDE.sum())
    assert_array_equal(as_support(opened(saved(name, INSIDE), SUPPORT)).values, INSIDE)
    np.save("junk.npy", np.where(GAPS, 1e6, CUBE))
    for marks in (GAPS, ~GAPS):
        assert_holed(to_phase("junk.npy", saved(name, marks)))


def test_the_files_of_pynx_hawk_and_3d_phasing():
    blanked, corner, energy_j = np.where(GAPS, 0, CUBE), np.fft.ifftshift, 1.98644586e-25 / 2e-10
    pynx = {f"{DETECTOR}/data": blanked.T, f"{DETECTOR}/mask": GAPS.T.astype("i1"), f"{DETECTOR}/distance": 0.2}
    pynx |= {f"{DETECTOR}/x_pixel_size": 1e-3, "entry_1/instrument_1/source_1/energy": energy_j}
    assert_holed(found := to_phase(hdf5("pynx.cxi", pynx)))
    assert found.voxel_per_angstrom == pytest.approx(0.0025)
    np.savez("pynx.npz", iobs=CUBE, mask=GAPS.astype("i1"))
    assert_holed(to_phase("pynx.npz"))
    hawk = {f"{IMAGE}/data": CUBE.T, f"{IMAGE}/data_type": np.bytes_("intensity"), "cxi_version": 130}
    assert_holed(to_phase(hdf5("hawk.cxi", hawk | {f"{IMAGE}/mask": (~GAPS).T.astype("i4")})))
    whole = hdf5("whole.cxi", hawk | {f"{IMAGE}/mask": np.ones(CUBE.shape, "i4")})
    assert not np.isnan(to_phase(whole).values).any()
    shifted = {"real": corner(np.sqrt(CUBE).T), "mask": corner(~GAPS.T) * 1, "shifted": [1.0], "scaled": [1.0]}
    assert_holed(to_phase(hdf5("hawk.h5", shifted)))
    assert_allclose(read_volume(Path("hawk.h5")), blanked, rtol=1e-5)
    sets = {"data": corner(CUBE), "good pixels": corner(~GAPS).astype("i2"), "sample support": corner(INSIDE) * 1}
    assert_holed(to_phase(hdf5("input.h5", sets | {"sample retrieved": RHO[None] * 1j})))
    assert as_support(opened("input.h5", SUPPORT)).values.sum() == INSIDE.sum()
    assert_array_equal(as_density(opened("input.h5", DENSITY)).values, RHO)


def test_the_phased_images_of_pynx_and_hawk_are_densities():
    box = np.s_[4:, 2:-2, :]
    image = {"data": RHO[box].T * np.exp(0.3j), "data_type": "electron density", "data_space": "real"}
    image |= {"image_size": 1e-9 * np.array(RHO[box].T.shape), "mask": INSIDE[box].T * 0x10000 + 0x1000}
    path = hdf5("result.cxi", {f"{IMAGE}/{name}": each for name, each in image.items()})
    found = as_density(opened(path))
    assert_allclose(found.values, RHO[box], rtol=1e-6)
    assert found.voxel_angstrom == pytest.approx(10)
    assert_array_equal(as_support(opened(path, SUPPORT)).values, INSIDE[box])
    hawk = {"real": 0.6 * RHO.T, "imag": 0.8 * RHO.T, "mask": np.ones(RHO.shape), "phased": [1.0], "scaled": [1.0]}
    volume = opened(hdf5("hawk.h5", hawk | {"lambda": [2e-10], "detector_distance": [0.2], "pixel_size": [1e-3] * 3}))
    assert guess_kind(volume) == DENSITY and volume.voxel_angstrom == pytest.approx(400 / EDGE)
    assert_allclose(as_density(volume).values, RHO, atol=1e-6)


def test_a_mode_or_a_dataset_is_named_after_the_file(caplog):
    modes = np.stack([CUBE.T, CUBE, 2 * CUBE.T])
    hdf5(
        "out.h5",
        {"intens": modes, "inter_weight": np.stack([GAPS, ~GAPS, GAPS]) * 2.0, "occupancies": np.eye(3)[[1, 1, 2]]},
    )
    assert_holed(to_phase("out.h5:class=1"))
    assert_array_equal(read_start_model(Path("out.h5")), np.where(GAPS, 0, CUBE))
    assert "3 modes. A run starts from one model, which is mode 1" in caplog.text
    np.save("c.npy", modes)
    np.save("f.npy", np.asfortranarray(modes))
    np.savez_compressed("two.npz", first=CUBE.T, second=modes)
    hdf5("two.h5", {"a/cube": CUBE.T, "b/cube": modes[None]})
    written("stack.mrc", mrc_bytes(np.concatenate(modes, 2), patches={36: struct.pack("<i", EDGE), 88: b"\x91\1"}))
    for name in ("c.npy", "f.npy", "two.npz:dataset=second", "two.h5:dataset=/b/cube", "stack.mrc"):
        assert_array_equal(read_volume(Path(f"{name}:class=1")), CUBE, err_msg=name)
    assert_array_equal(read_volume(written("a:class=1", CUBE.tobytes())), CUBE)
    for name, words in {
        "out.h5": "holds 3 modes.*out.h5:class=0",
        "c.npy:class=3": "no class 3",
        "c.npy:class=-1": "no class -1",
        "two.npz": "several volumes.*two.npz:dataset=first",
        "two.h5": "several volumes",
        "two.npz:dataset=third": "no dataset 'third'",
        "two.h5:dataset=c": "no dataset 'c'",
        "c.npy:dataset=a": "holds one array",
        "c.npy:mode=1": "not understood",
        "c.npy:class=one": "not understood",
        "c.npy:kind=map": "cannot be of the kind",
        "c.npy:voxel-angstrom=0": "not allowed",
    }.items():
        with pytest.raises(InputError, match=words):
            opened(name)


@pytest.mark.parametrize(
    ("centre", "shape"),
    [
        ((14, 17, 16), (32, 32, 32)),
        ((15, 16, 16), (32, 32, 32)),
        ((15.5, 15.5, 15.5), (32, 32, 32)),
        ((15.5, 16, 13), (32, 32, 32)),
        ((9, 20, 16), (33, 33, 33)),
        ((14, 16, 20), (28, 32, 41)),
    ],
)
def test_the_centre_is_found_wherever_it_lies(centre, shape, rng, caplog):
    counts = rng.poisson(1e4 * v.intensity(centre, shape)) * (np.linalg.norm(v.offsets(centre, shape), axis=-1) > 1.5)
    counts[3, 5, 7] = 1e8
    found = to_phase(saved("a.npy", counts))
    assert tuple(np.ceil(found.centre)) == (len(found.values) // 2,) * 3
    exact = v.intensity(found.centre, found.values.shape)
    bright = (exact > 0.1) & ~np.isnan(found.values)
    assert bright.sum() > 1000
    assert_allclose(1e4 * found.values[bright], exact[bright], rtol=0.2)
    cube = read_volume(saved("a.npy", v.intensity(centre, shape)))
    first = len(cube) // 2 - 7
    assert abs(cube[(slice(first, first + 15),) * 3] - CUBE[9:24, 9:24, 9:24]).max() < 0.04 * CUBE.max()
    assert ("by the symmetry of its values" in caplog.text) == (len(set(shape)) == 1)


@pytest.mark.parametrize("edge", [32, 33])
@pytest.mark.parametrize("move", [np.fft.ifftshift, np.fft.fftshift, lambda cube: np.roll(cube, (9, 16), (0, 2))])
def test_an_intensity_that_is_wrapped_round_its_box_is_joined(edge, move):
    cube = v.intensity((16,) * 3, (edge,) * 3)
    assert_array_equal(read_volume(saved("a.npy", move(cube))), cube)


def test_what_was_read_rightly_is_left_as_it_is(rng, caplog):
    """Runs know a reference by the digest of these values, and a density knows its intensity so."""
    noisy = np.where(GAPS, -1, rng.poisson(3 * CUBE)).astype(float)
    for cube in (noisy, rng.random((9, 9, 9)), np.ones((8, 8, 8))):
        assert_array_equal(read_volume(saved("a.bin", cube)), cube, strict=True)
    assert_array_equal(
        to_phase(saved("a.bin", noisy)).values, np.where(noisy > 0, noisy / noisy.max(), np.nan).astype("f4")
    )
    assert not caplog.text


@pytest.mark.parametrize("good", [~GAPS, (RADII > 2) & (RADII < 11), RADII > 4], ids=["gaps", "ball", "beamstop"])
@pytest.mark.parametrize("filler", [None, 0, -1, np.nan, 7])
def test_a_mask_of_either_polarity_leaves_the_same_voxels(good, filler, caplog):
    np.save("cube.npy", CUBE if filler is None else np.where(good, CUBE, filler))
    for marks in (good, ~good):
        assert_array_equal(~np.isnan(to_phase("cube.npy", saved("a.bin", marks)).values), good)
        assert ("the other way round" in caplog.text) == (marks is not good)


def test_a_stated_polarity_is_obeyed():
    np.save("cube.npy", CUBE)
    for polarity, marks in {"1-good": ~GAPS, "1-bad": GAPS, "dragonfly": GAPS + 1, "cxi": GAPS * 8 + 0x1000}.items():
        assert_holed(to_phase("cube.npy", saved("a.npy", marks), polarity))
    with pytest.raises(InputError, match=r"rules out 100\.0% of the voxels"):
        to_phase("cube.npy", saved("a.npy", CUBE > 0), "1-bad")
    with pytest.raises(InputError, match="no mask to describe"):
        to_phase("cube.npy", None, "1-bad")


def test_a_mask_is_laid_on_the_gaps_that_the_intensity_shows():
    blanked = np.where(GAPS, 0, CUBE)
    for marks in (~GAPS, ~GAPS.T, np.fft.ifftshift(GAPS)):
        assert_holed(to_phase(saved("a.cxi", blanked), saved("a.npy", marks)))
    # With nothing to go by, a bare array lies as the intensity is stored.
    assert_holed(to_phase(saved("a.cxi", CUBE), saved("a.npy", ~GAPS.T)))


def test_a_symmetric_density_is_told_from_its_intensity(rng):
    def kind(values, **facts):
        return guess_kind(Volume(Path("a"), values, **facts))

    header, places = {"is_mrc": True, "voxel_angstrom": 4.0}, v.offsets()
    rod = gaussian_filter(1.0 * ((abs(places[..., 0]) < 7) & (np.hypot(places[..., 1], places[..., 2]) < 3)), 0.7)
    cage = sum(np.exp(-np.square(places - at).sum(-1) / 3) for at in np.r_[4 * np.eye(3), -4 * np.eye(3)])
    assert kind(cage, **header) == DENSITY
    for shape in (np.exp(-np.square(RADII - 5) / 2), 1.0 * (RADII < 5), rod, RHO):
        assert kind(shape) == kind(shape + rng.normal(0, 0.01 * shape.max(), shape.shape)) == DENSITY
        cube = np.fft.fftshift(abs(np.fft.fftn(shape)) ** 2)
        counts = rng.poisson(300 * cube / cube[RADII > 2].max()) * (RADII > 2)
        assert kind(cube) == kind(counts) == kind(counts, **header) == INTENSITY
    assert kind(rng.random((20, 20, 20))) is None
    assert guess_kind(opened(f"{saved('a.npy', RHO)}:kind=intensity")) == INTENSITY


def test_a_config_starts_from_the_mode_with_the_most_patterns(project):
    hdf5(project.with_name("out.h5"), {"intens": np.stack([CUBE.T, CUBE]), "occupancies": np.eye(2)[[0, 1, 1]]})
    project.write_text(project.read_text() + "start_model_file = out.h5\n")
    with open_input(project, None) as data:
        assert_array_equal(data.start_model, CUBE)


def test_a_start_model_that_looks_like_a_density_is_used_with_a_warning(caplog):
    ball = 1.0 * (RADII < 10)
    assert_array_equal(read_start_model(saved("a.bin", ball)), ball)
    assert "looks like a density" in caplog.text


def imod(flags):
    return {152: struct.pack("<2i", 1146047817, flags)}


@pytest.mark.parametrize("order", "<>")
def test_bytes_of_either_sign(order):
    levels = np.rint(255 * RHO / RHO.max())
    raised, halved = np.rint(60 + 0.75 * levels), levels // 2
    for stored, patches, due in [
        (levels.astype("u1"), {}, levels),
        (levels.astype("u1"), {80: struct.pack(f"{order}f", 255)}, levels),
        ((levels - 128).astype("i1"), {}, levels),
        (raised.astype("u1"), {}, raised - 60),
        ((raised - 128).astype("i1"), {}, raised - 60),
        ((halved - (RADII == 9)).astype("i1"), {}, halved - (RADII == 9)),
        ((255 * INSIDE).astype("u1"), {}, 255 * INSIDE),
        ((255 * INSIDE - 128).astype("i1"), {}, 255 * INSIDE),
        *[(levels.astype("u1"), imod(0), levels), ((INSIDE - 128).astype("i1"), imod(1), INSIDE)] * (order == "<"),
    ]:
        assert_array_equal(as_density(opened(written("a.mrc", mrc_bytes(stored, order, patches=patches)))).values, due)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "patches",
    [
        {212: b"D   "},
        {208: bytes(8)},
        {64: bytes(12)},
        {92: b"\0\1\1\0"},
        {28: bytes(12), 52: bytes(12), 212: bytes(4)},
    ],
    ids=["stamp", "no mark", "no axes", "extended header", "no grid"],
)
def test_a_loose_header_is_read_with_a_note(order, patches, caplog):
    found = as_density(opened(written("a.map", mrc_bytes(RHO[2:, 1:], order, patches=patches))))
    assert_array_equal(found.values, RHO[2:, 1:])
    assert found.voxel_angstrom == v.VOXEL_ANGSTROM and "a.map is read although its header has" in caplog.text


def test_other_modes_and_an_extended_header():
    levels = np.rint(100 * RHO)
    for kind in ("i2", "u2", "f2", "c8"):
        content = mrc_bytes(levels.astype(kind), patches={92: struct.pack("<i", 80)})
        assert_array_equal(opened(written("a.mrc", content[:1024] + b"x" * 80 + content[1024:])).values, levels)


def centred(values):
    return values[np.ix_(*(np.flatnonzero((values > 0.1).any(others)) for others in ((1, 2), (0, 2), (0, 1))))]


@pytest.mark.parametrize("rolls", [(16, 16, 16), (12, 0, 0), (0, -13, 19)])
@pytest.mark.parametrize("box", [np.s_[:, :, :], np.s_[8:24, 8:25, 7:24]], ids=["wide", "tight"])
def test_a_particle_that_is_wrapped_round_its_box_is_joined(rolls, box):
    rolls = np.array(rolls) * RHO[box].shape // EDGE
    found = as_density(opened(saved("a.mrc", np.roll(RHO[box], rolls, (0, 1, 2)))))
    assert_array_equal(centred(found.values), centred(RHO))


def test_two_lobes_in_a_tight_box_are_left_alone():
    lobes = sum(np.linalg.norm(v.offsets((at, 5, 5), (24, 11, 11)), axis=-1) < 5 for at in (4, 19)).astype("f4")
    assert_array_equal(as_density(opened(saved("a.mrc", lobes))).values, lobes)


def test_a_support_may_be_soft_or_inside_out_and_a_density_may_have_nan():
    assert_array_equal(as_support(opened(saved("a.npy", ~INSIDE))).values, INSIDE)
    assert_array_equal(as_support(opened(saved("a.npy", np.minimum(RHO / 0.2, 1)))).values, INSIDE)
    assert_array_equal(as_density(opened(saved("a.npy", np.where(INSIDE, RHO, np.nan)))).values, RHO * INSIDE)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_what_is_damaged_or_no_volume_is_refused(rng):
    np.save("objects.npy", np.full((3, 3, 3), Trap()))
    np.savez("objects.npz", data=np.full((3, 3, 3), Trap()))
    np.save("frames.npy", rng.poisson(CUBE[16] * rng.exponential(size=(100, 1, 1))))
    np.save("image.npy", CUBE[0])
    np.savez("empty.npz")
    packed = bytearray(saved("emd_1.map.gz", CUBE).read_bytes())
    packed[-6] ^= 1
    causes = {"objects.npy": "Python objects", "objects.npz": "Python objects", "empty.npz": "no cube"}
    causes |= {"frames.npy": "no cube", "image.npy": "no cube", written("sum.map.gz", packed): "is damaged"}
    causes[written("a.h5.gz", gzip.compress(saved("a.h5", CUBE).read_bytes()))] = "Unpack it"
    for name in ("a.npy", "packed.npz", "a.mrc", "emd_1.map.gz", "a.mrc.bz2", "a.cxi"):
        content = saved(name, CUBE).read_bytes()
        causes |= {written(f"{n}{name}", content[:n]): "damaged|truncated" for n in (20, len(content) // 2)}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_volume(Path(name))
    assert not Path("unpickled").exists()


def claims(edge):
    """Small files that each claim a cube of float32."""
    npy, shape = io.BytesIO(), (edge,) * 3
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f4", "fortran_order": False, "shape": shape})
    mrc = mrc_bytes(RHO, patches={0: struct.pack("<3i", *shape)})
    with zipfile.ZipFile("a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.npy", npy.getvalue() + bytes(1 << 20))
    for name, place in {"a.h5": "intens", "a.cxi": f"{IMAGE}/data", "hawk.h5": "real", "any.h5": "cube"}.items():
        with h5py.File(name, "w") as file:
            file.create_dataset(place, shape, "f4", chunks=(8, 8, 8))
    with h5py.File(hdf5("mask.cxi", {f"{IMAGE}/data": CUBE}), "a") as file:
        file.create_dataset(f"{IMAGE}/mask", shape, "i4", chunks=(8, 8, 8))
    contents = {"a.npy": npy.getvalue(), "a.mrc": mrc, "a.map.gz": gzip.compress(mrc)}
    return ["a.npz", "a.h5", "a.cxi", "hawk.h5", "any.h5", "mask.cxi", *(written(*each) for each in contents.items())]


@pytest.mark.parametrize(("edge", "cause"), [(4096, "limit of a cube of 1024"), (900, "GB of memory")])
def test_a_vast_cube_is_refused_from_its_header_under_a_memory_cap(edge, cause):
    script = """import sys
from semc_dask.cli.main import main
for name in sys.argv[1:]:
    assert main(["compare", name, name]) == 2"""
    names = claims(edge)
    run = subprocess.run(
        [sys.executable, "-c", script, *names],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30)),
    )
    assert run.returncode == 0, run.stderr
    assert run.stderr.count(cause) == run.stderr.count(f"claims {edge} x {edge} x {edge} voxels") == len(names)


def test_a_packed_file_with_no_header_is_unpacked_only_up_to_the_limit(monkeypatch):
    monkeypatch.setattr("semc_dask.formats.volumes.opening.MOST_EDGE", 64)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        opened(written("a.bin.gz", gzip.compress(bytes(8 * 65**3), 1)))


def test_a_failure_to_allocate_is_a_message(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(volume_module.Stored, "load", fail)
    with pytest.raises(InputError, match="too large for the memory"):
        opened(saved("a.npy", CUBE))
