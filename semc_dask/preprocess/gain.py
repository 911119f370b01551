"""The pedestal, the gain and the read-out noise, from a histogram of a detector's values.

A pixel with n photons reads pedestal + n * gain, plus noise. So the histogram is a row of evenly spaced peaks, whose
areas must be those of a mixture of Poisson distributions.
"""

import math

import numpy as np

from semc_dask.constants.readout import (
    LEAST_COHERENCE,
    LEAST_SHARE_OF_ONES,
    MOST_REPEATED_SHARE,
    PEAK_DEPTH,
    PEAK_SIGMAS,
)
from semc_dask.data.readout import Peaks

_BINS = 512
_LEAST_LIT = 50
_MOST_PHOTONS = 2048


def has_single_photons(lit: np.ndarray) -> bool:
    """Whether the values of lit pixels are as often 1 as photon counts are, and detector units are not."""
    return bool(np.count_nonzero(lit == 1) >= LEAST_SHARE_OF_ONES * len(lit))


def _step(levels: np.ndarray, counts: np.ndarray) -> float:
    """The spacing of the distinct values `levels`, if nearly all lie on one lattice; otherwise 0."""
    common = np.sort(levels[np.argsort(-counts, kind="stable")[:16]])
    step = float(np.diff(common).min())
    places = (levels - levels[counts.argmax()]) / step
    on_lattice = abs(places - np.rint(places)) < 1e-3 + 1e-6 * abs(places)
    others = np.arange(len(levels)) != counts.argmax()
    return step if counts[on_lattice & others].sum() >= 0.98 * counts[others].sum() else 0.0


def _summits(heights: np.ndarray) -> np.ndarray:
    """The bins of a histogram that stand clearly above the valleys on both sides."""
    padded, found = np.r_[0, heights, 0], []
    tops = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]) & (2 * heights > PEAK_SIGMAS**2))
    for top in tops + 1:
        sides = ((padded[top::-1], padded[top] - 0.5), (padded[top:], padded[top]))
        valley = max(side[: np.argmax(np.r_[False, side[1:] > bar, True])].min() for side, bar in sides)
        if valley < PEAK_DEPTH * padded[top] and math.sqrt(2) * (padded[top] ** 0.5 - valley**0.5) > PEAK_SIGMAS:
            found.append(top - 1)
    return np.array(found, int)


def _refined(levels: np.ndarray, counts: np.ndarray, origin: float, gain: float) -> tuple[float, float]:
    """The line through the centres of ever more peaks about the one at `origin`."""
    near = (abs(levels - origin) < 13 * gain) & (levels != 0)
    cells = np.rint((levels[near] - origin) / gain * 64).astype(int) + 13 * 64
    sizes, sums = (np.bincount(cells, each[near]) for each in (counts, counts * levels))
    values, sizes, is_clipped = sums[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0], levels[0] == 0
    for reach in np.repeat([1, 2, 4, 8], 6):
        places = (values - origin) / gain
        numbers = np.rint(places)
        weights = sizes * np.cos(np.pi * (places - numbers)) ** 4 * (abs(numbers) <= reach)
        numbers = np.clip(numbers, -reach, reach).astype(int) + reach
        areas, moments = (np.bincount(numbers, each, 2 * reach + 1) for each in (weights, weights * values))
        steps, centres = np.arange(-reach, reach + 1), moments / np.maximum(areas, 1e-30)
        if is_clipped and (cut := abs(origin + steps * gain) < 0.4 * gain).any():
            # A peak that is cut off at 0 only says that it is near there.
            at_zero = counts[0] > areas[cut].sum() / 3
            centres[cut], areas[cut] = (0, 30) if at_zero else (centres[cut], areas[cut])
        # What lies far below the next peak up is only that one's tail.
        if np.count_nonzero(full := (areas >= 3) & ((steps >= 0) | (areas > 0.1 * np.r_[areas[1:], 0]))) > 1:
            gain, origin = np.polyfit(steps[full], centres[full], 1, w=np.sqrt(np.minimum(areas[full], 2000))).tolist()
        if not gain > 0:
            break
    return origin, gain


