"""Conditions on a table."""

import numpy as np
import pytest

from semc_dask.data.expressions import find_rows
from semc_dask.errors import InputError

COLUMNS = {
    "size": np.array([0.9, 1.0, 1.05, 1.2, np.nan], np.float32),
    "class": np.array([0, 1, 0, -1, 0], np.int16),
    "flag": np.array([0, 0, 0, 3, 0], np.uint8),
    "train": 2_000_000_000 + np.arange(5),
}


@pytest.mark.parametrize(
    ("expression", "rows"),
    [
        ("size > 1.01 and class == 0", [2]),
        ("size > 1.01 & class == 0", [2]),
        (" (Size>1.01) AND\n(class = 0) ", [2]),
        ("class == 1 | class == 0 && size < 1", [0, 1]),
        ("0.95 < size ≤ 1.1", [1, 2]),
        ("not class in [0, -1]", [1]),
        ("~(class not in (1, -1))", [1, 3]),
        ("abs(size - 1) < sqrt(0.1 ** 2 / 2)", [1, 2]),
        ("train % 2 != 0 and train // 2 == 1e9", [1]),
        ("flag - 1 < 0 and 1 / flag > 9 ** 9 ** 9 - 9 ** 9 ** 9 or -class > 0", [3]),
        ("1 < 2", [0, 1, 2, 3, 4]),
    ],
)
def test_a_condition_finds_its_rows(expression, rows):
    assert np.flatnonzero(find_rows("--select", expression, COLUMNS)).tolist() == rows


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("sise > 1", "no column 'sise' (is it size?)"),
        ("size > 1,01", "decimal point"),
        ("size", "not a condition"),
        ("size > 1 and class", "'class' is a number"),
        ("size >", "cannot be read"),
        ("", "cannot be read"),
        ("size > 1\0", "cannot be read"),
        ("size is 1", "can only be compared"),
        ("size == 'large'", "is not a number"),
        ("size.max() > 1", "is not a number"),
        ("__import__('os').mkdir('made') == 1", "is not a number"),
        ("(" * 900 + "size" + ")" * 900, "cannot be read"),
        ("size > 1 or " * 500, "more than 2,000 characters"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_a_mistake_lists_the_columns_and_nothing_is_executed(expression, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="The columns are size, class, flag, train") as raised:
        find_rows("--select", expression, COLUMNS)
    assert words in raised.value.cause and not list(tmp_path.iterdir())
