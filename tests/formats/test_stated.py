"""What a file states is used, or is named in a warning."""

import hashlib

import h5py
import numpy as np
import pytest

import semc_dask
from tests import containers as c
from tests.containers import save
from tests.formats.facility import DETECTOR, ENERGY, FLAGS, JOULE, RADIUS, corner, cxi, frames, geom, read

DATA, SCALES = frames(), np.linspace(0.5, 1.5, 60)
WHITE = 0.2 + np.exp(-RADIUS / 4)
DIRTY = DATA + np.random.default_rng(1).poisson(SCALES[:, None, None] * WHITE)
WAVELENGTH = 12398.42 / 6000


def background_of(found):
    return np.outer(found.source.table.background_scale, found.source.background).reshape(-1, 32, 32)


def test_a_background_and_its_weights_are_used(tmp_path):
    due = SCALES[:, None, None] * WHITE
    white = cxi(tmp_path / "white.cxi", DIRTY, data_white=WHITE, background_weighting=SCALES)
    theirs = cxi(tmp_path / "theirs.cxi", DIRTY, {"entry_1/background_weighting": SCALES}, background=WHITE)
    for found in (read(white), read(theirs), read(white, background=white)):
        np.testing.assert_allclose(background_of(found), due, rtol=1e-5)
        assert not found.said
    other = read(theirs, background=white)
    assert "is not used, but white.cxi" in other.said and (other.source.table.background_scale == 1).all()


@pytest.mark.parametrize(("gain", "pedestal"), [(1, 0), (40, 0), (40, 500)])
def test_the_background_of_raw_frames_may_be_in_either_unit(tmp_path, rng, gain, pedestal):
    raw = 500 + 40 * DIRTY + rng.normal(0, 3, DIRTY.shape)
    found = read(cxi(tmp_path / "run.cxi", raw, data_white=pedestal + gain * WHITE, background_weighting=SCALES))
    np.testing.assert_allclose(background_of(found), SCALES[:, None, None] * WHITE, rtol=0.04)


def test_unmeasured_weights_get_the_median_and_too_much_background_is_named(tmp_path):
    scales = np.where(np.arange(60) % 30 == 0, -1, SCALES)
    found = read(cxi(tmp_path / "run.cxi", DIRTY, data_white=WHITE, background_weighting=scales))
    assert found.source.table.background_scale[[0, 30]] == pytest.approx(1, abs=0.03) and "for 2 patterns" in found.said
    found = read(cxi(tmp_path / "run.cxi", DATA, data_white=100 * WHITE))
    assert found.source.background is None and "more than the frames hold" in found.said


def test_each_file_of_a_list_keeps_the_level_of_its_background(tmp_path):
    cxi(tmp_path / "a.cxi", DIRTY[:30], data_white=0.7 * WHITE)
    cxi(tmp_path / "b.cxi", DIRTY[30:], data_white=1.2 * WHITE)
    (tmp_path / "all.txt").write_text("a.cxi\nb.cxi")
    due = np.repeat([0.7, 1.2], 30)[:, None, None] * WHITE
    np.testing.assert_allclose(background_of(read(tmp_path / "all.txt")), due, rtol=1e-5)


@pytest.mark.parametrize(("value", "unit"), [(100, "millimeter"), (10, "Centimetres"), (1e5, "µm"), (0.1, "m")])
def test_units_are_heeded(tmp_path, value, unit):
    with h5py.File(path := cxi(tmp_path / "run.cxi", DATA, distance=value, corner_position=None), "a") as file:
        file[f"{DETECTOR}/distance"].attrs["units"] = unit
    detector = geom(tmp_path / "a.geom", clen=f"{DETECTOR}/distance", data=f"/{DETECTOR}/data")
    for options in ({}, {"detector": detector}):
        assert read(path, **options).source.detector.ewald_radius_voxels == pytest.approx(500)


def test_an_unknown_unit_and_an_impossible_distance_are_named(tmp_path):
    with h5py.File(path := cxi(tmp_path / "run.cxi", DATA, distance=100.0, corner_position=None), "a") as file:
        file[f"{DETECTOR}/distance"].attrs["units"] = "steps"
    said = read(path).said
    assert "unit 'step'" in said and "distance of 1e+05 mm is hardly possible" in said


@pytest.mark.parametrize("flag", [{"wavelength_angstrom": 6000}, {"pixel_size_mm": 2e-4}, {"distance_mm": 0.6}])
def test_impossible_flags_are_named(tmp_path, flag):
    np.save(tmp_path / "f.npy", DATA)
    assert "hardly possible" in read(tmp_path / "f.npy", **FLAGS | flag).said


def test_placeholders_do_not_count_as_energies(tmp_path):
    energies = np.where(np.arange(60) < 40, 1e-4, 6000) * JOULE
    found = read(cxi(tmp_path / "run.cxi", DATA, {ENERGY: energies}))
    assert found.source.wavelength_angstrom == pytest.approx(WAVELENGTH) and "for 40 frames" in found.said
    pulse = read(cxi(tmp_path / "run.cxi", DATA, {ENERGY: 2e-3}))
    assert pulse.source.wavelength_angstrom is None and "cannot be" in pulse.said