def _pedestal(levels: np.ndarray, counts: np.ndarray, origin: float, gain: float) -> tuple[float, bool] | None:
    """Where the row through `origin` has its peak of no photons, and whether that peak is seen.

    In any mixture of Poisson distributions, P(n - 1) P(n + 1) is at least half of P(n) squared. Going down the row, the
    first peak that breaks this is the one for n = 0.
    """
    numbers = np.clip(np.rint((levels - origin) / gain), -_MOST_PHOTONS, _MOST_PHOTONS).astype(int) + _MOST_PHOTONS
    fits_zero = abs(origin / gain - round(origin / gain)) < 0.3
    areas = np.bincount(numbers, counts * (fits_zero | (levels != 0)), 2 * _MOST_PHOTONS + 3)
    lowest = _MOST_PHOTONS + int(areas[_MOST_PHOTONS : _MOST_PHOTONS + 2].argmax())
    while lowest > 1:
        below, here, above = areas[lowest - 1 : lowest + 2]
        if is_seen := below < (expected := here**2 / (2 * above + 1)) / 2 - 2 * math.sqrt(expected):
            expected = above**2 / (2 * here)
            if areas[lowest + 2] < expected / 2 - 3 * math.sqrt(expected) - 1 or not above:
                return None
        if is_seen or not below:
            break
        lowest -= 1
    pedestal = origin + (lowest - _MOST_PHOTONS) * gain
    # In bright frames the first peaks are too small to be seen.
    return (pedestal, is_seen) if is_seen or not fits_zero else (origin - round(origin / gain) * gain, False)


def _row(levels: np.ndarray, counts: np.ndarray, origin: float, gain: float) -> tuple[float, Peaks] | None:
    """The row of peaks near a guess, with how closely the values of lit pixels keep to it."""
    origin, gain = _refined(levels, counts, origin, gain)
    if not gain > 0 or not (found := _pedestal(levels, counts, origin, gain)):
        return None
    places = (levels - (pedestal := found[0])) / gain
    lit = (places > 0.5) & (abs(levels - origin) < 2.5 * gain) & (levels != 0)
    # Noise that was cut off at a threshold leaves a peak with one side.
    before, after = (counts[abs(places - middle) < 0.2].sum() for middle in (0.7, 1.3))
    if (n_lit := counts[lit].sum()) < _LEAST_LIT or after > 10 * before + 10:
        return None
    coherence = float(counts[lit] @ np.cos(2 * np.pi * places[lit]) / n_lit)
    if coherence < max(LEAST_COHERENCE, PEAK_SIGMAS / math.sqrt(2 * n_lit)):
        return None
    if not found[1]:
        return coherence, Peaks(pedestal, gain, gain * math.sqrt(-math.log(min(coherence, 1)) / 2) / math.pi)
    # The upper side of the peak survives clipping at 0.
    dark = abs(places) < 0.5
    ranks = np.cumsum(counts[dark])
    middle, above = levels[dark][np.searchsorted(ranks, np.array([0.5, 0.9]) * ranks[-1])]
    # A cluster of hot pixels, far out in the tail of the true row, is no peak of one photon.
    if counts[dark & (levels > middle + 4 * (above - middle))].sum() > 3 * n_lit:
        return None
    if middle == above:
        return coherence, Peaks(float(middle), gain, 0.0)
    return coherence, Peaks(pedestal, gain, max(float(above - pedestal), 0) / 1.2816)


