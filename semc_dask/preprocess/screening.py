"""Patterns that look unusual before any is oriented: by their radial profile, or by their number of photons.

Left in, a few patterns of another particle take over some views of the young model, which then
vouches for them. So the model is first made without those. Many are only unusual views, and
the finished model lets those back in.
"""

from dataclasses import dataclass

import numpy as np

from semc_dask.constants.outliers import (
    BRIGHT_SHARE,
    BRIGHT_SIGMAS,
    DIM_SHARE,
    MOST_SCREENED_SHARE,
    SCREEN_CORE_SHARE,
    SPARE_PHOTONS,
)
from semc_dask.data.detector import GOOD, Detector
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings, ring_numbers

_MOST_RINGS = 32
_LEAST_PATTERNS = 40
_STEPS = 6


@dataclass(frozen=True, eq=False)
class _Usual:
    """The radial profiles of one detector's inliers."""

    shares: np.ndarray
    """(ring,): of the signal."""
    axes: np.ndarray
    """(ring, axis): the ways in which the orientation changes a profile."""
    variances: np.ndarray
    """(axis,): of that change, per photon, in units of the Poisson noise."""

    def deviations(self, counts: np.ndarray, background: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's departure (pattern, ring) with a Poisson noise of about 1, and its signal (pattern, 1)."""
        signal = np.maximum((counts - background).sum(1, keepdims=True), 1)
        return 2 * (np.sqrt(counts + 0.375) - np.sqrt(signal * self.shares + background + 0.375)), signal

    def distances(self, counts: np.ndarray, background: np.ndarray) -> np.ndarray:
        """(pattern,): about the number of rings for an inlier."""
        deviations, signal = self.deviations(counts, background)
        return ((deviations @ self.axes) ** 2 / (1 + signal * self.variances)).sum(1)

    @classmethod
    def of(cls, counts: np.ndarray, background: np.ndarray) -> "_Usual":
        """Fitted again and again to the patterns that fit best, so that outliers have no say."""
        n_rings, net = counts.shape[1], counts - background
        fractions = net / np.maximum(net.sum(1, keepdims=True), 1)
        first = cls(np.maximum(np.median(fractions, axis=0), 0), np.eye(n_rings), np.zeros(n_rings))
        deviations, signal = first.deviations(counts, background)
        usual = cls(first.shares, first.axes, np.median(deviations**2 / signal, axis=0) * 2)
        for _ in range(_STEPS):
            distances = usual.distances(counts, background)
            core = distances <= np.quantile(distances, SCREEN_CORE_SHARE)
            shares = np.maximum(fractions[core].mean(0), 0)
            deviations, signal = cls(shares, usual.axes, usual.variances).deviations(counts[core], background[core])
            scaled = deviations / np.sqrt(signal)
            variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
            # Few patterns make the smallest variances look smaller than they are.
            least = np.median(variances) * n_rings / len(scaled)
            usual = cls(shares, axes, np.maximum(variances - np.mean(1 / signal), 0) + least)
        return usual


class Screen:
    """What is usual in a data set, learnt from a sample of it."""

    def __init__(self, detector: Detector, background: np.ndarray | None, sample: Photons) -> None:
        inner, outer = detector.range_voxels()
        numbers = ring_numbers(detector, max(detector.pitch_voxels, (outer - inner) / _MOST_RINGS), GOOD)
        self._rings = Rings(detector, numbers, detector.correction, background)
        self._limits: dict[int, tuple[_Usual, float, float, float]] = {}
        self._shares: dict[int, np.ndarray] = {}
        for setup, _, part in sample.by_setup():
            counts, expected_background, seen = self._profiles(setup, part)
            mean = np.maximum((counts - expected_background).sum(0), 0) / np.maximum(seen.sum(0), 1) + 1e-30
            self._shares[setup] = mean / mean.sum()
            counts = self._completed(setup, counts, expected_background, seen)[0]
            signal = (counts - expected_background).sum(1)
            # The pattern that the median photon is in, which any number of blanks leaves where it is.
            ranked = np.sort(np.maximum(signal, 0))
            typical = min(ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)], np.quantile(ranked, 0.9))
            dimmest = DIM_SHARE * min(typical, np.median(signal[signal >= DIM_SHARE * typical]) if typical else 0)
            lit = signal > dimmest
            if lit.sum() >= _LEAST_PATTERNS:
                usual, levels = _Usual.of(counts[lit], expected_background[lit]), np.log(signal[lit])
                distances, spread = (
                    usual.distances(counts[lit], expected_background[lit]),
                    abs(levels - np.median(levels)),
                )
                farthest = np.median(distances) * (1.5 + 4 * np.sqrt(2 / counts.shape[1]))
                brightest = np.exp(np.median(levels) + BRIGHT_SIGMAS * 1.48 * np.median(spread)) * 1.05
                brightest = min(brightest, max(np.quantile(signal[lit], 1 - BRIGHT_SHARE), SPARE_PHOTONS))
                self._limits[setup] = (
                    usual,
                    max(farthest, np.quantile(distances, 1 - MOST_SCREENED_SHARE)),
                    dimmest,
                    brightest,
                )

    def _profiles(self, setup: int, photons: Photons) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Photons, expected background, and the share of the ring that is not missing, each (pattern, ring)."""
        rings, scales = self._rings.setup(setup), photons.table.background_scale
        counts, background = rings.counts(photons), np.outer(scales, rings.backgrounds)
        if photons.missing is None:
            return counts, background, np.ones(counts.shape)
        if rings.background is not None:
            background -= scales[:, None] * photons.missing_sums(rings.background, rings.ring_of, len(rings))
        lost = photons.missing_sums(rings.weight, rings.ring_of, len(rings)) / np.maximum(rings.weights, 1e-300)
        return counts, np.maximum(background, 0), np.maximum(1 - lost, 0)

    def _completed(
        self, setup: int, counts: np.ndarray, background: np.ndarray, seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts with a usual pattern's signal in place of what is missing, and the share (pattern,) that is not."""
        if (seen == 1).all() or setup not in self._shares:
            return counts, seen.mean(1)
        lost = (1 - seen) * self._shares[setup]
        exposure = np.maximum(1 - lost.sum(1), 1e-6)
        return counts + lost * (np.maximum((counts - background).sum(1), 0) / exposure)[:, None], exposure

    def judge(self, photons: Photons) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Four arrays (pattern,).

        They are whether a pattern is screened out, its signal and its photons in the good pixels, and the share of a
        usual signal that falls on those of them that are not missing.
        """
        screened_out, (signal, totals, exposure) = np.zeros(len(photons), bool), np.zeros((3, len(photons)))
        for setup, numbers, part in photons.by_setup():
            counts, background, seen = self._profiles(setup, part)
            totals[numbers], signal[numbers] = counts.sum(1), (counts - background).sum(1)
            counts, exposure[numbers] = self._completed(setup, counts, background, seen)
            if setup in self._limits:
                usual, farthest, dimmest, brightest = self._limits[setup]
                whole = (counts - background).sum(1)
                unusual = (whole <= dimmest) | (whole > brightest)
                screened_out[numbers] = unusual | (usual.distances(counts, background) > farthest)
        return screened_out, signal, totals, exposure
