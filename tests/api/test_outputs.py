"""MRC and CXI files, the `Result`, and how the output files take their places."""

import errno
import io
import json
import shutil
import tracemalloc

import h5py
import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import semc_dask
from semc_dask.api import outputs
from semc_dask.cli.main import main
from semc_dask.formats.volumes.mrc_file import write_mrc
from semc_dask.model.intensity import Intensity
from semc_dask.sphere import harmonics
from tests import plain


@pytest.fixture
def bare(result, tmp_path):
    """A result with no halves and no wavelength, whose voxels of radius 9 to 11 are unmeasured."""
    with h5py.File(shutil.copy(result.path, tmp_path), "r+") as file:
        del file["harmonics/half_a"], file["harmonics/half_b"], file.attrs["voxel_per_angstrom"]
        size = file["intens"].shape[-1]
        file["inter_weight"][0] *= abs(np.linalg.norm(np.indices((size,) * 3) - size // 2, axis=0) - 10) > 1
    return semc_dask.load_result(tmp_path)


@pytest.fixture
def earlier(result, tmp_path):
    """A folder with another run's result files."""
    (folder := tmp_path / "out").mkdir()
    for name in outputs.NAMES:
        shutil.copy(result.path.with_name(name), folder)
    return folder


def test_the_mrc_files_are_valid_and_hold_the_volumes_with_x_fastest(result):
    cubes = [result.volume(), result.weights() > 0, *result.half_volumes()]
    for name, cube in zip([outputs.MAP, outputs.MASK, *outputs.HALF_MAPS], cubes, strict=True):
        assert mrcfile.validate(result.path.with_name(name), complaints := io.StringIO()), complaints.getvalue()
        with mrcfile.open(result.path.with_name(name)) as file:
            assert (file.header.mapc, file.header.mapr, file.header.maps, file.header.ispg) == (1, 2, 3, 1)
            np.testing.assert_allclose(file.data.transpose(2, 1, 0), cube, atol=1e-5 * cube.max())
            assert file.voxel_size.item() == pytest.approx([result.voxel_per_angstrom] * 3)
            assert file.nstart.item() == (-(len(cube) // 2),) * 3 and file.header.origin.item() == (0, 0, 0)
            assert "1/angstrom" in file.get_labels()[1]


def test_a_crystallographers_reader_finds_each_voxel_at_its_q(tmp_path, rng):
    import gemmi

    cube = rng.random((37, 37, 37), np.float32)
    write_mrc(tmp_path / "a.mrc", cube, None, "noise")
    found = gemmi.read_ccp4_map(str(tmp_path / "a.mrc"), setup=True).grid
    assert found.spacing == pytest.approx((1, 1, 1))
    np.testing.assert_array_equal(np.fft.fftshift(found.array), cube)


def test_the_half_volumes_differ_and_lie_in_the_frame_of_the_whole(result, bare):
    whole, (first, second) = result.volume(), result.half_volumes()
    assert 0.005 < abs(first - second).sum() / whole.sum() < 0.15
    assert abs((first + second) / 2 - whole).sum() < 0.05 * whole.sum()
    assert bare.half_volumes() == ()


def test_the_cxi_file_follows_the_specification(result, tmp_path):
    assert main(["export", str(result.path.parent), "-o", str(tmp_path / "a.cxi")]) == 0
    size = len(result.volume())
    with h5py.File(tmp_path / "a.cxi") as file:
        assert (file["cxi_version"][()], file["number_of_entries"][()]) == (160, 1)
        assert file["entry_1/data_1/data"] == file["entry_1/image_1/data"]
        for number, cube in enumerate([result.volume(), *result.half_volumes()], 1):
            image = file[f"entry_1/image_{number}"]
            np.testing.assert_array_equal(image["data"], cube.transpose(2, 1, 0))
            np.testing.assert_array_equal(image["mask"], result.weights().transpose(2, 1, 0) == 0)
            assert image["mask"].dtype == np.uint32
            assert image["data"].attrs["axes"] == "z:y:x" and len(image["z"]) == size
            assert (image["data_type"][()], image["data_space"][()]) == (b"intensity", b"diffraction")
            assert image["is_fft_shifted"][()] == 0 and list(image["image_center"]) == [size / 2] * 3
            # The wavelength is 2e-10 m, and the Ewald sphere has a radius of 60 voxels.
            assert list(image["image_size"]) == pytest.approx([size / (2e-10 * 60)] * 3)
        assert json.loads(file["entry_1/image_1/process_1/note_1/data"][()]) == result.summary()


def test_an_export_leaves_out_what_is_unknown_and_overwrites_only_when_asked(bare, tmp_path, refusal):
    (target := tmp_path / "a.cxi").write_text("mine")
    assert "--overwrite" in refusal("export", bare.path, "-o", target)
    assert "ends in .cxi" in refusal("export", bare.path, "-o", bare.path, "--overwrite")
    assert "no such file" in refusal("export", tmp_path / "absent", "-o", target, "--overwrite")
    assert "damaged" in refusal("export", target, "-o", tmp_path / "b.cxi")
    assert target.read_text() == "mine"
    assert main(["export", str(bare.path), "-o", str(target), "--overwrite"]) == 0
    with h5py.File(target) as file:
        assert "image_2" not in file["entry_1"] and "image_size" not in file["entry_1/image_1"]


def test_values_are_the_harmonic_sum_at_any_point(rng, monkeypatch):
    monkeypatch.setattr("semc_dask.model.intensity._BLOCK_HARMONICS", 1000)
    radii, cubic = np.linspace(0, 6, 9), np.polynomial.Polynomial([1, -2, 0.5, 0.3])
    angular = harmonics.random_coefficients(1, 13, rng)[0]
    points = np.vstack([2.5 * rng.normal(size=(300, 3)), [[0, 0, 6], [0, 0, -1], [0, 0, 0], [-2, 0, 0]]])
    distance = np.linalg.norm(points, axis=1)
    exact = np.where(distance <= 6, cubic(distance) * plain.evaluate(angular, points), np.nan)
    np.testing.assert_allclose(Intensity(radii, cubic(radii)[:, None, None] * angular).values(points), exact, atol=1e-4)


def test_the_intensity_on_the_voxels_is_the_volume_in_either_unit(result):
    volume, measured = result.volume(), result.weights() > 0
    q = np.moveaxis(np.indices(volume.shape), 0, -1) - len(volume) // 2
    found = result.intensity(q)
    np.testing.assert_array_equal(np.isfinite(found), measured)
    assert abs(found - volume)[measured].sum() < 0.005 * volume.sum() and found[measured].min() >= 0
    assert result.intensity(np.array([3.3, -4, 5]) / 120, "1/angstrom") == pytest.approx(result.intensity([3.3, -4, 5]))


def test_the_intensity_is_nan_where_nothing_was_measured(bare):
    points = [[0, 0, 0], [0, 7.2, 7], [0, 1e9, 0], [np.nan, 0, 5], [np.inf, 0, 0], [6, 0, 0]]
    assert np.isnan(bare.intensity(points)).tolist() == [True] * 5 + [False]
    assert np.isnan(bare.intensity([99, 0, 0])) and bare.intensity(np.empty((0, 3))).shape == (0,)
    for arguments in (([1, 2],), ("abc",), ([1, 2, 3], "nm"), ([0.1, 0, 0], "1/angstrom")):
        with pytest.raises(semc_dask.InputError):
            bare.intensity(*arguments)


def test_many_points_need_little_memory(result, rng):
    q = [8, 0, 0] + 0.01 * rng.normal(size=(50_000, 3))
    tracemalloc.start()
    try:
        result.intensity(q)
        assert tracemalloc.get_traced_memory()[1] < 40e6 < len(q) * result.harmonics()[1][0].nbytes
    finally:
        tracemalloc.stop()


def test_the_documented_use_of_a_quaternion_predicts_the_simulators_pattern(simulation, result):
    detector, patterns = simulation.experiment.detector, np.argsort(-simulation.fluence)[:20]
    good = detector.mask == 0
    truth = simulation.experiment.expected(simulation.quaternions[patterns]) * simulation.fluence[patterns, None]
    turns = Rotation.from_quat(result.quaternions()[patterns], scalar_first=True)

    def error(rotations):
        q = np.einsum("kij,pj->kpi", rotations.as_matrix(), detector.q_voxels[good])
        predicted = result.fluences()[patterns, None] * detector.correction[good] * result.intensity(q)
        return abs(predicted - truth[:, good]).sum() / truth[:, good].sum()

    assert error(turns.inv()) < 0.1 and error(turns) > 0.25


def test_a_run_without_halves_removes_an_earlier_runs(project, earlier):
    semc_dask.run(project, earlier, max_bandlimit=3, halves=False, phase=False, overwrite=True)
    assert {name for name in outputs.NAMES if not (earlier / name).exists()} == {
        *outputs.HALF_MAPS,
        *outputs.map_names(),
    }


def test_a_failure_to_draw_costs_only_the_picture(project, earlier, monkeypatch, capsys):
    def fail(path, _):
        path.write_text("half a page")
        raise ZeroDivisionError

    monkeypatch.setattr(outputs, "write_report", fail)
    assert main(["run", str(project), "-o", str(earlier), "--max-bandlimit", "3", "--overwrite"]) == 0
    printed = capsys.readouterr()
    assert "could not be drawn" in printed.err and "Report" not in printed.out
    assert len(semc_dask.load_result(earlier).fluences()) == 40
    assert not list(earlier.glob("*report*")) and (earlier / outputs.PICTURE).exists()


def test_a_full_disk_leaves_the_earlier_result_as_it_was(project, earlier, monkeypatch, refusal):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "full")

    before = {name: (earlier / name).read_bytes() for name in outputs.NAMES}
    monkeypatch.setattr(outputs, "write_mrc", fail)
    message = refusal("run", project, "-o", earlier, "--max-bandlimit", 3, "--overwrite")
    assert "intensity.mrc" in message and "is full" in message
    assert before == {name: (earlier / name).read_bytes() for name in outputs.NAMES}
    assert not list(earlier.glob(".*"))