def find_peaks(values: np.ndarray) -> Peaks | None:
    """The row of photon peaks among finite values (value,), if there is one. Photon counts themselves have none."""
    whole = values.dtype.kind in "iu" and len(values) and values.min() >= 0 and values.max() < 1 << 20
    if whole:
        counts = np.bincount(values.astype(np.intp))
        levels, counts = np.flatnonzero(counts).astype(float), counts[counts > 0]
    else:
        levels, counts = np.unique(values, return_counts=True)
        levels = levels.astype(float)
    if len(levels) < 2 or len(values) - counts.max() < _LEAST_LIT:
        return None
    step, others = _step(levels, counts), levels != 0
    # Gaps and clipping heap values on 0. Between negative and positive ones it must not leave a notch either.
    weights = np.where(others, counts, np.minimum(counts, np.r_[0, counts[:-1]]))
    some, weights = levels[weights > 0], weights[weights > 0]
    quantiles = np.searchsorted(np.cumsum(weights), np.array([0.002, 0.1, 0.3, 0.999]) * weights.sum())
    low, lower, lowish, high = some[quantiles]
    width = step or max(lowish - lower, (high - low) * 1e-5) / 32
    # The finest histogram that shows a row of peaks is right. Coarser ones may show clusters of another kind.
    while 0 < width <= max(high - low, step) / 2:
        start = max(low, lower - _BINS // 2 * width) - 2 * width - step / 2
        bins = (some - start) / width
        inside = (bins >= 0) & (bins < _BINS)
        heights = np.bincount(bins[inside].astype(int), weights[inside], _BINS)
        tops = _summits(heights)
        places, guesses = start + (tops + 0.5) * width, []
        if len(tops) > 1:
            top, gaps = int(heights[tops].argmax()), np.diff(places)
            guesses = [(places[top], gap) for gap in {gaps[min(top, len(gaps) - 1)], np.median(gaps), gaps.min()}]
        if len(tops) and 2 * counts[~others].sum() > len(values) and some[0] > max(places[0] / 4, 2 * step):
            guesses.append((places[0], places[0]))  # The dark pixels were set to 0.
        rows = (_row(levels, counts, float(origin), float(gain)) for origin, gain in guesses if gain > 2.5 * width)
        if found := [row for row in rows if row and row[1].adu_per_photon > 2.5 * width]:
            return max(found, key=lambda row: row[0])[1]
        width *= 2
    # Without read-out noise, the lattice is the row of peaks.
    if step and (dark := _pedestal(levels, counts, float(levels[counts.argmax()]), step)):
        pedestal = 0.0 if abs(dark[0]) < 1e-3 * step else dark[0]
        if (pedestal > 0 and dark[1]) or (pedestal == 0 and abs(step - 1) > 1e-3 and levels[0] >= 0):
            return Peaks(pedestal, step, 0.0)
    return None


def gives_poisson_counts(peaks: Peaks, sample: np.ndarray) -> bool:
    """Whether a row of peaks turns a sample (frame, pixel) into counts that vary as photons do.

    Hot pixels, or a flat floor, also make a second peak among photon counts. But they give the same count again and
    again, whereas a Poisson count above 0 comes up with a chance of 1 / e at most.
    """
    counts = np.floor((sample - peaks.pedestal_adu) / peaks.adu_per_photon + 0.5)
    for one, other in ((counts[:-1], counts[1:]), (counts[:, :-1], counts[:, 1:])):
        lit = (one > 0) & np.isfinite(other)
        if np.count_nonzero(lit & (one == other)) > MOST_REPEATED_SHARE * np.count_nonzero(lit) + 3:
            return False
    return True


def variance_over_mean(runs: np.ndarray) -> float | None:
    """Of the dimmer lit stretches among `runs` (run, neighbour), which are NaN where unknown. It is 1 for photons."""
    left, middle, right = runs[:, :-2], runs[:, 1:-1], runs[:, 2:]
    # Second differences are blind to the slope of a fringe.
    squares, means = ((left - 2 * middle + right) ** 2).mean(1) / 6, runs.mean(1)
    if np.count_nonzero(lit := means > 0) < _LEAST_LIT:
        return None
    dim = lit & (means <= np.quantile(means[lit], 0.3))
    return float(np.median(squares[dim] / means[dim]))


def false_photon_rate(peaks: Peaks, threshold_adu: float) -> float:
    """How often Gaussian read-out noise lifts a dark pixel over a threshold."""
    margin = threshold_adu - peaks.pedestal_adu
    return 0.5 * math.erfc(margin / (math.sqrt(2) * peaks.noise_adu)) if peaks.noise_adu > 0 else 0.0
