"""The same frames give the same photons and geometry, whatever holds them."""

import json
import os
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from semc_dask import InputOptions, import_patterns, info
from semc_dask.api.inputs import open_input
from semc_dask.cli.main import main
from semc_dask.formats.dragonfly.blacklist import read_blacklist, write_blacklist
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.patterns.opening import open_source
from tests import containers as c
from tests.containers import CONTAINERS, load, recording, save


@pytest.mark.parametrize("n_patterns", [1, 2, 19])
@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_photons_and_geometry(tmp_path, name, n_patterns):
    r = recording(n_patterns)
    path, options = CONTAINERS[name](tmp_path, r)
    source, counts, _ = load(path, **options)
    np.testing.assert_array_equal(counts, r.flat)
    np.testing.assert_allclose(source.detector.q_voxels, r.q_voxels, rtol=1e-3 if name == "skopi" else 0, atol=1e-6)
    np.testing.assert_allclose(source.detector.correction, r.correction, rtol=1e-6)
    np.testing.assert_array_equal(source.detector.mask == 2, r.bad.ravel())
    assert source.wavelength_angstrom == pytest.approx(5)
    assert source.detector.ewald_radius_voxels == pytest.approx(150, rel=1e-3)


def test_condor_and_plain_cxi_have_x_along_the_fast_axis(tmp_path):
    r = recording()
    turned = np.arange(120).reshape(12, 10).T.ravel()
    source, counts, _ = load(c.condor(tmp_path, r))
    np.testing.assert_array_equal(counts, r.flat[:, turned])
    np.testing.assert_allclose(source.detector.q_voxels, r.q_voxels[turned], atol=1e-9)
    np.testing.assert_array_equal(source.detector.mask == 2, r.bad.T.ravel())

    # By default CXI's axes run along -y and -x.
    sizes = {"x_pixel_size": r.pixel_m, "y_pixel_size": r.pixel_m}
    corner = r.xyz[:, -1, -1] + [r.pixel_m / 2, r.pixel_m / 2, 0]
    path = c.cxi_file(tmp_path, r, sizes | {"corner_position": corner}, frames=r.frames.swapaxes(1, 2))
    np.testing.assert_allclose(load(path)[0].detector.q_voxels, r.q_voxels[turned[::-1]], atol=1e-9)
    moved = load(path, center_pixels=(2, 3))[0].detector.q_voxels.reshape(10, 12, 3)
    np.testing.assert_allclose(moved[2, 3], 0, atol=1e-9)


@pytest.mark.parametrize(("center", "rim"), [((10, 10), 10), ((0, 10), 10), ((4, 13), 13)])
def test_pixels_orient_as_far_as_the_detector_reaches_on_two_sides(tmp_path, center, rim):
    r = recording(shape=(21, 21), center=center)
    np.save(tmp_path / "f.npy", r.frames)
    off_axis = np.hypot(*(np.indices((21, 21)).reshape(2, -1).T - center).T)
    mask = load(tmp_path / "f.npy", beamstop_pixels=2, **r.flags)[0].detector.mask
    np.testing.assert_array_equal(mask, np.select([off_axis < 2, off_axis > rim], [2, 1]))


def test_parameters_give_dragonflys_mask_and_voxel(tmp_path):
    r = recording(shape=(21, 19), center=(10, 8))
    c.binary(tmp_path / "p.emc", r.flat)
    head = c.parameters_text(r).replace("stoprad", "ewald_rad = 300.\nstoprad")
    detector = load(c.config(tmp_path, "in_photons_file = p.emc", head=head))[0].detector
    off_axis = np.hypot(*r.xyz[:2]).ravel().round(9) / r.pixel_m
    np.testing.assert_array_equal(detector.mask, np.select([off_axis < 2, off_axis > 8], [2, 1]))
    np.testing.assert_allclose(detector.q_voxels, 2 * r.q_voxels, atol=1e-9)


