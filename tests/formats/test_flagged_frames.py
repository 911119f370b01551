"""What a mask for each frame means is not decided by a frame that is flagged throughout."""

import numpy as np
import pytest

from tests.formats.facility import cxi, read

SHAPE = (12, 3072, 32)
"""So many pixels that the first sample of a mask is only the first and the last frame."""
DATA = np.random.default_rng(0).poisson(0.05, SHAPE).astype("u1")
BAD = np.zeros(SHAPE[1:], bool)
BAD[100:228] = True
EUROPEAN_XFEL = {"entry_1/trainId": np.arange(12), "entry_1/pulseId": np.arange(12)}


@pytest.mark.parametrize("flagged", [[0], [11], [0, 11], [0, 1, 2, 4, 5, 7, 9, 11]])
@pytest.mark.parametrize("kind", ["European XFEL", "bits", "true is bad", "true is good"])
def test_flagged_frames_are_left_out_and_the_bad_pixels_stay_bad(tmp_path, kind, flagged):
    bad = np.tile(BAD, (12, 1, 1))
    bad[flagged] = True
    mask = {"true is bad": bad, "true is good": ~bad}.get(kind, (bad * 0x100).astype("u4"))
    found = read(cxi(tmp_path / "a.cxi", DATA, EUROPEAN_XFEL if kind == "European XFEL" else {}, mask=mask))
    assert np.count_nonzero(found.ignored) == 4096 and np.array_equal(found.ignored, BAD)
    assert found.left_out == flagged


@pytest.mark.parametrize("without", [[], [0]])
def test_a_bit_that_tells_how_frames_were_processed_is_no_fault_if_one_frame_lacks_it(tmp_path, without):
    mask = np.tile(np.where(BAD, 0x8, 0x2000).astype("u2"), (12, 1, 1))
    mask[without] &= 0x8
    found = read(cxi(tmp_path / "a.cxi", DATA, mask=mask))
    assert np.array_equal(found.ignored, BAD) and not found.left_out
