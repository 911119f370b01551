"""A sum or a faulty frame among the frames is left out, and the hits among blanks are not."""

import numpy as np
import pytest

from semc_dask import InputOptions
from semc_dask.api.describing import info
from semc_dask.api.following.intake import Intake
from semc_dask.api.importing import import_patterns
from semc_dask.data.pattern_table import LEFT_OUT
from semc_dask.preprocess import too_bright
from semc_dask.store.reading import Store
from tests.formats.facility import EDGE, cxi, frames, read

HITS = np.random.default_rng(0).gamma(2, 750, 3000).astype(int) + 1
DATA = frames(120)


@pytest.mark.parametrize(
    ("usual", "others", "is_left_out"),
    [
        (HITS, [HITS.sum()], True),
        (HITS[:7], [10**6], True),
        (HITS, HITS.reshape(30, -1).sum(1), True),
        (HITS, 10**6 * 3 ** np.arange(8), True),
        (HITS[:200], [10**12] * 150, True),
        (HITS, [3 * HITS.max()], False),
        (np.full(10_000, 30), HITS[:50] + 3000, False),
        (np.ones(10_000, int), [10**6] * 50, False),
        (np.ones(100, int), [500], False),
    ],
)
def test_what_stands_far_above_the_rest(usual, others, is_left_out):
    totals = np.r_[usual, others]
    found = too_bright.find(totals, np.ones(len(totals), bool))
    assert found.tolist() == [False] * len(usual) + [is_left_out] * len(others)


def test_a_wide_spread_of_fluence_loses_nothing(rng):
    for _ in range(50):
        totals = (1000 * rng.lognormal(0, 1, 500)).astype(int)
        assert not too_bright.find(totals, np.ones(500, bool)).any()


@pytest.mark.parametrize("count", [12, 120])
@pytest.mark.parametrize("kind", ["sum", "noise"])
def test_the_store_is_that_of_the_other_frames(tmp_path, rng, count, kind):
    odd = frames(300).sum(0)[None] if kind == "sum" else rng.integers(2**30, size=(count // 5, EDGE, EDGE))
    paths = cxi(tmp_path / "a.cxi", DATA[:count]), cxi(tmp_path / "b.cxi", np.r_[DATA[:count], odd])
    clean, store = (Store.open(import_patterns(path, path.with_suffix(".zarr"))) for path in paths)
    assert np.flatnonzero(store.table.flag == LEFT_OUT).tolist() == list(range(count, count + len(odd)))
    (warning,) = store.header.warnings
    assert "sums or faulty frames" in warning and f"({count}" in warning
    assert info(paths[1]).warnings == store.header.warnings + store.header.input_doubts
    assert store.header.input_doubts == clean.header.input_doubts
    assert store.header.count_moments == pytest.approx(clean.header.count_moments)
    assert store.header.fringe_voxels == clean.header.fringe_voxels
    assert np.array_equal(store.pixels.powder, clean.pixels.powder)
    assert np.array_equal(store.pixels.expected, clean.pixels.expected)


def test_a_sum_among_faint_frames_does_not_make_them_look_like_detector_units(tmp_path):
    data = np.r_[frames(1, peak=3000), frames(100, peak=0.01)]
    assert not read(cxi(tmp_path / "a.cxi", data)).said


def test_a_growing_store_judges_again_as_patterns_come_and_after_a_restart(tmp_path):
    (folder := tmp_path / "hits").mkdir()

    def left_out(name, data):
        cxi(folder / name, data)
        Intake(folder, InputOptions(), tmp_path / "store", lambda: None).look(is_last=True)
        store = Store.open(tmp_path / "store")
        numbers = np.flatnonzero(store.table.flag == LEFT_OUT).tolist()
        assert sum(map(too_bright.is_warning, store.header.warnings)) == bool(numbers)
        return numbers

    assert left_out("a.cxi", np.r_[DATA, frames(1, peak=40)]) == [120]
    assert left_out("b.cxi", frames(40, seed=1, peak=40)) == []
    assert left_out("c.cxi", frames(1, seed=2, peak=4000)) == [161]
    assert left_out("d.cxi", frames(5, seed=3)) == [161]
