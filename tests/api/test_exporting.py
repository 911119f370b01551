"""`semc export --dragonfly`."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask.cli.main import main
from semc_dask.data.detector import Detector
from semc_dask.formats.dragonfly.detector_file import read_detector
from semc_dask.formats.dragonfly.selection import Setup, lay_out_project
from semc_dask.runtime.files import write_files
from semc_dask.store.reading import Store


def read_frames(path):
    """A sparse photon file's counts (pattern, pixel), by Dragonfly's description of the format."""
    words = np.fromfile(path, "<i4")
    (n_patterns, n_pixels), rest = words[:2], words[256:]
    ones, multi, rest = np.split(rest, [n_patterns, 2 * n_patterns])
    singles, places, counts = np.split(rest, [ones.sum(), ones.sum() + multi.sum()])
    frames = np.zeros((n_patterns, n_pixels), int)
    np.add.at(frames, (np.repeat(np.arange(n_patterns), ones), singles), 1)
    np.add.at(frames, (np.repeat(np.arange(n_patterns), multi), places), counts)
    return frames


def test_the_project_holds_the_patterns_that_were_used_and_no_others(simulation, result, tmp_path, refusal):
    out, project = shutil.copytree(result.path.parent, tmp_path / "out"), tmp_path / "project"
    detector = simulation.experiment.detector
    with h5py.File(out / "intensity.h5", "r+") as file:
        file["patterns/class"][::3] = -1
        file["effects/background"] = np.full(np.sum(detector.mask < 2), 0.01)
        file["patterns/background"][:] = scales = np.linspace(0.5, 1.5, 1200, dtype="f4")
        used = np.flatnonzero(file["patterns/class"][()] == 0)
    assert main(["export", str(out), "--dragonfly", "-o", str(project)]) == 0
    np.testing.assert_array_equal(np.loadtxt(project / "patterns.txt"), used)
    wanted = np.array([simulation.photons.view(row, row + 1).powder(len(detector)) for row in used])
    np.testing.assert_array_equal(read_frames(project / "photons.emc"), wanted * (detector.mask < 2))
    np.testing.assert_allclose(read_detector(project / "detector.h5").q_voxels, detector.q_voxels, atol=1e-5)
    with h5py.File(project / "bgscale.h5") as first, h5py.File(project / "background.h5") as second:
        np.testing.assert_array_equal(first["scale"], scales[used])
        np.testing.assert_array_equal(second["background"], 0.01 * (detector.mask < 2))
    found = semc_dask.info(project / "config.ini")
    assert found.has_background and found.wavelength_angstrom == 2

    assert "--overwrite" in refusal("export", out, "--dragonfly", "-o", project)
    assert "--class" in refusal("export", out, "--dragonfly", "--class", 1, "-o", tmp_path / "other")
    assert "is for --dragonfly" in refusal("export", out, "--class", 0, "-o", tmp_path / "a.cxi")
    shutil.rmtree(out / "patterns.zarr")
    assert "semc import" in refusal("export", out, "--dragonfly", "-o", tmp_path / "other")
    assert not (tmp_path / "other").exists()
    assert main(["import", str(simulation.config), "-o", str(out / "patterns.zarr")]) == 0
    assert main(["export", str(out), "--dragonfly", "--class", "0", "-o", str(project), "--overwrite"]) == 0


def test_several_detectors_each_get_their_files(simulation, tmp_path):
    near = simulation.experiment.detector
    far = Detector(near.q_voxels * 0.9, near.correction, near.mask, near.ewald_radius_voxels)
    first = Setup(near, np.arange(30), [simulation.photons.view(0, 30)], np.full(len(near), 0.01), np.ones(30))
    second = replace(first, detector=far, numbers=np.arange(30, 60), parts=[simulation.photons.view(30, 60)])
    write_files(tmp_path / "project", lay_out_project([first, second], 2.0, 2), False)
    store = Store.open(semc_dask.import_patterns(tmp_path / "project/config.ini", tmp_path / "a.zarr"))
    assert store.header.setup_patterns == (30, 30) and store.pixels.background.max() == pytest.approx(0.01)
    assert "num_modes = 2" in (tmp_path / "project/config.ini").read_text()
