"""Other programs' volumes in `semc phase`, `semc compare` and `--reference`."""

import json
from pathlib import Path

import numpy as np
import pytest

from semc_dask.api.phasing_input import read_subject, read_support
from semc_dask.api.references import Reference
from semc_dask.cli.main import main
from semc_dask.errors import InputError
from semc_dask.formats.volumes.mrc_file import read_density, write_density
from semc_dask.formats.volumes.volume import Request
from semc_dask.phasing.sampling import Cube
from semc_dask.store.reading import Store
from tests.formats import volume_files as v
from tests.formats.volume_files import WRITERS, hdf5, mrc_bytes

RHO, CUBE, GAPS = v.density(), v.intensity(), v.gaps()
PHASE = ["-o", "out", "--voxel-per-angstrom", str(v.VOXEL_PER_ANGSTROM), "--starts", "4", "--workers", "1"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("true.mrc").write_bytes(mrc_bytes(RHO))


@pytest.fixture
def scores(capsys):
    def compare(*arguments):
        capsys.readouterr()
        assert main(["compare", *arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return compare


def test_a_cube_is_sampled_about_a_centre_that_differs_from_axis_to_axis():
    sampled = Cube(v.intensity(centre := (15.5, 16, 15.5)), centre).sample(1.0, 15)
    assert abs(sampled - CUBE[9:24, 9:24, 9:24]).max() < 0.02 * CUBE.max()


def test_a_mode_off_the_middle_is_phased_with_a_reversed_mask_and_a_wrapped_support(scores):
    moved = v.intensity((14.5, 17, 16))
    np.savez("modes.npz", a=CUBE, b=np.stack([CUBE.T, np.where(GAPS, 0, moved)]), holes=GAPS)
    np.save("support.npy", np.fft.ifftshift(RHO > 0.05))
    flags = "--dataset b --class 1 --mask-dataset holes --support support.npy"
    assert main(["phase", "modes.npz", *flags.split(), *PHASE]) == 0
    assert scores("out", "true.mrc", "--resolution-angstrom", "28")["mean_fsc"] > 0.95


def test_a_bare_support_is_laid_along_the_intensity_whatever_the_order_of_its_axes():
    WRITERS["a.cxi"](Path("a.cxi"), np.where(GAPS, 0, CUBE))
    subject, inside = read_subject(Request(Path("a.cxi")), None, None, v.VOXEL_PER_ANGSTROM, None), RHO > 0.1
    for stored in (inside, inside.T):
        np.save("support.npy", stored)
        mask = read_support(Path("support.npy"), subject)
        np.testing.assert_array_equal(mask.inside, inside)
        assert mask.voxel_angstrom == pytest.approx(v.VOXEL_ANGSTROM)


def test_densities_in_any_file_are_compared_with_their_hand(scores, refusal):
    levels = np.rint(255 * np.fft.ifftshift(RHO) / RHO.max())
    WRITERS["emd_1.map.gz"](Path("emd_1.map.gz"), levels.astype("u1"))
    np.save("a.npy", RHO)
    np.save("box.npy", RHO[3:, :-2])
    for pair in (("true.mrc", "emd_1.map.gz"), ("a.npy", "true.mrc"), ("box.npy:voxel-angstrom=10", "true.mrc")):
        found = scores(*pair)
        assert found["mean_fsc"] > 0.99 and not found["mirrored"]
    assert "box.npy:voxel-angstrom=" in refusal("compare", "box.npy", "true.mrc")
    np.save("cube.npy", CUBE)
    assert "is no density, by its values" in refusal("compare", "cube.npy", "true.mrc")
    assert "is no density, by its values" in refusal("phase", "cube.npy", *PHASE, "--support", "cube.npy")


def test_a_hollow_shell_is_a_density_and_an_intensity_in_mrc_is_not(scores, refusal):
    shell = np.exp(-np.square(np.linalg.norm(v.offsets(), axis=-1) - 6) / 3).astype("f4")
    Path("shell.mrc").write_bytes(mrc_bytes(shell, voxel=4))
    assert scores("shell.mrc", "shell.mrc")["mean_fsc"] > 0.999
    assert "shell.mrc:kind=intensity" in refusal("phase", "shell.mrc", *PHASE)
    Path("cube.mrc").write_bytes(mrc_bytes(np.fft.ifftshift(CUBE), voxel=4))
    hdf5("modes.h5", {"intens": np.stack([0 * CUBE, CUBE])})
    assert scores("cube.mrc", "modes.h5", "--class", "0", "1")["mean_correlation"] > 0.999


def test_a_density_is_a_reference_by_its_fourier_transform(stored, rng):
    store = Store.open(stored)
    voxel = store.pixels.detector.voxel_per_angstrom(store.header.wavelength_angstrom)
    # A voxel of the data is then half of one of the test's cube.
    voxel_angstrom = 0.5 / (v.EDGE * voxel)
    write_density(Path("ours.mrc"), RHO, voxel_angstrom, None, "density")
    np.save("a.npy", np.fft.ifftshift(read_density(Path("ours.mrc"))[0]))
    points = rng.normal(size=(300, 3))
    points *= 10 / np.linalg.norm(points, axis=1, keepdims=True)
    references = [Reference.read(Path(name)) for name in ("ours.mrc", f"a.npy:voxel-angstrom={voxel_angstrom}")]
    for each in references:
        assert np.corrcoef(each.intensity(store).values(points), v.exact_intensity(points / 2))[0, 1] > 0.995
    assert references[0].digest != Reference.read(Path("true.mrc")).digest
    with pytest.raises(InputError, match="no voxel size"):
        Reference.read(Path("a.npy"))