@pytest.mark.parametrize(
    ("sets", "said"),
    [
        (
            {"entry_1/instrument_1/detector_2/data": DATA[:, :8]},
            "second detector or stack, entry_1/instrument_1/detector_2",
        ),
        ({f"{DETECTOR}/gain_map": np.ones((32, 32))}, "gain_map' of run.cxi is not used"),
        ({"entry_1/hot_mask": np.ones((32, 32))}, "hot_mask' of run.cxi is not used; give --mask-dataset"),
        ({f"{DETECTOR}/data_dark": np.ones((8, 8))}, "data_dark is not used"),
        ({f"{DETECTOR}/background_weighting": SCALES}, "background_weighting' of run.cxi is not used"),
        ({f"{DETECTOR}/geometry_1/translation": [0, 1e-3, 0]}, "translation is not used"),
        ({f"{DETECTOR}/distance": 0.13}, "distance of 130 mm, but puts its pixels at 100 mm"),
    ],
)
def test_what_is_not_used_is_named(tmp_path, sets, said):
    assert said in read(cxi(tmp_path / "run.cxi", DATA, sets)).said


def test_a_geometrys_rail_default_path_and_locations(tmp_path):
    path = save(tmp_path / "run.h5", {"data/data": DATA, "data/rawdata": 60 * DATA, "beam/energy": 6000.0})

    def through(*lines, **keys):
        return read(path, detector=geom(tmp_path / "a.geom", *lines, **keys))

    moved = through("rail_direction = 0.002x +0.5z", "clen_for_centering = 0.1", clen=0.2).source.detector
    assert moved.ewald_radius_voxels == pytest.approx(750)
    np.testing.assert_allclose(moved.q_voxels[15 * 32 + 15, :2], (0.5, -0.5), atol=1e-4)
    np.testing.assert_array_equal(through(data=None).counts, DATA)
    assert through(energy="beam/energy").source.wavelength_angstrom == pytest.approx(WAVELENGTH)
    assert "/LCLS/energy, which is missing" in through(energy="/LCLS/energy").said
    assert "photon_energy_scale in a.geom is not applied" in through("photon_energy_scale = 1.1").said
    assert "Unknown key" in through("max_audi = 3").said


def reaches(found):
    """Of each setup, in 1/Å."""
    detector = found.source.detector
    voxel = detector.voxel_per_angstrom(found.source.wavelength_angstrom)
    return [voxel * detector.radius_voxels[detector.setups == n].max() for n in range(detector.setups.max() + 1)]


def reach(distance_m, energy_ev=6000):
    return 2 * np.sin(np.arctan(RADIUS.max() * 2e-4 / distance_m) / 2) * energy_ev / 12398.42


def listed(folder, detectors, head=""):
    save(folder / "a.h5", {"data/data": DATA[:20]})
    save(folder / "b.h5", {"data/data": DATA[20:]})
    (folder / "photons.txt").write_text("a.h5\nb.h5")
    (folder / "detectors.txt").write_text("\n".join(path.name for path in detectors))
    return c.config(folder, "in_photons_list = photons.txt", "in_detector_list = detectors.txt", head=head)


def two_geometries(folder, distances, energies):
    return listed(folder, [geom(folder / f"{n}.geom", clen=distances[n], energy=energies[n]) for n in (0, -1)]), {}


def two_files(folder, distances, energies):
    for n, part in ((0, DATA[:20]), (-1, DATA[20:])):
        own = {"distance": distances[n], "corner_position": corner(distances[n])}
        cxi(folder / f"{n}.cxi", part, {ENERGY: energies[n] * JOULE}, **own)
    (folder / "all.txt").write_text("0.cxi\n-1.cxi")
    return folder / "all.txt", {}


def merged(folder, distances, energies):
    """The map is the first run's."""
    slow, fast = (15.5 - np.indices((32, 32))) * 2e-4
    own = {"xyz_map": [fast, slow, 0 * fast + distances[0]], "corner_position": [[corner(each)] for each in distances]}
    return cxi(folder / "run.cxi", DATA[:, None], {ENERGY: energies * JOULE}, **own), {}


def distance_for_each_frame(folder, distances, energies):
    return cxi(folder / "run.cxi", DATA, {ENERGY: energies * JOULE}, distance=distances), {}


def motors(folder, distances, energies):
    detector = geom(folder / "a.geom", "coffset = 0.5", clen="/z", energy="/energy")
    path = save(folder / "run.h5", {"data/data": DATA, "z": 1e3 * distances - 500, "energy": energies})
    return path, {"detector": detector}


