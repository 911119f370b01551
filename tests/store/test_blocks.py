import asyncio

import numpy as np
import pytest

from semc_dask.data.photons import Photons
from semc_dask.store import arrays, blocks
from tests.plain import dense


@pytest.mark.parametrize(
    ("pixel", "count", "words_per_entry"), [(7, 3, 1), (65_535, 65_535, 1), (65_536, 1, 2), (7, 65_536, 2)]
)
def test_entries_are_short_only_if_all_fit(pixel, count, words_per_entry):
    frames = np.zeros((3, 65_537), np.int32)
    frames[0, [0, 5]], frames[2, pixel] = [1, 2], count
    words = blocks._section(Photons.from_dense(frames))
    assert len(words) == 3 + 3 * words_per_entry
    np.testing.assert_array_equal(dense(blocks._photons(words, 3), 65_537), frames)


def test_a_negative_step_between_missing_pixels_survives():
    steps = Photons(np.array([0, 1, 2]), np.array([9, -4], np.int32), np.array([5, 5], np.int32))
    np.testing.assert_array_equal(blocks._photons(blocks._section(steps), 2).pixels, [9, -4])


def test_sections_are_written_and_read_from_inside_an_event_loop_as_in_a_notebook(tmp_path):
    sections = [np.arange(1000, dtype=np.int32), np.arange(7, dtype=np.int32)]

    async def cell():
        arrays.write_sections(tmp_path, "identity", "node", sections)
        return arrays.read_sections(tmp_path, "identity", "node", range(2))

    for found, given in zip(asyncio.run(cell()), sections, strict=True):
        np.testing.assert_array_equal(found, given)
