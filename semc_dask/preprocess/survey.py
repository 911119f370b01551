"""What the patterns say about the particle before any of them is oriented."""

from dataclasses import replace

import numpy as np

from semc_dask.constants.sampling import (
    CLEAR_RIPPLE,
    LEAST_SIGNAL_SHARE,
    MOST_SHELLS,
    POWER_QUANTILE,
    SHARE_OF_HIGHEST_ORDER,
    SHELLS_PER_FRINGE,
)
from semc_dask.data.detector import GOOD, IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, radial_profile, ring_numbers

_SURVEY_RINGS = 36
_SURVEY_ORDERS = 64


def expected_pattern(detector: Detector, mean_pattern: np.ndarray, background: np.ndarray | None = None) -> np.ndarray:
    """The photons (pixel,) that a featureless particle with the same radial profile would give, without background."""
    step_voxels = max(detector.pitch_voxels / 3, detector.range_voxels()[1] / 300)
    radii, profile = radial_profile(detector, mean_pattern, step_voxels)
    if background is not None:
        level = radial_profile(detector, background, step_voxels)[1]
        profile = np.maximum(profile - level, LEAST_SIGNAL_SHARE * level)
    return detector.correction * np.interp(detector.radius_voxels, radii, profile)


def matched_setups(detector: Detector, mean_signal: np.ndarray) -> Detector:
    """Scale the correction of each of several detectors so that all see the same radial profile.

    `mean_signal` (pixel,) is the mean pattern of each pixel's own detector, without background.
    """
    used, setups = detector.mask < IGNORED, detector.setups
    for _ in range(0 if detector.setup_of is None else 8):
        seen, expected = (np.bincount(setups, used * v) for v in (mean_signal, expected_pattern(detector, mean_signal)))
        scales = np.where((seen > 0) & (expected > 0), seen / np.maximum(expected, 1e-300), 1)
        detector = replace(detector, correction=detector.correction * (scales / scales.mean())[setups])
    return detector


def _angular_power(rings: Rings, photons: Photons) -> tuple[np.ndarray, np.ndarray]:
    """Power beyond the Poisson noise (ring, order), and its standard error (ring,)."""
    # Whatever is fixed to the detector, such as its gaps, shows in the sum of all patterns and is taken out.
    summed = Photons(photons.starts[[0, -1]], photons.pixels, photons.counts)
    shape = rings.harmonics(summed, _SURVEY_ORDERS)[0]
    shape = shape / np.maximum(shape[0, :, :1], 1)
    power, shot, variance = np.zeros(shape.shape[1:]), np.zeros(len(rings)), np.zeros(len(rings))
    for first in range(0, len(photons), 128):
        moments = rings.harmonics(photons.view(first, first + 128), _SURVEY_ORDERS)
        counts = moments[:, 0, :, 0].astype(float)
        # A pattern's say is capped, so that one bright stray cannot decide.
        weight = 1 / (1 + counts**2 / 100)
        moments -= moments[:, :1, :, :1] * shape
        power += np.einsum("kpsn,ks->sn", np.square(moments, out=moments), weight.astype(np.float32))
        shot += (weight * counts).sum(0)
        variance += (weight**2 * counts * (counts - 1)).sum(0)
    return power - shot[:, None] * (1 - (shape**2).sum(0)), np.sqrt(variance)


def _period_round_rings(detector: Detector, photons: Photons) -> float | None:
    """The fringe period, from how fast the intensity varies round each ring."""
    outer = detector.range_voxels()[1]
    numbers = ring_numbers(detector, max(detector.pitch_voxels, outer / _SURVEY_RINGS), GOOD)
    rings = Rings(detector, numbers, detector.correction)
    slopes = []
    for power, error, radius in zip(*_angular_power(rings, photons), rings.radius_voxels, strict=True):
        # Higher orders would alias on the pixels.
        even = power[2 : int(2 * radius / detector.pitch_voxels) + 1 : 2]
        clear = even > 3 * error
        if len(even) < 3 or even[:3].sum() < 12 * error or not clear.any():
            continue
        # Stop where the signal first sinks into the noise, and short of what the mask's edges leak.
        faint = (even < error) | (even < 0.01 * even.max())
        ends = np.flatnonzero(faint[:-1] & faint[1:] & np.maximum.accumulate(clear)[:-1])
        running = np.cumsum([0, *np.maximum(even[: ends[0] if len(ends) else None], 0)])
        slopes.append((2 * np.interp(POWER_QUANTILE * running[-1], running, np.arange(len(running))) + 0.5) / radius)
    return float(2 * np.pi * SHARE_OF_HIGHEST_ORDER / np.median(slopes[len(slopes) // 2 :])) if slopes else None


def _period_of_profile(detector: Detector, photons: Photons) -> float | None:
    """The fringe period of a nearly round particle, whose radial profile ripples with it."""
    outer = detector.range_voxels()[1]
    rings = Rings(
        detector, ring_numbers(detector, max(detector.pitch_voxels / 2, outer / 300), GOOD), detector.correction
    )
    counts = rings.sums(photons.powder(len(detector)))
    clear = (counts > 30) & (rings.radius_voxels > 0)
    if clear.sum() < 16:
        return None
    radii, level = (
        rings.radius_voxels[clear],
        np.log(counts / rings.sums(detector.correction), where=clear, out=counts * 0.0)[clear],
    )
    ripple = level - np.polynomial.Polynomial.fit(np.log(radii), level, 3)(np.log(radii))
    periods = np.geomspace(2 * detector.pitch_voxels, np.ptp(radii) / 2.5, 200)
    amplitudes = 2 * abs(np.exp(2j * np.pi * radii / periods[:, None]) @ ripple) / len(radii)
    return float(periods[np.argmax(amplitudes)]) if amplitudes.max() > CLEAR_RIPPLE else None


def fringe_period(detector: Detector, photons: Photons) -> float:
    """The spacing of the fringes in voxels, which is one over the particle's diameter, to a factor of about 1.5."""
    outer = detector.range_voxels()[1]
    found = (_period_round_rings(detector, photons), _period_of_profile(detector, photons))
    period = min(filter(None, found), default=outer / 5)
    return float(np.clip(period, min(2 * detector.pitch_voxels, outer / 2), outer / 2))


def choose_shells(detector: Detector, fringe_voxels: float) -> np.ndarray:
    """The shell of each pixel (pixel,), or -1 for a pixel that does not help to orient.

    Where the pixels lie on a few exact rings, as the paper's do, each ring is a shell.
    """
    good = detector.mask == GOOD
    radii = np.sort(detector.radius_voxels[good])
    gaps = np.diff(radii) / detector.pitch_voxels
    ends = radii[:-1][gaps > 0.01]
    if len(ends) < 2 * MOST_SHELLS and (gaps[gaps > 0.01] > 0.5).all():
        return np.where(good, np.searchsorted(ends, detector.radius_voxels), -1).astype(np.int32)
    inner, outer = detector.range_voxels()
    width_voxels = max(fringe_voxels / SHELLS_PER_FRINGE, detector.pitch_voxels, (outer - inner) / MOST_SHELLS)
    return ring_numbers(detector, width_voxels, GOOD)
