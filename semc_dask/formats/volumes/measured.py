"""Which voxels of an intensity were measured, by masks of either polarity. See docs/how-to/volumes.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.arrays.masks import is_bad
from semc_dask.formats.volumes.friedel import rough_centre, subsample
from semc_dask.formats.volumes.volume import WEIGHTS, Volume

_BLANK_SHARE = 0.01
_LEAST_SHELLS = 10
"""A ball of a smaller radius holds too few fringes to be all that was measured, and is a beamstop."""


@dataclass(frozen=True, eq=False)
class Measured:
    """What the masks leave of an intensity."""

    voxels: np.ndarray
    """(qx, qy, qz), bool."""
    notes: tuple[str, ...]
    """Whole sentences on what was guessed."""


def _is_blank(values: np.ndarray) -> bool:
    """Whether some voxels hold nothing but a filler."""
    sample = values[:: 1 + len(values) // 1_000_000]
    live = sample[sample > 0]
    return not len(live) or bool((live != np.median(live)).sum() < _BLANK_SHARE * len(sample))


def _is_reversed(values: np.ndarray, good: np.ndarray) -> bool:
    """Whether the voxels that a mask calls good are plainly those that were not measured."""
    if good.all() or not good.any():
        return not good.any()
    if (blank := _is_blank(values[good])) != _is_blank(values[~good]):
        return blank
    # Both sides hold values. Gaps, a beamstop and the corners fill few shells, and the measured voxels fill most.
    around = [(np.arange(n) - at + n // 2) % n - n // 2 for n, at in zip(good.shape, rough_centre(values), strict=True)]
    squares = [np.square(each, dtype=np.float32) for each in np.ix_(*around)]
    shells, reach = np.rint(np.sqrt(subsample(squares[0] + squares[1] + squares[2]))).astype(int), min(good.shape) // 2
    kept, held = (np.bincount(shells.ravel(), weights)[:reach] for weights in (subsample(good).ravel(), None))
    runs = [(is_kept, len(list(run))) for is_kept, run in groupby(2 * kept > held)]
    n_kept, n_lost = (max((n for is_kept, n in runs if is_kept == side), default=0) for side in (True, False))
    if [is_kept for is_kept, _ in runs] == [True, False, True]:
        # The beamstop and the corners.
        return n_kept < n_lost
    is_ball = n_kept >= _LEAST_SHELLS and shells[subsample(good)].max() < reach
    return bool(2 * n_kept < n_lost and not is_ball)


def _layouts(marks: np.ndarray, is_transposed: bool) -> Iterator[tuple[np.ndarray, str]]:
    """The ways that a mask (x, y, z) from another file may lie, the likeliest first."""
    for turned in (is_transposed, not is_transposed):
        each, how = (marks.T, "with its axes reversed") if turned else (marks, "")
        yield each, how
        yield np.fft.fftshift(each), f"{how} with its corner moved to the middle".strip()
        yield np.fft.ifftshift(each), f"{how} with its middle moved to the corner".strip()


def _smoothness(values: np.ndarray, marks: np.ndarray) -> float:
    """How alike the values are on the two sides of a mask's edges: from 0, where they meet a filler, to 1."""
    likenesses = [np.empty(0)]
    for axis in range(3):
        along, marked = np.moveaxis(values, axis, 0), np.moveaxis(marks, axis, 0)
        edge = marked[1:] != marked[:-1]
        sides = np.fmax([along[1:][edge], along[:-1][edge]], 0.0)
        low, high = sides.min(0), sides.max(0)
        likenesses.append(np.divide(low, high, out=np.ones(len(low)), where=(high > 0) & np.isfinite(low)))
    found = np.concatenate(likenesses)
    return float(found.mean()) if len(found) else 1.0


def _lay_on(volume: Volume, mask: Volume, good: np.ndarray) -> tuple[np.ndarray, str]:
    """A mask from another file on the intensity's grid, and how it had to be moved."""
    # A bare array was most likely made from the other one as that is stored.
    is_transposed = None in (mask.x_is_fastest, volume.x_is_fastest) and True in (
        mask.x_is_fastest,
        volume.x_is_fastest,
    )
    fitting = [each for each in _layouts(good, is_transposed) if each[0].shape == volume.values.shape]
    if not fitting:
        return good, ""
    scores = [_smoothness(volume.values, marks) for marks, _ in fitting]
    return fitting[int(np.argmin(scores)) if min(scores) < min(scores[0] / 2, 0.1) else 0]


def _good_by(mask: Volume, polarity: str) -> np.ndarray:
    """Negative numbers, which some programs use as fillers, are not good."""
    return mask.values > 0 if polarity in ("1-good", WEIGHTS) else ~is_bad(mask.values, polarity)


def find_measured(volume: Volume, mask: Volume | None = None, polarity: str | None = None) -> Measured:
    """Apply a file's own mask and one from another file. A `polarity` is that of the second, or else of the first.

    With no mask at all, values of 0 and less are unmeasured.
    """
    values, masks, notes = volume.values, [each for each in (volume.mask, mask) if each], []
    voxels = np.isfinite(values) if masks else np.isfinite(values) & (values > 0)
    if volume.filler is not None:
        voxels &= values != volume.filler
    for each in masks:
        given, name = polarity if each is masks[-1] else None, f"The mask in {each.path.name}"
        good = _good_by(each, usual := given or each.polarity or "1-good")
        if each is mask:
            good, how = _lay_on(volume, each, good)
            notes += [f"{name} is used {how}, to fit the intensity"] * bool(how)
        if good.shape != values.shape:
            cause = f"has a mask of shape {good.shape}, but the intensity has {values.shape}"
            raise InputError(each.path, cause, "Give both on one grid")
        if not given and usual != WEIGHTS and _is_reversed(values, good):
            good, meaning = ~good, "bad" if usual == "1-good" else "measured"
            notes.append(
                f"{name} is read the other way round, with 1 for {meaning}. It rules out {1 - good.mean():.1%} of the "
                f"voxels, and not {good.mean():.1%}. To decide this yourself, give 'semc phase' --mask-polarity"
            )
        if not (values[good] > 0).any() and (values > 0).any():
            cause = f"has a mask that rules out {1 - good.mean():.1%} of the voxels, with all that are positive"
            raise InputError(each.path, cause, "Check the mask, and --mask-polarity")
        voxels &= good
    return Measured(voxels, tuple(notes))
