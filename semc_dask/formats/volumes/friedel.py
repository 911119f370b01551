"""Finding q = 0 in an intensity by Friedel's law, since files misstate where it is or do not say."""

from dataclasses import dataclass

import numpy as np

_SAMPLE_EDGE = 128
_WINDOW_REACH = 47
"""The centre is sought in so many voxels each way, which hold the brightest fringes of any cube."""
_BRIGHT_SHARE = 0.02
_BRIGHTER = 3
_LEAST_PAIRS = 200
_CLEAR_CORRELATION, _CLEAR_GAIN = 0.6, 0.8
"""Another centre replaces the middle if it has this correlation, and leaves only this share of the mismatch."""


@dataclass(frozen=True, eq=False)
class Centred:
    """An array in which q = 0 has been found."""

    values: np.ndarray
    """(qx, qy, qz), in one piece; NaN where unmeasured."""
    centre: tuple[float, ...]
    """The index of q = 0 in `values` on each axis: whole, or half way between two."""
    stored_centre: tuple[float, ...]
    """The same in the array as it was given."""
    correlation: float
    """Of the amplitudes with their mates."""

    def window(self) -> np.ndarray:
        """The amplitudes (qx, qy, qz) near the centre, in a box that inversion takes into itself."""
        return _amplitudes(_symmetric_part(self.values, self.centre))


