"""The corrected beam centre, put back into each kind of geometry."""

import re

import h5py
import numpy as np
import pytest

import semc_dask
from semc_dask import InputOptions
from semc_dask.analysis import beam_centre
from semc_dask.data.pattern_table import PatternTable
from semc_dask.formats.dragonfly.detector_file import write_detector
from semc_dask.model import forward
from semc_dask.model.effects import Effects
from semc_dask.store.reading import Store

OFFSET_PIXELS = np.array([0.8, -0.35])
CONFIG = """[parameters]
detd = 60
pixsize = 1
detsize = 20 26
lambda = 2
ewald_rad = 90
[make_detector]
center = {} {}
[emc]
in_photons_file = frames.h5
"""
PANEL = "{0}/min_ss = {1}\n{0}/max_ss = {2}\n{0}/min_fs = 0\n{0}/max_fs = 25\n{0}/fs = {3}\n{0}/ss = {4}\n"
GEOM = "clen = 60 mm\nres = 1000\nphoton_energy = 6000\ndata = /data\ndim0 = %\ndim1 = ss\ndim2 = fs\n"
GEOM += PANEL.format("a", 0, 9, "y", "x") + "a/corner_x = {}\na/corner_y = {}\n"
GEOM += PANEL.format("b", 10, 19, "-y", "-x") + "b/corner_x = {}\nb/corner_y = {}\n"
CORNERS = np.array([1, -13, -1, 12])


def write_frames(folder, shape, count=4):
    with h5py.File(folder / "frames.h5", "w") as file:
        file["data"] = np.random.default_rng(0).poisson(0.3, (count, *shape)).astype(np.int32)
    return folder / "frames.h5"


def imported(source, **options):
    path = source.with_name(f"{len(list(source.parent.iterdir()))}.zarr")
    return Store.open(semc_dask.import_patterns(source, path, options=InputOptions(**options)))


def advised(store, pattern, voxels_per_pixel=1.0):
    """The two numbers of the advice for a beam that is off by OFFSET_PIXELS, and the q that its pixels then see."""
    offset_voxels, factor = voxels_per_pixel * OFFSET_PIXELS, store.header.voxel_factor
    pixel, correction = beam_centre.in_pixels(store, Effects(centre_voxels=tuple(offset_voxels / factor)))
    assert pixel == pytest.approx(voxels_per_pixel / factor, rel=1e-3)
    assert "+0.80 pixels in x and -0.35 in y" in correction["advice"]
    numbers = re.search(pattern.replace("N", r"([-+]?\d+\.\d\d)"), correction["advice"])
    assert numbers, correction["advice"]
    seen = forward.scattering_vectors(store.given_detector, PatternTable(1, centre_voxels=[offset_voxels]))[0]
    return tuple(map(float, numbers.groups())), seen


def assert_sees(store, q_voxels):
    np.testing.assert_allclose(store.given_detector.q_voxels, q_voxels, atol=0.02)


@pytest.mark.parametrize("shape", [(20, 26), (24, 700)])
def test_the_flag_also_where_the_volume_has_larger_voxels(tmp_path, shape):
    frames, options = write_frames(tmp_path, shape), {"distance_mm": 3 * shape[1], "pixel_size_mm": 1}
    store = imported(frames, **options)
    assert (store.header.voxel_factor > 1) == (shape[1] > 512)
    centre, seen = advised(store, "--center-pixels N N")
    assert_sees(imported(frames, center_pixels=centre, **options), seen)


def test_a_config_and_the_flag_that_overrules_it_and_a_detector_file_made_from_it(tmp_path):
    frames, config = write_frames(tmp_path, (20, 26)), tmp_path / "config.ini"
    config.write_text(CONFIG.format(9.2, 13.6))
    store = imported(config)
    centre, seen = advised(store, r"'center = N N' under \[make_detector\]", 1.5)
    assert advised(imported(config, center_pixels=(9.2, 13.6)), "--center-pixels N N", 1.5)[0] == centre
    write_detector(tmp_path / "detector.h5", store.given_detector, 60)
    from_file = imported(frames, detector=tmp_path / "detector.h5")
    assert advised(from_file, "detector file again with 'center = N N'", 1.5)[0] == centre
    config.write_text(CONFIG.format(*centre))
    assert_sees(imported(config), seen)


def test_a_crystfel_geometry_and_a_detector_file_of_the_same_panels(tmp_path):
    frames, geom = write_frames(tmp_path, (20, 26)), tmp_path / "a.geom"
    geom.write_text(GEOM.format(*CORNERS))
    store = imported(frames, detector=geom)
    shift, seen = advised(store, "add N to every corner_x and N to every corner_y")
    geom.write_text(GEOM.format(*CORNERS + np.tile(shift, 2)))
    assert_sees(imported(frames, detector=geom), seen)
    write_detector(tmp_path / "detector.h5", store.given_detector, 60)
    assert advised(imported(frames, detector=tmp_path / "detector.h5"), "move all pixels by N in x and N")[0] == shift


def test_a_beam_that_only_wanders_needs_no_correction(tmp_path):
    store = imported(write_frames(tmp_path, (20, 26)), distance_mm=60, pixel_size_mm=1)
    assert beam_centre.in_pixels(store, Effects(0, (0.03, -0.02), 0.5))[1] is None
