"""`semc compare`: structures against intensities, the R-factor of amplitudes, and the files that it writes."""

import json

import gemmi
import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from semc_dask.analysis.compare import compare
from semc_dask.cli.main import main
from semc_dask.formats.volumes.mrc_file import write_density, write_mrc
from semc_dask.formats.volumes.volume_file import read_volume
from semc_dask.phasing.sampling import radii
from tests import structures
from tests.phasing.known import LUMP, cube
from tests.report.test_report import show

DIAMETER_ANGSTROM = 120 / 7
"""Of the particle of `simulation`."""
PLACE = np.array([40.0, -25.0, 90.0])


@pytest.fixture
def compared(capsys):
    def run(*arguments):
        capsys.readouterr()
        assert main(["compare", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def write_atoms(path, positions):
    path.write_text(structures.pdb_text(positions, ["C"] * len(positions), [1] * len(positions)))
    return path


def test_the_r_factor_is_the_sum_over_a_ball_s_voxels_and_is_read_at_a_fifth(tmp_path, compared):
    known = np.nan_to_num(cube(fringe=8, half_size=30, hole=0.3))
    x, y, z = np.indices(known.shape) - 30
    found = 7 * known * np.exp(4 * (x * y + y * z) * radii(61) / 30**3 + (radii(61) / 15) ** 2)
    for name, values in (("a.mrc", found), ("b.mrc", known)):
        write_mrc(tmp_path / name, values, 0.002, "test")
    scores = compared(tmp_path / "a.mrc", tmp_path / "b.mrc", "--radii", 4, 28)
    slow = []
    for radius in scores["radius_voxels"]:
        a, b = (np.sqrt(each[(radii(61) > 3.5) & (radii(61) < radius + 0.5)]) for each in (found, known))
        slow.append(abs(a / a.sum() - b / b.sum()).sum())
    np.testing.assert_allclose(scores["amplitude_r_factor"], slow, atol=0.02)
    at = scores["r_factor_resolution_voxels"]
    assert np.interp(at, scores["radius_voxels"], scores["amplitude_r_factor"]) == pytest.approx(0.2)
    assert scores["r_factor_resolution_angstrom"] == pytest.approx(500 / at, abs=1e-3)
    assert not scores["r_factor_holds_to_the_last_shell"]


def test_a_structure_is_scored_against_an_intensity_which_is_written_on_its_axes(tmp_path, compared, refusal, browser):
    atoms = tmp_path / "a.pdb"
    atoms.write_text(structures.pdb_text())
    turn, q = Rotation.random(random_state=4).as_matrix(), (np.indices((33,) * 3) - 16).reshape(3, -1).T * 0.003
    direct = structures.direct_intensity(q).reshape(33, 33, 33)
    write_mrc(tmp_path / "i.mrc", structures.direct_intensity(q @ turn).reshape(33, 33, 33), 0.003, "test")
    for number, pair in enumerate([(tmp_path / "i.mrc", atoms), (atoms, tmp_path / "i.mrc")]):
        scores = compared(*pair, "--radii", 2, 15, "-o", out := tmp_path / str(number))
        assert scores["mean_correlation"] > 0.99 and max(scores["amplitude_r_factor"]) < 0.03
        assert scores["r_factor_holds_to_the_last_shell"]
        again = compare(read_volume(out / "aligned.mrc"), direct, np.arange(4.0, 14))
        assert again.mean_correlation > 0.99 and Rotation.from_matrix(again.rotation).magnitude() < 0.02
    assert "--overwrite" in refusal("compare", *pair, "-o", out)
    assert "is an input" in refusal("compare", out / "aligned.mrc", atoms, "-o", out, "--overwrite")
    np.save(tmp_path / "bare.npy", direct)
    assert "how large its voxels are" in refusal("compare", tmp_path / "bare.npy", atoms)

    find = show(browser, out / "compare.html")
    assert "below 0.2 out to" in find("h1")[0].text and len(find("figure .curve")) == 2
    assert all((out / link.get_attribute("download")).is_file() for link in find(".save a"))
    assert not browser.get_log("browser")


def test_a_folder_is_its_density_unless_its_intensity_is_asked_for(result, tmp_path, compared, refusal):
    atoms = write_atoms(tmp_path / "a.pdb", DIAMETER_ANGSTROM * LUMP.positions)
    assert compared(result.path.parent, atoms)["mean_fsc"] > 0.95
    (bare := tmp_path / "bare").mkdir()
    (bare / "intensity.h5").symlink_to(result.path)
    for first, *flags in ((result.path.parent, "--intensity"), (bare,), (result.path,)):
        assert compared(first, atoms, *flags, "--radii", 4, 15)["mean_correlation"] > 0.9
    assert "is a density" in refusal("compare", result.path.with_name("density.mrc"), atoms, "--intensity")
    assert "one or the other" in refusal("compare", bare, atoms, "--intensity", "--density")


def blurred(positions):
    """Points (point, 3) as a density about the origin, on 41 voxels of 4 Å."""
    x, y, z = np.exp(-np.square(positions.T[:, :, None] - 4 * np.arange(-20, 21)) / 50)
    return np.einsum("px,py,pz->xyz", x, y, z, optimize=True)


@pytest.mark.parametrize("model", ["structure", "structure first", "map"])
def test_a_mirrored_map_is_written_where_the_model_lies(model, tmp_path, compared):
    positions = 100 * LUMP.positions
    turn = -Rotation.random(random_state=2).as_matrix()
    write_density(ours := tmp_path / "ours.mrc", blurred(positions @ turn + [5, 0, -3]), 4, 16, "test")
    if model == "map":
        with mrcfile.new(theirs := tmp_path / "theirs.mrc", blurred(positions).T.astype("f4")) as file:
            file.voxel_size, file.header.origin = 4, tuple(PLACE - 80)
    else:
        theirs = write_atoms(tmp_path / "a.pdb", positions + PLACE)
    scores = compared(*((theirs, ours) if model == "structure first" else (ours, theirs)), "-o", tmp_path / "out")
    assert scores["mirrored"] and (model != "map" or max(scores["amplitude_r_factor"]) < 0.03)
    aligned = gemmi.read_ccp4_map(str(tmp_path / "out/aligned.mrc"))
    first = np.array([aligned.header_i32(word) for word in (5, 6, 7)])
    values = np.array(aligned.grid)
    x, y, z = np.exp(
        -np.square((positions + PLACE).T[:, :, None] - 4 * (first[:, None, None] + np.arange(len(values)))) / 50
    )
    assert np.corrcoef(values.ravel(), np.einsum("px,py,pz->xyz", x, y, z, optimize=True).ravel())[0, 1] > 0.995
