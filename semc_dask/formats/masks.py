"""Masks, whose 1 means good, bad or merge-only depending on who wrote them."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED
from semc_dask.errors import InputError
from semc_dask.formats.frames import Flags, Frames, check_order, hdf5_frames
from semc_dask.formats.provenance import Provenance
from semc_dask.formats.values import read_array

# Invalid, saturated, hot, dead, shadowed, to be ignored, untrusted, in a gap and noisy. The other bits are no faults.
CXI_FAULTS = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x40 | 0x80 | 0x200 | 0x400


def fails_bits(values: np.ndarray, good_bits: int, bad_bits: int) -> np.ndarray:
    """Where a mask lacks one of the good bits, or has one of the bad."""
    with np.errstate(invalid="ignore"):
        bits = (values.astype(np.int64) if values.dtype.kind == "f" else values).astype(np.uint32)
    return (bits & np.uint32(good_bits | bad_bits) != good_bits) | bool(good_bits & bad_bits)


def is_bad(values: np.ndarray, polarity: str) -> np.ndarray:
    """Where a mask of this polarity rules a pixel out."""
    if polarity == "cxi":
        return fails_bits(values, 0, CXI_FAULTS)
    if polarity == "1-good":
        return ~(abs(values) > 0)
    return values == IGNORED if polarity == "dragonfly" else values != 0


def polarity_of(path: Path, name: str, values: np.ndarray | None = None) -> str:
    """What a dataset's name says of its polarity. Nothing else is guessed."""
    last = name.rsplit("/", 1)[-1].lower()
    if ("good" in last) != ("bad" in last):
        return "1-good" if "good" in last else "1-bad"
    share = "" if values is None else f" ({np.count_nonzero(values) / values.size:.0%} of it is not 0)"
    raise InputError(
        path,
        f"does not say whether 1 in the mask means good or bad{share}",
        "Give --mask-polarity 1-good or 1-bad; or dragonfly for its 0, 1 and 2, or cxi for that format's bits",
    )


def read_mask(path: Path, name: str | None, polarity: str | None, shape: tuple[int, ...]) -> np.ndarray:
    """The levels (pixel,), uint8, of a mask file for frames of `shape`. A raw file is Dragonfly's."""
    values, name = read_array(path, name, ("mask", "good_pixels", "bad_pixels"), "u1", shape, "pixel")
    polarity = polarity or ("dragonfly" if name is None else polarity_of(path, name, values))
    if polarity == "dragonfly" and not np.isin(values, (0, 1, 2)).all():
        raise InputError(path, "has mask values other than 0, 1 and 2", "Say what they mean with --mask-polarity")
    levels = values if polarity == "dragonfly" else np.where(is_bad(values, polarity), IGNORED, GOOD)
    return levels.astype(np.uint8)


def mask_flags(
    frames: Frames, name: str, bad: Callable[[np.ndarray], np.ndarray], axis: int, provenance: Provenance
) -> Flags:
    """The flags of a mask in the frames' own file, which is one for all or one for each."""
    masks = hdf5_frames(frames.file, name, frames.shape, axis, provenance)
    if math.prod(masks.shape) != math.prod(frames.shape) or masks.n_patterns not in (1, frames.n_patterns):
        cause = (
            f"has {masks.n_patterns:,} masks {masks.shape} in {name} for {frames.n_patterns:,} frames {frames.shape}"
        )
        raise InputError(frames.path, cause, "Name a mask that fits with --mask-dataset")
    check_order(frames.path, "a mask", masks.shape, "the frames have", frames.shape)
    if masks.n_patterns > 1:
        return lambda first, values: bad(masks.values(first, first + len(values)))
    shared = cache(lambda: bad(masks.values(0, 1)))
    return lambda first, values: shared()
