"""Reading volumes, and `semc compare`."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.errors import InputError
from semc_dask.formats.volumes.mrc_file import write_mrc
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.volume import Request
from semc_dask.formats.volumes.volume_file import read_volume


def saved(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file["intens"] = values
        file.attrs.update(attributes)
    return path


def test_every_kind_of_file_gives_the_same_cube(tmp_path, rng):
    cube = rng.random((7, 7, 7)).astype(np.float32).astype(float)
    cube.tofile(tmp_path / "intensities.bin")
    saved(tmp_path / "intensity.h5", cube[None])
    saved(tmp_path / "bare.bin", cube.astype(np.float32))
    for name in ("intensities.bin", "intensity.h5", "bare.bin", "."):
        np.testing.assert_array_equal(read_volume(tmp_path / name), cube, strict=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "its 0 bytes"),
        (np.ones((4, 4, 4)), "only 4 voxels"),
        (b"x" * 1001, "1,001 bytes"),
        (np.ones((2, 7, 7, 7)), "2 modes"),
        (np.ones((1, 7, 7)), "no cube"),
        (np.full((7, 7, 7), np.nan), "NaN"),
        (np.zeros((7, 7, 7)), "no positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_volume_is_refused(tmp_path, content, cause):
    if isinstance(content, bytes):
        (tmp_path / "volume").write_bytes(content)
    elif content is not None:
        saved(tmp_path / "volume", content)
    with pytest.raises(InputError, match=cause):
        read_volume(tmp_path / "volume")


def test_comparison_undoes_a_rotation_and_a_scale(simulation):
    truth, turn = simulation.experiment.truth(), Rotation.random(random_state=5).as_matrix()
    middle = np.full(3, len(truth) // 2)
    agreement = simulation.agreement(7 * affine_transform(truth, turn, middle - turn @ middle))
    np.testing.assert_allclose(agreement.rotation, turn, atol=0.01)
    assert agreement.mean_correlation > 0.995
    assert agreement.r_factor < 0.03


def test_a_featureless_volume_scores_nothing(simulation):
    truth = simulation.experiment.truth()
    assert compare(np.ones_like(truth), truth, np.arange(4.0, 16)).mean_correlation == pytest.approx(0, abs=1e-3)


def scores(capsys, *arguments):
    assert main(["compare", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_r_factor_has_a_closed_form(tmp_path, capsys):
    q = np.indices((41, 41, 41)) - 20
    # Over a sphere, |cos^2 - 1/3| has the mean 4 / (9 sqrt 3).
    shaped = 1 + 1.5 * (q[2] ** 2 / np.maximum((q**2).sum(0), 1) - 1 / 3)
    np.full(shaped.shape, 5.0).tofile(tmp_path / "flat.bin")
    found = scores(capsys, tmp_path / "flat.bin", saved(tmp_path / "truth.h5", shaped, min_radius=15, max_radius=18))
    assert found["radius_voxels"] == [15, 16, 17, 18]
    assert found["r_factor"] == pytest.approx(1.5 * 4 / 9 / 3**0.5, rel=0.01)
    assert found["featureless_r_factor"] == pytest.approx(found["r_factor"])


def test_only_shells_that_both_measure_are_scored_whatever_the_voxels(simulation, tmp_path, capsys):
    particle = simulation.experiment.particle
    fine, coarse = particle.intensity(14, 30), particle.intensity(7, 12)
    fine[np.linalg.norm(np.indices(fine.shape) - 30, axis=0) < 8.5] = 0
    paths = (
        saved(tmp_path / "a.h5", fine, voxel_per_angstrom=0.001),
        saved(tmp_path / "b.h5", coarse, voxel_per_angstrom=0.002),
    )
    found = scores(capsys, *paths)
    assert found["radius_voxels"] == list(range(5, 12))
    assert found["mean_correlation"] > 0.99
    assert main(["compare", *map(str, paths), "--radii", "10", "10"]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:3] == ["10", "50.0", "Å"]


def test_shells_that_cannot_be_scored_are_refused(tmp_path, refusal):
    dot = np.zeros((15, 15, 15))
    dot[7, 7, 7] = 1
    paths = saved(tmp_path / "a.h5", dot), saved(tmp_path / "b.h5", dot + 1)
    assert "no measured shell" in refusal("compare", *paths)
    assert "empty" in refusal("compare", *paths, "--radii", 3, 5)
    assert "from 1 to 7" in refusal("compare", *paths, "--radii", 3, 8)


def test_every_volume_that_a_run_or_an_export_writes_reads_back(result, tmp_path, capsys):
    assert main(["export", str(result.path), "-o", str(tmp_path / "a.cxi")]) == 0
    folder, (first, second) = result.path.parent, result.half_volumes()
    cubes = {"intensity": result.volume(), "intensity_half_a": first, "intensity_half_b": second}
    files = {folder / f"{name}.mrc": cube for name, cube in (cubes | {"intensity_mask": result.weights() > 0}).items()}
    for path, cube in (files | {tmp_path / "a.cxi": result.volume()}).items():
        np.testing.assert_allclose(read_volume(path), cube, rtol=1e-4, atol=1e-6 * cube.max(), err_msg=path.name)
        assert open_volume(Request(path)).voxel_per_angstrom == pytest.approx(result.voxel_per_angstrom, rel=1e-6)
    capsys.readouterr()
    assert scores(capsys, tmp_path / "a.cxi", folder / "intensity.mrc") == scores(capsys, folder, folder)


def test_an_mrc_map_is_read_by_its_header(tmp_path, rng):
    cube = rng.random((7, 7, 7)).astype(np.float32)
    write_mrc(tmp_path / "no scale", cube, None, "intensity")
    with mrcfile.new(tmp_path / "other.mrc", cube.transpose(1, 0, 2).copy()) as file:
        file.header.maps, file.header.mapr, file.header.mapc, file.voxel_size = 2, 1, 3, 4.0
    for path in (tmp_path / "no scale", tmp_path / "other.mrc"):
        np.testing.assert_array_equal(read_volume(path), cube)
        assert open_volume(Request(path)).voxel_per_angstrom is None


def test_a_simulations_folder_stands_for_its_truth_and_other_files_are_refused(tmp_path, rng, refusal):
    assert "holds no volume" in refusal("compare", tmp_path, tmp_path)
    cube = rng.random((7, 7, 7))
    saved(tmp_path / "truth.h5", cube)
    np.testing.assert_array_equal(read_volume(tmp_path), cube)
    write_mrc(tmp_path / "whole.mrc", cube, 0.01, "intensity")
    for n_bytes in (0, 500, 1500):
        (tmp_path / "cut.mrc").write_bytes((tmp_path / "whole.mrc").read_bytes()[:n_bytes])
        assert "cut.mrc: is damaged" in refusal("compare", tmp_path / "cut.mrc", tmp_path)
    mrcfile.new(tmp_path / "image.mrc", np.ones((7, 7), np.float32)).close()
    assert "no cube" in refusal("compare", tmp_path / "image.mrc", tmp_path)
