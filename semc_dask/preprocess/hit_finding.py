"""Telling hits from misses, with a background that is learnt from the same frames.

A frame is its run's background times a scale, which follows the pulse energy if that is known, plus perhaps a particle.
The test is the ratio of Poisson likelihoods with and without a particle, on a hundred regions of the detector.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semc_dask.constants.hits import (
    DARK_SHARE,
    HIT_SIGMAS,
    LEAST_MISSES,
    LEAST_SCALE_SPREAD,
    MOST_CONTRAST,
    MOST_SCALE_SPREAD,
    SPIKE_NATS,
)
from semc_dask.data.detector import IGNORED, Detector
from semc_dask.data.photons import Photons
from semc_dask.data.rings import Rings

_N_RINGS, _N_SECTORS, _N_SIZES, _N_ROUNDS = 12, 8, 6, 3
_FREE = 1e3
"""The spread of a scale about which nothing is known."""


class Hits(NamedTuple):
    """Each array is (frame,). A frame that had no pulse is neither a hit nor a miss."""

    sigmas: np.ndarray
    """How far it stands out of the background."""
    is_miss: np.ndarray
    background_photons: np.ndarray
    """What its pulse would have given without a particle."""

    @property
    def is_hit(self) -> np.ndarray:
        """(frame,), bool."""
        return self.sigmas > HIT_SIGMAS


def _cut_regions(detector: Detector, setup: int) -> tuple[Rings, np.ndarray]:
    """Sectors of rings that widen outwards, and on them the profiles (size, region) of particles of several sizes."""
    used, radii = (detector.mask < IGNORED) & (detector.setups == setup), detector.radius_voxels
    inner, outer = max(float(radii[used].min()), detector.pitch_voxels), float(radii[used].max())
    rings = np.searchsorted(np.geomspace(inner, max(outer, inner), _N_RINGS + 1)[1:-1], radii)
    cells = rings * _N_SECTORS + (detector.azimuth_rad / (2 * np.pi) % 1 * _N_SECTORS).astype(int) % _N_SECTORS
    numbers = np.cumsum(np.bincount(cells[used], minlength=_N_RINGS * _N_SECTORS) > 0) - 1
    regions = Rings(detector, np.where(used, numbers[cells], -1).astype(np.int32), detector.correction)
    knees = np.geomspace(inner / 2, outer / 2, _N_SIZES)[:, None]
    profiles = regions.weights / (1 + (regions.radius_voxels / knees) ** 2) ** 2
    return regions, profiles / profiles.sum(1, keepdims=True)


def _fit_scale(photons: np.ndarray, exposure: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The likeliest scale of a background of `exposure` photons, under a Gaussian prior. All are (frame,)."""
    slack = means - exposure * spreads**2
    root = np.sqrt(slack**2 + 4 * photons * spreads**2)
    return np.where(slack > 0, (slack + root) / 2, 2 * photons * spreads**2 / (root - slack + 1e-30)) + 1e-9