def _strides(values: np.ndarray) -> list[int]:
    return [-(-n // _SAMPLE_EDGE) for n in values.shape]


def subsample(values: np.ndarray) -> np.ndarray:
    """Every so many voxels of a large array (x, y, z)."""
    return values[tuple(slice(None, None, stride) for stride in _strides(values))]


def rough_centre(values: np.ndarray) -> np.ndarray:
    """The middle (3,) of the brightest voxels of a periodic array (x, y, z), passing over a value that fills gaps."""
    sample = subsample(values)
    live = (sample > 0) & np.isfinite(sample)
    levels, counts = np.unique(sample[live], return_counts=True)
    if len(levels) > 2:
        live &= sample != levels[counts.argmax()]
    if not live.any():
        return np.array(values.shape) // 2
    points = np.nonzero(live & (sample >= np.quantile(sample[live].astype(float), 1 - _BRIGHT_SHARE)))
    steps = zip(points, _strides(values), values.shape, strict=True)
    turns = [np.exp(2j * np.pi * at * stride / n).sum() for at, stride, n in steps]
    return np.rint(np.angle(turns) / (2 * np.pi) * values.shape).astype(int) % values.shape


def _amplitudes(values: np.ndarray) -> np.ndarray:
    """Square roots, with the highest cut off so that a few hot voxels have no say."""
    amplitudes = np.sqrt(np.maximum(values, 0))
    positive = amplitudes[amplitudes > 0]
    return np.minimum(amplitudes, np.quantile(positive, 0.999)) / positive.max() if len(positive) else amplitudes


def _symmetric_part(values: np.ndarray, centre: tuple[float, ...]) -> np.ndarray:
    reaches = (min(at, n - 1 - at, _WINDOW_REACH + at % 1) for at, n in zip(centre, values.shape, strict=True))
    return values[tuple(slice(int(at - reach), int(at + reach) + 1) for at, reach in zip(centre, reaches, strict=True))]


def _correlations(amplitudes: np.ndarray) -> np.ndarray:
    """Of the measured amplitudes with their mates, for every centre. The index is twice that centre's."""
    known = ~np.isnan(amplitudes)
    contrast = np.where(known, amplitudes - amplitudes[known].sum() / max(known.sum(), 1), 0)
    padded, axes = [16 * -(-n // 8) for n in known.shape], (0, 1, 2)
    ones, values, squares = (np.fft.rfftn(each, padded, axes) for each in (known, contrast, np.square(contrast)))
    pairs, sums, powers, products = (
        np.fft.irfftn(each, padded, axes) for each in (ones * ones, values * ones, squares * ones, values * values)
    )
    offsets, total = np.square(sums) / np.maximum(pairs, 1), np.square(contrast).sum()
    # Two faint parts of the box that match each other say nothing of its centre.
    telling = (pairs > min(_LEAST_PAIRS, known.sum() / 2)) & (powers - offsets > 0.25 * total) & (total > 1e-12)
    return np.where(telling, (products - offsets) / np.where(telling, powers - offsets, 1), 0)


def _correlation(amplitudes: np.ndarray) -> float:
    """Of the measured amplitudes with their mates about the middle."""
    paired = ~np.isnan(amplitudes + amplitudes[::-1, ::-1, ::-1])
    contrast = amplitudes[paired] - amplitudes[paired].sum() / max(paired.sum(), 1)
    return float(contrast @ contrast[::-1] / max(contrast @ contrast, 1e-12))


def _is_wrapped(values: np.ndarray, axis: int, at: int) -> bool:
    """Whether an array goes on across its faces: its bright part is off the middle, yet both are about as bright."""
    n = values.shape[axis]
    if min(at, n - at) <= max(n // 16, 1):
        return True
    first, last = (np.nansum(np.sqrt(np.maximum(values.take(index, axis), 0))) for index in (0, -1))
    return bool(abs(at - n / 2) > n / 8 and 0 < max(first, last) < 2 * min(first, last))


def _brightness(values: np.ndarray, about: np.ndarray) -> float:
    """The sum over the half of a periodic array, on each axis, that lies around a voxel (3,)."""
    picks = ((at + np.arange(-(n // 4), n // 4 + 1)) % n for at, n in zip(about, values.shape, strict=True))
    return float(np.nansum(np.maximum(values[np.ix_(*picks)], 0)))


def _search(
    values: np.ndarray, about: np.ndarray, rolls: np.ndarray, middle: tuple[float, ...]
) -> tuple[np.ndarray, float, float]:
    """The best centre (3,) near a voxel `about` (3,), its correlation, and that of the `middle`.

    The array is searched as if it had been rolled by `rolls` (3,), but all indices are those before the roll.
    """
    firsts = np.maximum(about + rolls - _WINDOW_REACH, 0) - rolls
    stops = np.minimum(about + rolls + _WINDOW_REACH + 1, values.shape) - rolls
    picks = (np.arange(first, stop) % n for first, stop, n in zip(firsts, stops, values.shape, strict=True))
    correlations = _correlations(_amplitudes(values[np.ix_(*picks)]))
    best = firsts + np.array(np.unravel_index(correlations.argmax(), correlations.shape)) / 2
    index = np.rint(2 * (middle - firsts)).astype(int)
    rival = correlations[tuple(index)] if ((index >= 0) & (index < correlations.shape)).all() else 0
    return best % values.shape, float(correlations.max()), float(rival)


def find_centre(values: np.ndarray) -> Centred:
    """Find q = 0 in a float array (qx, qy, qz) that is NaN where unmeasured.

    It stays in the middle unless another place is clearly better. The middle of an even cube is a voxel or a corner.
    """
    shape, rough = np.array(values.shape), rough_centre(values)
    middles = dict.fromkeys(tuple(each.tolist()) for each in (shape // 2 * 1.0, (shape - 1) / 2))
    fits = ((_correlation(_amplitudes(_symmetric_part(values, each))), each) for each in middles)
    likeness, middle = max(fits, key=lambda fit: fit[0])
    unmoved = Centred(values, middle, middle, likeness)
    # An even cube with q = 0 in its corner is symmetric about its middle too, so there only the brightness can tell.
    is_far = bool((abs(rough - shape // 2) > 3 / 8 * shape).any())
    if _brightness(values, rough) <= _BRIGHTER * _brightness(values, shape // 2) if is_far else likeness > 1 - 1e-9:
        return unmoved

    wrapped = np.array([_is_wrapped(values, axis, at) for axis, at in enumerate(rough)])
    best, correlation, rival = _search(values, rough, wrapped * (shape // 2 - rough), middle)
    is_clear = correlation >= _CLEAR_CORRELATION and (is_far or 1 - correlation < _CLEAR_GAIN * (1 - rival))
    if not is_clear or tuple(best) == middle:
        return unmoved
    rolls = wrapped * (shape // 2 - np.ceil(best).astype(int))
    whole = np.roll(values, tuple(rolls), (0, 1, 2)) if rolls.any() else values
    return Centred(whole, tuple((best + rolls).tolist()), tuple(best.tolist()), correlation)