def test_several_detectors_with_backgrounds_scales_a_blacklist_and_a_start(tmp_path):
    near, far = recording(3), recording(2, (9, 9), (4, 4))
    for name, r in (("near", near), ("far", far)):
        c.binary(tmp_path / f"{name}.emc", r.flat)
        c.hdf5_detector(tmp_path / f"{name}.h5", r)
    save(tmp_path / "near.bg", {"background": np.where(near.bad, np.nan, 0.25)})
    np.full(81, 0.5).tofile(tmp_path / "far.bg")
    lists = {"photons": "near.emc far.emc near.emc", "detectors": "near.h5 far.h5 ./near.h5", "bg": "near.bg far.bg"}
    for name, text in (lists | {"black": "0 1 0 0 0 0 1 0"}).items():
        (tmp_path / name).write_text(text.replace(" ", "\n"))
    save(tmp_path / "last.h5", {"scale": np.arange(8.0), "intens": np.ones((1, 9, 9, 9))})
    keys = "in_photons_list=photons in_detector_list=detectors background_list=bg blacklist_file=black"
    keys += " bgscale_file=last.h5 start_model_file=last.h5 selection=even_only point_group=S4"
    source, counts, _ = load(c.config(tmp_path, *keys.split()))

    assert source.table.setup.tolist() == [0, 0, 0, 1, 1, 0, 0, 0]
    np.testing.assert_array_equal(source.detector.setups, np.repeat([0, 1], [120, 81]))
    np.testing.assert_array_equal(counts[5:, :120], near.flat)
    np.testing.assert_array_equal(counts[3:5, 120:], far.flat)
    assert counts.sum() == 2 * near.flat.sum() + far.flat.sum()
    np.testing.assert_array_equal(source.background, np.r_[0.25 * ~near.bad.ravel(), [0.5] * 81])
    np.testing.assert_array_equal(source.table.background_scale, range(8))
    assert np.flatnonzero(source.table.flag == 0).tolist() == [2, 4, 7]
    assert (source.start_model.shape, source.symmetry) == ((9, 9, 9), "O")


@given(st.lists(st.booleans(), min_size=1, max_size=30))
def test_a_blacklist_survives_the_round_trip(tmp_path_factory, flags):
    path = tmp_path_factory.getbasetemp() / "blacklist.txt"
    write_blacklist(path, np.array(flags))
    assert read_blacklist(path, len(flags)).tolist() == flags == np.loadtxt(path, "u1", ndmin=1).tolist()


def test_whole_detector_units_are_doubted_and_can_be_converted(tmp_path):
    r = recording(200)
    counts = r.flat * (r.flat > 1)
    path, options = c.binary(tmp_path / "p.emc", 40 * counts), {"detector": c.hdf5_detector(tmp_path / "d.h5", r)}
    assert "look like detector units" in " ".join(info(path, options=InputOptions(**options)).warnings)
    np.testing.assert_array_equal(load(path, adu_per_photon=41, **options)[1], counts)


def test_memory_follows_the_photons_of_megapixel_frames(tmp_path):
    with h5py.File(tmp_path / "large.h5", "w") as file:
        frames = file.create_dataset("frames", (48, 1024, 1024), "u2", chunks=(1, 1024, 1024), compression="lzf")
        frames[:, 500, 400] = 3
    with open_input(tmp_path / "large.h5", InputOptions(distance_mm=300, pixel_size_mm=0.075)) as source:
        tracemalloc.start()
        photons = source.read(0, 48)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert set(photons.pixels) == {500 * 1024 + 400} and photons.counts.sum() == 144
    assert peak < 12 * 2**20


def test_identity_follows_the_files_and_options_but_not_the_working_folder(tmp_path, monkeypatch):
    path, options = CONTAINERS["npy"](tmp_path, recording())
    first = load(path, **options)[0].identity
    with open_source(path, InputOptions(**options | {"mask": "mask.npy"}), Provenance(tmp_path)) as elsewhere:
        assert elsewhere.identity == first
    monkeypatch.chdir(tmp_path)
    assert load(path.name, **options | {"mask": "mask.npy"})[0].identity == first
    changes = [{"distance_mm": 301}, {"mask_polarity": "dragonfly"}, {"adu_per_photon": 2}]
    others = [load(path, **options | change)[0].identity for change in changes]
    os.utime(options["mask"], (0, 0))
    assert len({first, *others, load(path, **options)[0].identity}) == 5


def test_flags_reach_info_and_a_store_refuses_them(project, tmp_path, capsys, refusal):
    write_blacklist(tmp_path / "black.txt", np.arange(40) < 3)
    photons, flags = project.with_name("photons.emc"), ["--detector", project.with_name("detector.h5")]
    assert main(["info", str(photons), *map(str, flags), "--blacklist", str(tmp_path / "black.txt"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["patterns"], found["left_out_patterns"], found["photons"]) == (40, 3, info(project).photons)
    store = import_patterns(project, tmp_path / "p.zarr", options=InputOptions(blacklist=tmp_path / "black.txt"))
    assert info(store).left_out_patterns == 3
    assert "--detector cannot apply" in refusal("info", store, *flags)
