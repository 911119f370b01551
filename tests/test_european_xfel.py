"""A run as European XFEL delivers it, on a small detector of six modules."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.containers import save

CORNERS = [(-34, 2), (-34, -22), (2, 1), (2, -23), (-34, 25), (2, -46)]


@pytest.mark.slow
def test_it_scores_as_the_same_photons_in_a_clean_file(tmp_path, rng):
    lines = ["data = /entry_1/instrument_1/detector_1/data", "res = 500", "dim0 = %", "dim2 = ss", "dim3 = fs"]
    for module, (x, y) in enumerate(CORNERS):
        keys = {"dim1": module, "min_ss": 0, "max_ss": 31, "min_fs": 0, "max_fs": 20, "ss": "x", "fs": "y"}
        lines += [f"p{module}/{key} = {value}" for key, value in (keys | {"corner_x": x, "corner_y": y}).items()]
    (tmp_path / "small.geom").write_text("\n".join(lines))
    mask = save(tmp_path / "mask.h5", {"entry_1/good_pixels": rng.random((6, 21, 32)) > 0.015})
    scores = runpy.run_path(str(Path(__file__).parents[1] / "workflows/european_xfel.py"))["scores"]
    found = scores(tmp_path / "small.geom", mask, tmp_path / "run", 1200, 2000, 0, 1)
    assert found["clean"] > 0.95 and np.isclose(found["delivered"], found["clean"], atol=0.01)
