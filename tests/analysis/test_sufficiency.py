"""A run on too few patterns says so, and about how many would do."""

import semc_dask
from semc_dask.analysis.sufficiency import patterns_needed
from semc_dask.store.reading import Store


def test_forty_patterns_are_too_few_and_the_advice_does_not_depend_on_their_number(project, stored, tmp_path):
    summary = semc_dask.run(project, tmp_path / "out", max_bandlimit=7).summary()
    needed = summary["patterns_needed"]
    assert f"about {needed:,} would do" in summary["headline"]
    assert any("too few for a volume" in warning for warning in summary["warnings"])
    assert 0.4 < needed / patterns_needed(Store.open(stored).geometry) < 2.5


def test_enough_patterns_are_not_called_too_few(result):
    summary = result.summary()
    assert summary["patterns_needed"] <= summary["patterns"]["used"] and "too few" not in summary["headline"]


def test_patterns_that_outnumber_the_advice_and_still_fall_short_raise_it_by_their_faintness(geometry):
    plain = patterns_needed(geometry)
    assert patterns_needed(geometry, plain // 4, 0.2) == plain == patterns_needed(geometry, 10 * plain, 100)
    assert patterns_needed(geometry, 10 * plain, 0.2) > 10 * plain