@dataclass(frozen=True, eq=False)
class _Frames:
    """Frames on regions."""

    counts: np.ndarray
    seen: np.ndarray | None
    """(frame, region): the share of each region that has values, unless all have."""
    profiles: np.ndarray

    def sum_seen(self, values: np.ndarray) -> np.ndarray:
        """The sums (frame, ...) of values (region, ...) over what each frame has seen."""
        return (
            values.sum(0) + np.zeros((len(self.counts),) + (1,) * (values.ndim - 1))
            if self.seen is None
            else self.seen @ values
        )

    def learn_background(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """(region,), at a scale of 1, from the frames that are chosen (frame,), bool."""
        weights = (rows * scales).astype(np.float32)
        exposure = weights.sum() if self.seen is None else weights @ self.seen
        return (rows.astype(np.float32) @ self.counts + 0.5) / (exposure + 1e-9 * weights.sum() + 1e-30)

    def score(self, background: np.ndarray, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """(frame, size): the slope of the likelihood by a particle's photons at none, in standard errors."""
        ratios, exposure = self.profiles.T / background[:, None], self.sum_seen(background)
        scales = _fit_scale(self.counts.sum(1), exposure, means, spreads)[:, None]
        signal, squares = self.sum_seen(self.profiles.T), self.sum_seen(self.profiles.T * ratios)
        variances = (squares - signal**2 / (exposure[:, None] + scales / spreads[:, None] ** 2)) / scales
        return (self.counts @ ratios.astype(np.float32) / scales - signal) / np.sqrt(np.maximum(variances, 1e-30))

    def compare(
        self, rows: np.ndarray, sizes: np.ndarray, background: np.ndarray, means: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """The log-likelihoods (2, row) of some frames without a particle, and with the best one of a size (row,)."""
        seen, counts = 1.0 if self.seen is None else self.seen[rows], self.counts[rows]
        shapes = np.stack([self.profiles[sizes], np.broadcast_to(background, counts.shape)], axis=1)
        exposures, totals = (shapes * np.atleast_2d(seen)[:, None]).sum(2), counts.sum(1)
        scales = _fit_scale(totals, exposures[:, 1], means, spreads)

        def find_height(amounts: np.ndarray) -> np.ndarray:
            logs = np.log(np.einsum("ki,kir->kr", amounts, shapes))
            return (counts * logs).sum(1) - (amounts * exposures).sum(1) - ((amounts[:, 1] - means) / spreads) ** 2 / 2

        without = find_height(np.column_stack([0 * scales, scales]))
        scales = np.minimum(scales, means + 1e-9)
        amounts = np.column_stack([np.maximum(totals - scales * exposures[:, 1], np.sqrt(totals + 1)), scales])
        for _ in range(5):
            ratios = shapes / np.einsum("ki,kir->kr", amounts, shapes)[:, None]
            slopes, curvatures = (
                (ratios * counts[:, None]).sum(2) - exposures,
                ratios * counts[:, None] @ ratios.swapaxes(1, 2),
            )
            slopes[:, 1] -= (amounts[:, 1] - means) / spreads**2
            curvatures[:, 1, 1] += 1 / spreads**2
            curvatures += np.eye(2) * (1e-6 * curvatures + 1e-30)
            amounts = np.maximum(amounts + np.linalg.solve(curvatures, slopes[..., None])[..., 0], amounts / 4)
        return np.array([without, np.maximum(find_height(amounts), without)])

    def test(self, background: np.ndarray, means: np.ndarray, spreads: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """Each frame's sigmas (frame,). The `usual` frames (frame,), bool, show if the background itself flickers."""
        scores, widths = self.score(background, means, spreads), np.ones(len(self.profiles))
        if usual.sum() >= LEAST_MISSES:
            widths = np.maximum(np.diff(np.quantile(scores[usual][:4096], (0.16, 0.5), axis=0), axis=0)[0], 1)
        sizes, sigmas = (scores / widths).argmax(1), (scores / widths).max(1)
        # Where photons are few, the slope has a longer tail than a Gaussian.
        rows = np.flatnonzero(sigmas > 0.6 * HIT_SIGMAS)
        work = rows, sizes[rows], background, means[rows]
        nats = np.maximum(
            self.compare(*work, spreads[rows]), self.compare(*work, 0 * spreads[rows] + _FREE) - SPIKE_NATS
        )
        sigmas[rows] = np.sqrt(2 * (nats[1] - nats[0])) / widths[sizes[rows]]
        return sigmas

    def measure_contrast(self, rows: np.ndarray, background: np.ndarray) -> float:
        """By what share some frames' regions differ from a background, beyond its scale and the Poisson noise."""
        counts = self.counts[rows := np.flatnonzero(rows)[:4096]]
        shapes = background * (np.ones((len(rows), 1)) if self.seen is None else self.seen[rows]) + 1e-30
        expected = shapes * ((counts.sum(1) + 1e-9) / shapes.sum(1))[:, None]
        excess = (((counts - expected) ** 2 - counts) / np.maximum(expected, 0.1)).sum(1)
        # A few frames may have a fault of the detector that is no hit.
        excess = np.minimum(excess, np.quantile(excess, 0.95))
        return float(np.sqrt(max(excess.sum() / max(counts.sum(), 1), 0)))


def _measure_spread(photons: np.ndarray, expected: np.ndarray) -> float:
    """Of the scales of frames with these photons (frame,), beyond the Poisson noise."""
    ratios = photons / expected
    variance = (1.48 * np.median(abs(ratios - np.median(ratios)))) ** 2 - np.median(1 / expected)
    return float(np.sqrt(max(variance, LEAST_SCALE_SPREAD**2)))


def _find_among(frames: _Frames, is_lit: np.ndarray, energies: np.ndarray) -> Hits | None:
    """None if the dimmer of the frames that are lit (frame,), bool, are no background. Unknown energies are NaN."""
    totals, is_known, means = frames.counts.sum(1), np.isfinite(energies), np.ones(len(energies))
    if is_lit.sum() < LEAST_MISSES:
        return None
    usual, spreads = is_lit & (totals <= np.quantile(totals[is_lit], 0.3)), MOST_SCALE_SPREAD * means
    for _ in range(_N_ROUNDS):
        sigmas = frames.test(frames.learn_background(usual, means), means, spreads, usual)
        if (usual := is_lit & (sigmas < HIT_SIGMAS)).sum() < LEAST_MISSES:
            return None
        exposure = frames.sum_seen(frames.learn_background(usual, means := np.ones(len(means)))) + 1e-30
        spreads = _measure_spread(totals[usual], exposure[usual]) * means
        if (monitored := usual & is_known).sum() >= LEAST_MISSES:
            scales = np.where(is_known, energies / energies[monitored].mean(), 1)
            # A monitor whose pulses have been matched to the wrong frames would only add to the scatter.
            if (spread := _measure_spread(totals[monitored], (scales * exposure)[monitored])) < spreads[0]:
                means, spreads = scales, np.where(is_known, spread, spreads)
    background = frames.learn_background(usual, means)
    if np.median(spreads[usual]) > MOST_SCALE_SPREAD or frames.measure_contrast(usual, background) > MOST_CONTRAST:
        return None
    return Hits(sigmas, usual, means * background.sum())


def find_hits(detector: Detector, photons: Photons, stated: np.ndarray | None = None) -> Hits:
    """Among frames of one setup, whose table may have their pulse energies.

    Frames that hold no common background are all hits, unless a background (pixel,) is `stated` to judge them by.
    """
    table, count = photons.table, len(photons)
    regions, profiles = _cut_regions(detector, int(table.setup[0]))
    seen = None
    if photons.missing is not None:
        lost = photons.missing_sums(detector.correction, regions.ring_of, len(regions))
        seen = np.clip(1 - lost / regions.weights, 1e-6, 1).astype(np.float32)
    frames, nobody = _Frames(regions.counts(photons).astype(np.float32), seen, profiles), np.zeros(count, bool)
    if stated is not None:
        background, scales = regions.sums(stated), table.background_scale + 1e-6
        background = background + 1e-3 * background.sum() / len(regions) + 1e-9
        given = Hits(
            frames.test(background, scales, MOST_SCALE_SPREAD / 3 * scales, nobody), nobody, scales * background.sum()
        )
        if 2 * given.is_hit.sum() > count:
            return given
    totals, energies = frames.counts.sum(1), table.pulse_energy_j.astype(float)
    energies[~(energies > DARK_SHARE * np.median(energies[energies > 0] if (energies > 0).any() else 1))] = np.nan
    # The first try leaves out frames without a pulse, and the second allows for misses with next to no photons.
    for is_lit in totals > DARK_SHARE * np.quantile(totals, 0.75), ~nobody:
        if found := _find_among(frames, is_lit, energies):
            # Only the background's own level can say which frames are too faint for a pulse, or for chance.
            level = float(found.background_photons.mean())
            had_pulse = totals > min(DARK_SHARE * level, level - HIT_SIGMAS * np.sqrt(level))
            return found if (had_pulse == is_lit).all() else _find_among(frames, had_pulse, energies) or found
    return given if stated is not None else Hits(np.where(totals > 0, np.inf, 0), nobody, np.zeros(count))
