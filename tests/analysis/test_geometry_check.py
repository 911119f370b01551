"""The warnings of a wrong geometry, and the picture that shows it."""

import logging
import re

import numpy as np
import pytest
from matplotlib.image import imread

from semc_dask import InputOptions, import_patterns, info
from semc_dask.analysis.geometry_check import check_geometry
from semc_dask.cli.main import main
from semc_dask.data.detector import Detector
from tests.containers import Recording, binary
from tests.plain import dense


@pytest.fixture(scope="module")
def frames(simulation):
    return dense(simulation.photons.take(np.arange(400)), 1225).reshape(-1, 35, 35)


def warnings_for(frames, center, shape=None, beamstop=2.5):
    r = Recording(frames, np.zeros(shape or frames.shape[1:]), center, distance_m=0.12)
    mask = 2 * (np.hypot(*r.xyz[:2]).ravel() < beamstop * r.pixel_m)
    return " ".join(check_geometry(Detector(r.q_voxels, r.correction, mask), r.flat.sum(0), len(frames))[0])


CROPS = [(0, 35, 0, 35), (17, 35, 0, 35), (0, 35, 0, 18), (9, 35, 0, 29), (15, 35, 15, 35)]


@pytest.mark.parametrize("count", [1, 3, 20, 100, 400])
@pytest.mark.parametrize("crop", CROPS)
def test_a_right_geometry_raises_no_doubt(frames, crop, count):
    top, bottom, left, right = crop
    assert warnings_for(frames[:count, top:bottom, left:right], (17 - top, 17 - left)) == ""


@pytest.mark.parametrize("error", [(1.5, 0), (-2, 3), (6, -5)])
@pytest.mark.parametrize("crop", CROPS[:4])
def test_a_wrong_centre_is_found_and_the_right_one_named(frames, crop, error):
    top, bottom, left, right = crop
    true = np.array([17 - top, 17 - left])
    found = re.search(r"--center-pixels (\S+) (\S+),", warnings_for(frames[:, top:bottom, left:right], true + error))
    np.testing.assert_allclose([float(part) for part in found.groups()], true, atol=0.5)


def test_swapped_axes_and_an_unmasked_beamstop_are_named(frames):
    assert "smooth as 35 rows of 32" in warnings_for(frames[:, :, :32], (17, 17), shape=(32, 35))
    assert "21 pixels near bright ones never see a photon" in warnings_for(frames, (17, 17), beamstop=0)


def test_an_import_warns_as_info_does_and_its_store_remembers(frames, tmp_path, caplog):
    path = binary(tmp_path / "p.emc", frames.reshape(400, -1))
    options = InputOptions(distance_mm=60, pixel_size_mm=1, frame_shape=(35, 35), center_pixels=(15, 17))
    with caplog.at_level(logging.WARNING):
        store = import_patterns(path, tmp_path / "p.zarr", options=options)
    (warning,) = info(path, options=options).warnings
    assert "beam centre looks wrong" in warning and warning in caplog.text and warning in info(store).warnings


def test_the_picture_replaces_only_its_own_kind(project, tmp_path, monkeypatch, refusal):
    monkeypatch.chdir(tmp_path)
    assert main(["info", "--plot", str(project)]) == 0
    first = imread("info.png")
    assert first.shape[:2] == (825, 1500) and first[..., :3].std() > 0.1
    assert main(["info", str(import_patterns(project, "p.zarr")), "--plot"]) == 0
    np.testing.assert_array_equal(imread("info.png"), first)
    (tmp_path / "mine.png").write_text("mine")
    assert "is not a picture from" in refusal("info", project, "--plot", "mine.png")
    assert (tmp_path / "mine.png").read_text() == "mine"
