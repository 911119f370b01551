"""Deciding from a glimpse of the frames how their values become photons."""

import math
import operator
from dataclasses import dataclass, replace

import numpy as np

from semc_dask.constants.readout import (
    FALSE_PHOTON_SHARE,
    GAIN_TOLERANCE,
    PEDESTAL_TOLERANCE,
    POISSON_VARIANCE_RANGE,
)
from semc_dask.data.losses import FILLER, SATURATED
from semc_dask.data.readout import Peaks, Readout
from semc_dask.errors import InputError
from semc_dask.formats.arrays.counting import Counter
from semc_dask.formats.arrays.frames import Flags, value_flags
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.geometry.placement import Placement
from semc_dask.formats.options import AUTO
from semc_dask.formats.patterns.glimpse import RUN, Glimpse
from semc_dask.preprocess import too_bright
from semc_dask.preprocess.gain import (
    false_photon_rate,
    find_peaks,
    gives_poisson_counts,
    has_single_photons,
    variance_over_mean,
)

_LEAST_LIT = 200
_LEAST_ROW = 24
_LEAST_PHOTONS = -5
"""No read-out noise that lets photons be counted reaches so far below the pedestal."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """What was decided."""

    counter: Counter
    readout: Readout
    false_photons: np.ndarray | None
    """(pixel,): how many a frame gets from read-out noise, if that is enough to matter."""
    noisy_pixels: np.ndarray
    """The numbers of those whose own noise passes for photons far more often."""


def _runs(sample: np.ndarray) -> np.ndarray:
    return sample.reshape(-1, RUN) if sample.shape[1] % RUN == 0 else np.zeros((0, RUN))


def _finite(values: np.ndarray) -> np.ndarray:
    values = values[np.isfinite(values)]
    whole = abs(values).max(initial=0) < 2**31 and (values == np.rint(values)).all()
    return values.astype(np.int32) if whole else values


def _peaks(sample: np.ndarray, values: np.ndarray) -> Peaks | None:
    """`values` are the finite ones of the `sample` (frame, pixel)."""
    # Read-out noise that reaches 1 lights more of the pixels than this.
    is_sparse = values.dtype.kind == "i" and values.min(initial=0) == 0 and 4 * np.count_nonzero(values) < len(values)
    if is_sparse and has_single_photons(values[values > 0]):
        return None
    runs = _runs(sample)
    # In noisy frames, a stretch of equal values is a gap or a lost module.
    if (values < 0).any() and 0 < len(varied := runs[(runs != runs[:, :1]).any(1)]) < len(runs):
        values = _finite(varied)
    if not (found := find_peaks(values)) and len(runs) >= 20 * len(sample) > 0:
        # Where photons are rare, their peak may only stand out near the beam.
        stretches = sample.reshape(len(sample), -1, RUN)
        order = np.argsort(np.nan_to_num(stretches[::2]).sum((0, 2)))
        found = find_peaks(_finite(stretches[:, order[-len(order) // 20 :]]))
    if not found or not gives_poisson_counts(found, sample):
        return None
    if values.dtype.kind == "i" and values.min() >= 0 and 0.5 < (variance_over_mean(runs) or 0) < 2:
        # These scatter as photons do, and cosmic rays may be their second peak. It takes a third to overrule that.
        counts = np.rint((values - found.pedestal_adu) / found.adu_per_photon)
        none, one, two = (np.count_nonzero(counts == count) for count in range(3))
        if two < max(20, one / 50) or 20 * none < len(values) or found.noise_adu**2 > 9 + 2 * found.pedestal_adu:
            return None
    return found


def _doubt_of_counts(sample: np.ndarray, counts: np.ndarray) -> str | None:
    """Why whole numbers (value,) do not look like photons. `sample` holds the same, with their neighbours."""
    if len(lit := counts[counts > 0]) < _LEAST_LIT or has_single_photons(lit):
        return None
    if 4 * len(lit) < len(counts):
        return "few lit pixels hold 1"
    ratio, (low, high) = variance_over_mean(_runs(sample)), POISSON_VARIANCE_RANGE
    if ratio is not None and not low < ratio < high:
        return f"neighbours scatter with {ratio:.3g} times the variance of photon counts"
    return None


def _without_sums(sample: np.ndarray) -> np.ndarray:
    """Whole numbers (frame, pixel) without the frames that are too bright, if the others plainly are photons.

    One sum may light more pixels than all the other frames, and few of them with 1.
    """
    rest = sample[~too_bright.find(np.nansum(sample, axis=1), np.ones(len(sample), bool))]
    return rest if has_single_photons(rest[rest > 0]) else sample


def _check_alike(glimpse: Glimpse, provenance: Provenance) -> None:
    """One gain serves all frames of a setup, so they must not be photons in part."""
    kinds: dict[bool, int] = {}
    for number, row in zip(glimpse.seen, glimpse.sample, strict=False):
        lit = (row := row[np.isfinite(row)])[row != 0]
        if len(lit) >= _LEAST_LIT / 2 and np.mean(lit == 1) > 0.3 and (lit == np.rint(abs(lit))).all():
            kinds.setdefault(True, number)
        elif len(lit) >= _LEAST_LIT / 2 and not has_single_photons(lit) and 4 * np.count_nonzero(row <= 0) > len(row):
            kinds.setdefault(False, number)
    if len(kinds) > 1:
        provenance.doubts.append(
            f"Pattern {kinds[True]} looks like photons, but pattern {kinds[False]} like detector units, and one gain "
            "serves both. Convert the files alike, or give each its own .geom and gain with in_detector_list"
        )


def _described(peaks: Peaks) -> str:
    pedestal = f" on a pedestal of {peaks.pedestal_adu:.4g}" * (abs(peaks.pedestal_adu) > 0.02 * peaks.adu_per_photon)
    noise = f", with a read-out noise of {peaks.noise_adu:.3g}" * (peaks.noise_adu > 0)
    return f"{peaks.adu_per_photon:.4g} to a photon{pedestal}{noise}"


def _pedestal(values: np.ndarray, gain: float, peaks: Peaks | None, provenance: Provenance) -> float:
    """What to subtract from frames whose gain was given."""
    if peaks is None and len(values) >= _LEAST_LIT:
        # Photons would scatter more than this.
        low, middle = np.quantile(values, (0.16, 0.5))
        pedestal = float(middle) if middle > gain / 2 and 0 < (middle - low) ** 2 < 0.1 * middle * gain else 0.0
    else:
        pedestal = peaks.pedestal_adu if peaks else 0.0
    if abs(pedestal) <= PEDESTAL_TOLERANCE * max(gain, peaks.adu_per_photon if peaks else 0):
        return 0.0
    provenance.readings.add("pedestal")
    provenance.warnings.append(f"The values lie on a pedestal of {pedestal:.4g} detector units, which is subtracted")
    return pedestal


def _equal_rows(values: np.ndarray, width: int) -> np.ndarray:
    rows = values.reshape(-1, width)
    equal = (rows[:, 0] == rows[:, -1]) & (rows[:, 0] == rows[:, width // 2])
    equal[equal] = (rows[equal] == rows[equal, :1]).all(1)
    return equal.repeat(width).reshape(values.shape) if equal.any() else np.zeros((1, values.shape[1]), bool)


def _value_flags(
    glimpse: Glimpse, counter: Counter, shape: tuple[int, ...], provenance: Provenance
) -> tuple[Flags, ...]:
    """Those of values that the files pass off as readings."""
    flags, gain = [], float(np.median(counter.adu_per_photon if counter.adu_per_photon is not None else 1))
    if glimpse.highest:
        (top, count), (_, below), *_ = [*sorted(glimpse.highest.items(), reverse=True), (0, 0)]
        if count >= 8 and count > 3 * below and top - counter.pedestal_adu >= 10 * gain:
            provenance.readings.add("missing values")
            provenance.warnings.append(
                f"The values pile up at {top:g} and none is higher, so that is taken as saturated"
            )
            flags.append(value_flags(operator.eq, np.array([top]), SATURATED))
    if counter.adu_per_photon is not None and len(shape) > 1 and shape[-1] >= _LEAST_ROW:
        runs = _runs(glimpse.sample)
        runs = runs[(runs != runs[:, :1]).any(1)]
        dark = (runs[:, 1:] < counter.pedestal_adu + gain / 2) & (runs[:, :-1] < counter.pedestal_adu + gain / 2)
        # Where dark pixels are noisy, a whole row of one value was never read out.
        if np.count_nonzero(dark & (runs[:, 1:] != runs[:, :-1])) > max(0.6 * np.count_nonzero(dark), _LEAST_LIT):
            flags.append(Flags(lambda first, frames: _equal_rows(frames, shape[-1]), FILLER))
    return tuple(flags)


def _false_photons(
    glimpse: Glimpse, counter: Counter, peaks: Peaks | None, shape: tuple[int, ...], provenance: Provenance
) -> tuple[np.ndarray | None, np.ndarray]:
    """Their rate (pixel,), and the pixels that have far more.

    Noise is as likely to give -1 photon as +1, so frames that keep their negative side show the rate itself.
    """
    counts, nothing = counter.rounded(glimpse.sample, glimpse.pixels), np.zeros(0, np.intp)
    mirrored, dark = (counts < 0) & (counts > _LEAST_PHOTONS), counts <= 0
    noisy, n_modules = nothing, math.prod(shape[:-2])
    if mirrored.any():
        usual = np.count_nonzero(mirrored) / np.count_nonzero(dark)
        # Each pixel has been seen only a few times, so this finds the worst alone.
        due, times = usual * len(counts), mirrored.sum(0)
        is_noisy = times > due + 6 * math.sqrt(due) + 4
        noisy, module = glimpse.pixels[is_noisy], glimpse.pixels * n_modules // len(counter.usable)
        hits, chances = (np.bincount(module, each.sum(0) * ~is_noisy, n_modules) for each in (mirrored, dark))
        rates = (hits + 5) / (chances + 5 * max(chances.sum(), 1) / max(hits.sum(), 1e-9))
    elif peaks:
        threshold = counter.pedestal_adu + float(np.median(np.asarray(counter.adu_per_photon))) / 2
        rates = np.full(n_modules, false_photon_rate(peaks, threshold))
    else:
        return None, nothing
    each = rates.repeat(len(counter.usable) // n_modules).astype(np.float32)
    false = float(each[glimpse.pixels] @ dark.sum(0))
    if (share := false / max(float(counts[counts > 0].sum()), 1)) < FALSE_PHOTON_SHARE:
        return None, noisy
    provenance.warnings.append(
        f"Read-out noise passes for a photon in {false / np.count_nonzero(dark):.2g} of the dark pixels, which makes "
        f"{min(share, 1):.1%} of all photons. These count as background"
    )
    return each, noisy


def calibrate(
    glimpse: Glimpse,
    usable: np.ndarray,
    placement: Placement,
    asked: float | str | None,
    likely: Peaks | None,
    provenance: Provenance,
    is_sparse: bool = False,
) -> Calibration:
    """`asked` is the user's gain, and `likely` what other frames suggest for these, which may be too few to tell."""
    _check_alike(glimpse, provenance)
    stated = placement.adu_per_photon
    relative = stated / np.median(stated[usable]) if isinstance(stated, np.ndarray) else None
    sample = glimpse.sample
    values = _finite(sample)
    # Among counts, one or two negative values mark gaps and bad pixels.
    is_whole = values.dtype.kind == "i" and len(np.unique(values[values < 0])) <= 2 and values.max(initial=0) > 0
    if is_whole and (values < 0).any() and has_single_photons(values[values > 0]):
        sample, values = np.where(sample < 0, np.nan, sample), values[values >= 0]
    is_whole = values.dtype.kind == "i" and values.min(initial=0) >= 0
    if doubt := _doubt_of_counts(sample, values) if is_whole else None:
        values = _finite(sample := _without_sums(sample))
        doubt = _doubt_of_counts(sample, values)
    stated = float(np.median(stated[usable])) if isinstance(stated, np.ndarray) else stated
    if relative is not None and not (is_whole and has_single_photons(values[values > 0])) and asked in (None, AUTO):
        # The panels' peaks fall together once each is divided by its own gain.
        values = _finite(sample := sample / relative[glimpse.pixels])
    peaks = _peaks(sample, values)
    lit = values[values > 0]
    are_photons = is_whole and not (peaks or doubt) and (has_single_photons(lit) or len(lit) >= _LEAST_LIT)
    peaks = peaks or (None if are_photons else likely)
    gain, pedestal, source = None, 0.0, f"the gain in {placement.path.name}"
    if isinstance(asked, float | int):
        gain, source, relative = float(asked), "--adu-per-photon", None
    elif stated and asked is None and are_photons and not math.isclose(stated, 1):
        provenance.notes.append(f"The frames hold photons already, so {source} is not used: {stated:.4g}")
    elif stated and asked is None and not are_photons and not (peaks and math.isclose(stated, 1)):
        gain = stated
        provenance.notes.append(f"Values are rounded to photons with {source}: {gain:.4g} detector units to a photon")

    if gain:
        pedestal = 0.0 if are_photons else _pedestal(values, gain, peaks, provenance)
        if peaks and abs(gain / peaks.adu_per_photon - 1) > GAIN_TOLERANCE:
            provenance.doubts.append(
                f"The gain of {gain:.4g} from {source} does not fit: the histogram of the values shows "
                f"{_described(peaks)}. Give --adu-per-photon auto, and look at 'semc info --plot'"
            )
        elif are_photons and len(lit) >= _LEAST_LIT and abs(gain - 1) > GAIN_TOLERANCE:
            provenance.doubts.append(f"The gain of {gain:.4g} does not fit: the values look like photons already")
    elif peaks and (asked or peaks.noise_adu or peaks.adu_per_photon >= 2 or (is_whole and peaks.pedestal_adu)):
        gain, pedestal = peaks.adu_per_photon, peaks.pedestal_adu
        provenance.readings.add("gain")
        if asked:
            provenance.notes.append(f"The histogram shows detector units: {_described(peaks)}")
        else:
            provenance.warnings.append(
                f"The values look like raw detector units: {_described(peaks)}. They are turned into photons as by "
                "--adu-per-photon auto; give a gain to overrule that"
            )
    elif asked and not are_photons and len(lit):
        cause = "has values whose histogram shows no row of photon peaks, so --adu-per-photon auto cannot find the gain"
        raise InputError(placement.path, cause, "Give it as a number, and subtract any dark first")
    elif asked:
        provenance.notes.append("The frames hold photons already, so --adu-per-photon auto changes nothing")
    if gain and not peaks and not are_photons:
        counts = np.floor((sample - pedestal) / gain + 0.5).clip(0)
        doubt = _doubt_of_counts(counts, _finite(counts))
        if doubt and "hold 1" in doubt:
            provenance.doubts.append(f"The gain of {gain:.4g} does not fit: after dividing by it, {doubt}")
    elif doubt and not gain:
        provenance.doubts.append(f"The values look like detector units, since {doubt}. If so, give --adu-per-photon")

    counter = Counter(usable, gain if relative is None or not gain else gain * relative, pedestal)
    if gain is None and is_whole and len(lit):
        negative = value_flags(operator.lt, np.zeros(1), FILLER)
        counter = replace(counter, least_photons=-0.5, flags=(negative,) * bool((glimpse.sample < 0).any()))
    elif gain and peaks:
        counter = replace(counter, least_photons=_LEAST_PHOTONS * max(peaks.adu_per_photon / gain, 1))
    flags = () if is_sparse else _value_flags(glimpse, counter, placement.shape, provenance)
    counter, readout = replace(counter, flags=counter.flags + flags), Readout(values, pedestal, gain, peaks)
    if gain is None or are_photons:
        return Calibration(counter, readout, None, np.zeros(0, np.intp))
    return Calibration(counter, readout, *_false_photons(glimpse, counter, peaks, placement.shape, provenance))
