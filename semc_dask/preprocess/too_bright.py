"""Frames with far more photons than the shots of their run: a sum among the frames, or a read-out gone wrong.

The screen keeps such a frame from the first model, but every later step would still weigh it by its photons.
The danger is to mistake the hits among many blanks for such frames, and each rule keeps clear of that.
"""

import numpy as np

from semc_dask.data.losses import patterns_named

_FEW = 20
"""So few could not make a volume even if they were the only hits among blanks."""
_GAP, _RATIO = 10, 30
"""Fluence and size vary smoothly, so no shot has 10 times the photons of the next, or 30 times those of the 21st."""
_MOST_SHARE = 0.2
_LEAST_PHOTONS = 1000
"""Fewer outweigh nothing."""
_SUM_TOLERANCE = 0.02
_VAST_GAP, _LEAST_USUAL_PHOTONS = 1e4, 20
"""No hit is so far above blanks that have photons themselves."""


def find(totals: np.ndarray, in_use: np.ndarray, is_sample: bool = False) -> np.ndarray:
    """Which of the patterns `in_use` stand far above all the others by their photons `totals`. All are (pattern,).

    In a sample, a few patterns may stand for many, so only a vast gap counts.
    """
    ranked = np.sort(totals[in_use & (totals > 0)])[::-1].astype(float)
    if len(ranked) < 2:
        return np.zeros(len(totals), bool)
    # Each place is that of the dimmest pattern of a group that might be left out.
    places = np.arange(len(ranked) // 2)
    above, below = ranked[places], ranked[places + 1]
    found = (above >= _VAST_GAP * below) & (np.median(ranked[len(places) :]) >= _LEAST_USUAL_PHOTONS)
    if not is_sample:
        held = np.cumsum(ranked)
        # Sums of the others, such as one in each file, may be any number.
        adds_up = abs(2 * held[places] - held[-1]) < _SUM_TOLERANCE * held[places]
        found |= (above >= _GAP * below) & ((places < _FEW) | adds_up) & (places + 1 <= _MOST_SHARE * len(ranked))
        if _MOST_SHARE * len(ranked) >= _FEW:
            found |= above >= _RATIO * ranked[_FEW]
    return in_use & (totals >= above[found & (above >= _LEAST_PHOTONS)].min(initial=np.inf))


def warnings(too_bright: np.ndarray) -> list[str]:
    """What to tell the user of those that were found: (pattern,), bool."""
    if not len(numbers := np.flatnonzero(too_bright)):
        return []
    return [f"Left out as sums or faulty frames, for having far more photons than the rest: {patterns_named(numbers)}"]


def is_warning(text: str) -> bool:
    """Whether a text is one of `warnings`."""
    return text.startswith("Left out as sums or faulty frames")