@pytest.mark.parametrize("write", [two_geometries, two_files, merged, distance_for_each_frame, motors])
@pytest.mark.parametrize(("distance", "energy"), [(0.2, 6000), (0.1, 9000), (0.07, 4000)])
def test_several_distances_and_energies_share_one_scale_of_q(tmp_path, write, distance, energy):
    path, options = write(tmp_path, np.repeat([0.1, distance], [20, 40]), np.repeat([6000.0, energy], [20, 40]))
    found = read(path, **options)
    np.testing.assert_allclose(reaches(found), [reach(0.1), reach(distance, energy)], rtol=1e-5)
    assert found.source.table.setup.tolist() == [0] * 20 + [1] * 40
    np.testing.assert_array_equal(np.r_[found.counts[:20, :32], found.counts[20:, 32:]], DATA)
    assert found.counts.sum() == DATA.sum()


def test_jitter_is_one_setup_and_alternating_energies_are_two(tmp_path, rng):
    jitter = 6000 * JOULE * rng.normal(1, 0.003, 60)
    found = read(cxi(tmp_path / "run.cxi", DATA, {ENERGY: jitter}))
    assert found.source.detector.setup_of is None and not found.said
    turn = np.arange(60) % 2
    found = read(path := cxi(tmp_path / "run.cxi", 50 * DATA, {ENERGY: jitter * (1 + 0.1 * turn)}))
    np.testing.assert_array_equal(found.source.table.setup, turn)
    np.testing.assert_array_equal(found.counts.reshape(60, 2, 32, 32)[range(60), turn], DATA)
    assert "but all its frames are given" in read(path, photon_energy_ev=6000).said


def test_dragonfly_detectors_with_their_own_voxels_are_rescaled(tmp_path):
    made = [c.Recording(DATA, RADIUS < 0, (15.5, 15.5), distance, 2e-4) for distance in (0.1, 0.2)]
    detectors = [c.hdf5_detector(tmp_path / f"det{n}.h5", r) for n, r in enumerate(made)]
    found = read(listed(tmp_path, detectors, f"[parameters]\nlambda = {WAVELENGTH}"))
    np.testing.assert_allclose(reaches(found), [reach(0.1), reach(0.2)], rtol=1e-5)
    assert "share one wavelength" in found.said


def test_the_identity_is_the_first_releases_unless_the_reading_has_changed(tmp_path):
    def released(path):
        names = "detector dataset adu_per_photon mask mask_dataset mask_polarity distance_mm pixel_size_mm "
        names += "wavelength_angstrom photon_energy_ev center_pixels frame_shape beamstop_pixels polarization "
        options = ", ".join(f"{name}=None" for name in (names + "background blacklist").split())
        rest = "[], [], None, None, None, None, None, True, None, False, None, [], [[None, None]]"
        stamps = [(str(path), (path.stat().st_size, path.stat().st_mtime_ns))]
        text = f"([[({str(path)!r}, None)], InputOptions({options}), {rest}], {stamps})"
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    same = cxi(tmp_path / "same.cxi", DATA, mask=8 * (RADIUS < 2))
    changed = cxi(tmp_path / "changed.cxi", DIRTY, data_white=WHITE)
    assert read(same).source.identity == released(same)
    assert read(changed).source.identity != released(changed)


def test_a_geometry_without_distance_and_energy_takes_the_cxi_files(tmp_path):
    path, _ = distance_for_each_frame(tmp_path, np.repeat([0.1, 0.2], 30), np.full(60, 6000.0))
    bare = geom(tmp_path / "a.geom", clen="None", energy="None", data=f"/{DETECTOR}/data")
    np.testing.assert_allclose(reaches(read(path, detector=bare)), [reach(0.1), reach(0.2)], rtol=1e-5)
    fixed = geom(tmp_path / "a.geom", data=f"/{DETECTOR}/data")
    assert "but the geometry that was given has one for all" in read(path, detector=fixed).said


def test_a_large_detector_in_single_precision_and_in_cells_shows_the_same(tmp_path, monkeypatch):
    data = frames(400).astype("f4")
    data[100:300, 16:] = np.nan
    path, options = cxi(tmp_path / "run.cxi", data), semc_dask.InputOptions(center_pixels=(12, 15.5))
    plain = semc_dask.info(path, options=options)
    monkeypatch.setattr("semc_dask.data.detector._MANY_PIXELS", 100)
    monkeypatch.setattr("semc_dask.analysis.geometry_check._MOST_PIXELS", 800)
    monkeypatch.setattr("semc_dask.analysis.geometry_check._CELLS_ACROSS", 24)
    large = semc_dask.info(path, options=options, plot=tmp_path / "a.png")
    assert large.center_pixels == pytest.approx((15.5, 15.5), abs=0.4) == plain.center_pixels
    assert (large.good_pixels, large.q_max_voxels) == (plain.good_pixels, pytest.approx(plain.q_max_voxels))
    store = semc_dask.import_patterns(path, tmp_path / "s.zarr", options=options)
    assert semc_dask.info(store).photons == plain.photons
