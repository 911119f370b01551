"""AGIPD's double pixels are ignored, however the detector is described, and no other detector loses any."""

import logging

import numpy as np
import pytest

from semc_dask import InputOptions
from semc_dask.api.inputs import open_unchecked
from tests.containers import binary, save
from tests.formats.facility import cxi

DOUBLE_ROWS = [63, 64, 127, 128, 191, 192, 255, 256, 319, 320, 383, 384, 447, 448]
DATA = np.random.default_rng(0).poisson(0.05, (2, 2, 512, 128)).astype("u1")
MODULE, ROW, COLUMN = np.indices(DATA.shape[1:])
X, Y = ROW + 2 * (ROW // 64) - 262.5, COLUMN + 150 * MODULE - 138.5
DOUBLE = np.isin(ROW, DOUBLE_ROWS)


def ignored(path, **options):
    with open_unchecked(path, InputOptions(**options)) as source:
        return source.detector.mask == 2


def geom(folder, layout, tiles=8, res=5000):
    lines = ["clen = 0.5", "photon_energy = 6000", f"res = {res}", "dim0 = %"]
    for module, tile in np.ndindex(2, tiles):
        first = 64 * (tile + tiles * module * (layout == "stacked"))
        along, across = ("fs", "ss") if layout == "transposed" else ("ss", "fs")
        keys = {f"min_{along}": first, f"max_{along}": first + 63, f"min_{across}": 0, f"max_{across}": 127}
        keys |= {along: "x", across: "y", "corner_x": 66 * tile - 263, "corner_y": 150 * module - 139}
        keys |= {"dim1": "ss", "dim2": "fs"} if layout == "stacked" else {"dim1": module, "dim2": "ss", "dim3": "fs"}
        lines += [f"p{module}a{tile}/{key} = {value}" for key, value in keys.items()]
    (folder / "agipd.geom").write_text("\n".join(lines))
    return folder / "agipd.geom"


def laid_out(array, layout):
    if layout == "stacked":
        return array.reshape(*array.shape[:-3], -1, 128)
    return array.swapaxes(-1, -2) if layout == "transposed" else array


@pytest.mark.parametrize("layout", ["modules", "stacked", "transposed"])
@pytest.mark.parametrize("described_by", ["geom", "map", "detector file"])
def test_the_rows_at_the_joins_are_ignored_and_a_note_says_so(tmp_path, caplog, layout, described_by):
    data, x, y = (laid_out(each, layout) for each in (DATA, X, Y))
    if described_by == "geom":
        path, options = save(tmp_path / "a.h5", {"data/data": data}), {"detector": geom(tmp_path, layout)}
    elif described_by == "map":
        points = np.array([2e-4 * x, 2e-4 * y, 0 * x + 0.1])
        path, options = cxi(tmp_path / "a.cxi", data, xyz_map=points, corner_position=None), {}
    else:
        path, options = binary(tmp_path / "a.emc", data.reshape(2, -1)), {"detector": detector_file(tmp_path, x, y)}
    with caplog.at_level(logging.INFO, "semc_dask"):
        assert np.array_equal(ignored(path, **options), laid_out(DOUBLE, layout).ravel())
    assert "3,584 pixels of double width" in caplog.text


def detector_file(folder, x, y, correction=1.0):
    q = {"qx": x.ravel(), "qy": y.ravel(), "qz": 0 * x.ravel(), "corr": (correction + 0 * x).ravel()}
    return save(folder / "det.h5", q | {"mask": np.zeros(x.size, "u1"), "detd": 1e6, "ewald_rad": 1e6})


def test_modules_that_a_cxi_file_places_by_their_corners(tmp_path):
    path = cxi(tmp_path / "a.cxi", DATA, corner_position=[[0.013, 0.05, 0.1], [-0.02, 0.05, 0.1]])
    assert np.array_equal(ignored(path), DOUBLE.ravel())


def test_both_ends_go_of_tiles_that_are_cut_out_of_their_modules(tmp_path):
    path = save(tmp_path / "a.h5", {"data/data": DATA.reshape(2, -1, 128)[:, :256]})
    rows = ignored(path, detector=geom(tmp_path, "stacked", tiles=2)).reshape(-1, 128)
    assert np.flatnonzero(rows.any(1)).tolist() == [0, 63, 64, 127, 128, 191, 192, 255]


def test_other_detectors_and_weighted_pixels_are_left_alone(tmp_path):
    path = save(tmp_path / "a.h5", {"data/data": DATA})
    assert not ignored(path, detector=geom(tmp_path, "modules", res=1 / 204e-6)).any()
    assert not ignored(path, detector=detector_file(tmp_path, X, Y, 1.0 + DOUBLE)).any()
    assert not ignored(path, detector=detector_file(tmp_path, ROW - 255.5, Y)).any()
    assert not ignored(cxi(tmp_path / "square.cxi", DATA.reshape(1, 512, 512))).any()
