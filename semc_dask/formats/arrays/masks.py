"""Masks, whose 1 means good, bad or merge-only depending on who wrote them."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from semc_dask.constants.readout import INVERTED_MASK_SHARE
from semc_dask.data.detector import GOOD, IGNORED
from semc_dask.data.losses import FLAGGED
from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Flags, Frames, companion
from semc_dask.formats.arrays.values import read_array
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.files.storage import joined

# Invalid, saturated, hot, dead, shadowed, to be ignored, untrusted, in a gap and noisy.
CXI_FAULTS = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x40 | 0x80 | 0x200 | 0x400
_CXI_TAGS = 0x1000 | 0x10000
"""Signal above the background, and inside the support. These are no faults."""
_NEXUS_FAULTS = 0xFFFF
_ALL_BITS = 0xFFFFFFFF
_STEP_VALUES = 1 << 18
_SAMPLE_FRAMES, _SAMPLE_VALUES = 8, 1 << 18
_AGREEING_FRAMES, _VOTING_FRAMES = 5, 17
_VOTING_PIXELS = 1 << 14

Test = Callable[[np.ndarray], np.ndarray]
"""Takes a mask's values to where it rules pixels out."""


def _bits(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (values.astype(np.int64) if values.dtype.kind == "f" else values).astype(np.uint32, copy=False)


def fails_bits(values: np.ndarray, good_bits: int, bad_bits: int) -> np.ndarray:
    """Where a mask lacks one of the good bits, or has one of the bad."""
    flat, found, bits = values.ravel(), np.ones(values.size, bool), np.uint32(good_bits | bad_bits)
    for at in range(0, 0 if good_bits & bad_bits else len(flat), _STEP_VALUES):
        found[at : at + _STEP_VALUES] = _bits(flat[at : at + _STEP_VALUES]) & bits != good_bits
    return found.reshape(values.shape)


def other_bits(values: np.ndarray, good_bits: int, bad_bits: int) -> int:
    """The bits that are neither good nor bad, and are set in pixels that pass."""
    return int(np.bitwise_or.reduce(_bits(values[~fails_bits(values, good_bits, bad_bits)]), None)) & ~good_bits


def is_bad(values: np.ndarray, polarity: str) -> np.ndarray:
    """Where a mask of this polarity rules a pixel out."""
    if polarity == "cxi":
        return fails_bits(values, 0, CXI_FAULTS)
    if polarity == "1-good":
        return ~(abs(values) > 0)
    return values == IGNORED if polarity == "dragonfly" else values != 0


def named_polarity(name: str) -> str | None:
    """What a dataset's name says of its polarity."""
    last = name.rsplit("/", 1)[-1].lower()
    return None if ("good" in last) == ("bad" in last) else "1-good" if "good" in last else "1-bad"


def polarity_of(path: Path, name: str, values: np.ndarray) -> str:
    """That of a mask which the user names. Only its name can say."""
    if polarity := named_polarity(name):
        return polarity
    share = np.count_nonzero(values) / values.size
    raise InputError(
        path,
        f"does not say whether 1 in the mask means good or bad ({share:.0%} of it is not 0)",
        "Give --mask-polarity 1-good or 1-bad; or dragonfly for its 0, 1 and 2, or cxi for that format's bits",
    )


def check_inverted(name: str, bad: np.ndarray, provenance: Provenance) -> None:
    """Warn of a mask (frame or 1, pixel), bool, that rules out most of the detector in every frame."""
    if (share := float(bad.mean(1).min())) > INVERTED_MASK_SHARE and (share < 1 or len(bad) == 1):
        provenance.doubts.append(
            f"The mask {name} looks inverted: {share:.0%} of the detector's pixels are ignored because of it. Check "
            "--mask-polarity"
        )


def read_mask(
    path: Path, name: str | None, polarity: str | None, shape: tuple[int, ...], provenance: Provenance | None = None
) -> np.ndarray:
    """The levels (pixel,), uint8, of a mask file for frames of `shape`. A raw file is Dragonfly's."""
    provenance, usual = provenance or Provenance(), ("mask", "good_pixels", "bad_pixels", "pixel_mask")
    values, name = read_array(path, name, usual, "u1", shape, "pixel", provenance)
    if polarity is None and name and name.endswith("pixel_mask"):
        bad = nexus_test(name, values[None], provenance)(values)
    else:
        polarity = polarity or ("dragonfly" if name is None else polarity_of(path, name, values))
        if polarity == "dragonfly" and not np.isin(values, (0, 1, 2)).all():
            raise InputError(path, "has mask values other than 0, 1 and 2", "Say what they mean with --mask-polarity")
        bad = stated_test(path.name, values[None], provenance, polarity)(values)
    check_inverted(path.name, bad[None], provenance)
    return values.astype(np.uint8) if polarity == "dragonfly" else np.where(bad, np.uint8(IGNORED), np.uint8(GOOD))


def warn_of_bits(name: str, bits: int, provenance: Provenance, remedy: str = "--mask-polarity 1-bad") -> None:
    """Name the bits of a mask that rule nothing out."""
    if bits:
        provenance.warnings.append(
            f"The mask {name} has the bits {bits:#x}, which are not taken for faults. If they are, give {remedy}"
        )


def stated_test(name: str, sample: np.ndarray, provenance: Provenance, polarity: str) -> Test:
    """That of a mask whose polarity is known. `sample` is (frame, pixel)."""
    if polarity == "cxi":
        warn_of_bits(name, other_bits(sample, 0, CXI_FAULTS) & ~_CXI_TAGS, provenance)
    return partial(is_bad, polarity=polarity)


def nexus_test(name: str, sample: np.ndarray, provenance: Provenance) -> Test:
    """That of a pixel_mask, whose upper two bytes hold tags and no faults."""
    warn_of_bits(name, other_bits(sample, 0, _NEXUS_FAULTS), provenance)
    return partial(fails_bits, good_bits=0, bad_bits=_NEXUS_FAULTS)


def cxi_test(name: str, sample: np.ndarray, provenance: Provenance, from_european_xfel: bool) -> Test:
    """That of a CXI file's `mask`, which often is not what the specification says."""
    if sample.dtype == bool:
        # Few pixels are bad, and a frame that is flagged throughout says nothing.
        shares = sample.mean(1)
        if (share := float(np.median(shares[shares % 1 > 0] if (shares % 1).any() else shares))) > 0.5:
            provenance.readings.add("masks")
        if share > 0.25:
            provenance.warnings.append(
                f"The mask {name} is boolean, and {share:.0%} of it is true, so true is taken as "
                f"{'good' if share > 0.5 else 'bad'}. Give --mask-polarity if it is not"
            )
        return partial(is_bad, polarity="1-good" if share > 0.5 else "1-bad")
    passed = _bits(sample[~fails_bits(sample, 0, CXI_FAULTS)])
    seen = int(np.bitwise_or.reduce(passed))
    # A bit that most pixels have tells how they were processed, as Cheetah's do.
    set_bits = (1 << bit for bit in range(32) if seen >> bit & 1)
    common = sum(bit for bit in set_bits if 2 * np.count_nonzero(passed & np.uint32(bit)) > len(passed))
    foreign = seen & ~(_CXI_TAGS | common)
    kept = common if foreign or from_european_xfel else common | _CXI_TAGS
    if faults := seen & ~kept:
        provenance.readings.add("masks")
        (provenance.notes if from_european_xfel else provenance.warnings).append(
            f"The mask {name} has the bits {faults:#x}, to which CXI gives no fault. They are taken for faults, as at "
            "European XFEL; --mask-polarity cxi passes over them"
        )
    warn_of_bits(name, seen & kept & ~(common & _CXI_TAGS), provenance)
    return partial(fails_bits, good_bits=0, bad_bits=_ALL_BITS & ~kept)


def _most_pixels(mask: np.ndarray) -> int | None:
    """The bits that most pixels of one frame's mask (pixel,) have. None if it is absent, all true or all false."""
    # The stride is odd, and so keeps clear of the width of a row.
    bits = _bits(np.ma.compressed(mask[:: len(mask) // _VOTING_PIXELS | 1]))
    if not len(bits) or (mask.dtype == bool and bits.min() == bits.max()):
        return None
    seen = int(np.bitwise_or.reduce(bits))
    set_bits = (1 << bit for bit in range(32) if seen >> bit & 1)
    return sum(bit for bit in set_bits if 2 * np.count_nonzero(bits & np.uint32(bit)) > len(bits))


def _outvoted(masks: Frames, sample: np.ndarray) -> np.ndarray | None:
    """A sample (frame, pixel) in which usual frames prevail, if they do not in this one.

    What most pixels have decides what a mask means, and a frame from a bad memory cell is flagged in all of them.
    """
    own = [_most_pixels(frame) for frame in sample]
    if all(vote == 0 for vote in own):
        return None
    votes, examples, n_marking = Counter(own), dict[int | None, int](), 0
    # The golden ratio keeps clear of the cells' period.
    places = (np.arange(1, _VOTING_FRAMES + 1) * 0.6180339887 % 1 * masks.n_patterns).astype(int).tolist()
    for number in dict.fromkeys(places):
        if len(votes) == 1 and votes.total() >= (_VOTING_FRAMES // 2 if None in votes else _AGREEING_FRAMES):
            return None
        votes[vote := _most_pixels(frame := masks.values(number, number + 1)[0])] += 1
        examples.setdefault(vote, number)
        n_marking += bool(vote == 0 and frame.dtype != bool and frame.any())
    if not (cast := [vote for vote in examples if vote is not None]):
        return None
    # Frames in which the bits mark only single pixels show what they are for, however many others are flagged.
    usual = 0 if n_marking > 1 else max(cast, key=lambda vote: (votes[vote], -vote.bit_count()))
    if 3 * own.count(usual) >= 2 * len(own):
        return None
    typical = masks.values(examples[usual], examples[usual] + 1)
    return joined([typical, typical, sample[[next(row for row, vote in enumerate(own) if vote != usual)]]])


def mask_flags(
    frames: Frames,
    name: str,
    choose: Callable[[str, np.ndarray, Provenance], Test],
    axes: tuple[int, ...],
    provenance: Provenance,
) -> Flags:
    """The flags of a mask in the frames' own file. `choose` decides from a sample of it what its values mean."""
    masks = companion(frames, name, "mask", axes, provenance)
    count = int(np.clip(_SAMPLE_VALUES // math.prod(masks.shape), 2, _SAMPLE_FRAMES))
    if masks.n_patterns == 1:
        sample = masks.repeating(0, 1)
    else:
        numbers = np.unique(np.linspace(0, masks.n_patterns - 1, count).astype(int)).tolist()
        sample = joined([masks.values(number, number + 1) for number in numbers])
        if (better := _outvoted(masks, sample)) is not None:
            first, second = (choose(name, np.ma.getdata(each), Provenance()) for each in (sample, better))
            if not np.array_equal(first(np.ma.getdata(better)), second(np.ma.getdata(better))):
                provenance.readings.add("flagged frames")
                sample = better
    absent, sample = np.ma.getmask(sample), np.ma.getdata(sample)
    test = choose(name, sample, provenance)
    # What is mapped to nothing says nothing of the mask.
    check_inverted(name, (bad := test(sample)) & ~absent, provenance)
    if masks.n_patterns == 1:
        return Flags(lambda first, values: bad, FLAGGED, is_fixed=True)
    return Flags(lambda first, values: test(masks.repeating(first, len(values))), FLAGGED)
