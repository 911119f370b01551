"""One EMC iteration at full sharpness: orient on the grid, polish, and merge on thin rings.

Like iteration.py it takes a chunk of patterns to sums that add up. The cost of a pattern grows with
its lit pixels only: what the dark ones contribute comes from the harmonics of the detector.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semc_dask.emc import fluence, polish, posterior
from semc_dask.emc.detector import GOOD, MERGE_ONLY, Detector
from semc_dask.emc.intensity import Intensity
from semc_dask.emc.iteration import CUTOFF, FLOOR, Additive, Expansion, Model
from semc_dask.emc.photons import Photons
from semc_dask.emc.rings import Rings, ring_numbers
from semc_dask.sphere import harmonics, rotations, so3

N_CANDIDATES = 4
N_SAMPLES = 6
WINDOW = 0.45
"""The standard deviation of a candidate's window, in grid spacings."""
_RINGS_PER_FRINGE = 8
_COST_ORDERS = 16


@dataclass(frozen=True, eq=False)
class Geometry:
    """The two groupings of a detector's pixels: shells to orient on, and thin rings to merge on."""

    shells: Rings
    """Weighted by the photons that a featureless particle would give."""
    fringe_voxels: float

    @property
    def detector(self) -> Detector:
        """The pixels."""
        return self.shells.detector

    @cached_property
    def rings(self) -> Rings:
        """Thin rings of all pixels in use. A weight is the correction times the radial slope in its ring."""
        detector, expected = self.detector, self.shells.weight + 1e-30 * self.detector.correction
        numbers = ring_numbers(detector, self.fringe_voxels / _RINGS_PER_FRINGE, MERGE_ONLY)
        plain = Rings(detector, numbers, detector.correction)
        scale = plain.sums(detector.correction) / plain.sums(expected)
        return Rings(detector, numbers, np.where(numbers >= 0, expected * scale[numbers], 0))

    @cached_property
    def good_rings(self) -> Rings:
        """The same rings, with weight only in the pixels that orient."""
        return Rings(self.detector, self.rings.ring_of, self.rings.weight * (self.detector.mask == GOOD))

    @cached_property
    def profile(self) -> np.ndarray:
        """The mean corrected pattern on each thin ring."""
        return self.rings.sums(self.shells.weight) / self.rings.sums(self.rings.weight)

    @cached_property
    def directions(self) -> np.ndarray:
        """Unit vectors (pixel, 3)."""
        polar, azimuth = self.detector.polar_rad, self.detector.azimuth_rad
        parts = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
        return np.stack(parts, axis=1).astype(np.float32)

    def on_shells(self, on_rings: np.ndarray) -> np.ndarray:
        """The model relative to its profile (shell, degree, order), from the intensity on the thin rings."""
        good, shape = self.shells.ring_of >= 0, (len(self.shells), len(self.rings))
        cells = np.ravel_multi_index((self.shells.ring_of[good], self.rings.ring_of[good]), shape)
        shares = np.bincount(cells, self.rings.weight[good], np.prod(shape)).reshape(shape)
        totals = self.shells.sums(self.shells.weight)
        shares /= np.where(totals > 0, totals, np.inf)[:, None]
        return np.tensordot(shares.astype(np.float32), on_rings, 1)


@dataclass(frozen=True, eq=False)
class SharpModel:
    """All that is needed to orient a pattern off the grid."""

    on_rings: np.ndarray
    """(ring, degree, order): the intensity on the thin rings."""
    coarse: Model
    """The same model on the shells, for the search over all orientations."""


@dataclass(frozen=True, eq=False)
class Merged(Additive):
    """A chunk of patterns, merged."""

    photons: np.ndarray
    """(ring, degree, order): where its photons fell on each sphere."""
    spectrum: np.ndarray
    """Its orientations, weighted by fluence, as `so3.rotation_spectrum` gives them."""
    n_patterns: int
    log_width: float
    n_photons: float
    log_likelihood: float
    fluence: float
    fluence_moments: np.ndarray
    evaluations: int


@dataclass(frozen=True, eq=False)
class Fits:
    """What was found for each pattern of a chunk."""

    quaternions: np.ndarray
    """(pattern, 4): the likeliest rotation from the detector's frame to the model's."""
    fluence: np.ndarray
    """(pattern,)."""
    log_likelihood: np.ndarray
    """(pattern,): summed over orientations, less that of a featureless particle."""


def _landscape(model: SharpModel, geometry: Geometry) -> tuple[polish.Landscape, float]:
    """The look-up tables, and the good pixels' photons at unit fluence, averaged over orientations."""
    bandlimit = model.on_rings.shape[-1]
    n_steps, good = max(bandlimit, 24), geometry.good_rings
    relative = model.on_rings / np.where(geometry.profile > 0, geometry.profile, np.inf)[:, None, None]
    maps = harmonics.chart(bandlimit, n_steps).synthesise(relative)
    np.maximum(maps, FLOOR, out=maps)

    flat_photons = float(geometry.profile @ good.sums(good.weight))
    alpha, beta = np.linspace(-np.pi, np.pi, 4 * n_steps + 1), np.linspace(0, np.pi, 2 * n_steps + 1)
    by_order = so3.overlap_harmonics(model.on_rings / flat_photons, good.footprint(bandlimit), alpha, beta, _COST_ORDERS)
    turns = harmonics.waves(by_order.shape[2], np.linspace(np.pi, -np.pi, 3 * _COST_ORDERS + 1))
    pairs = np.ascontiguousarray(by_order, np.complex64).view(np.float32)
    expected = np.maximum(np.tensordot(pairs, turns.reshape(-1, turns.shape[2]), 1), 1e-3)
    steadiness = model.coarse.steadiness
    cost = fluence.cost(expected * np.float32(flat_photons), flat_photons, steadiness)
    land = polish.Landscape(maps, cost, geometry.directions, geometry.rings.ring_of, geometry.detector.mask, steadiness)
    return land, flat_photons


def _candidates(expansion: Expansion, photons: Photons, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Grid points (pattern, candidate), the log of the chance of each, and each posterior's width."""
    points, chances = np.zeros((len(photons), N_CANDIDATES), np.int64), np.ones((len(photons), N_CANDIDATES))
    offsets, widths, work = rng.random(len(photons)), np.zeros(len(photons)), expansion.scratch()
    for place, moments, weights, betas in expansion.slabs(photons):
        posterior.draw(
            expansion.likelihood, work, moments, weights, betas, CUTOFF, offsets[place], points[place], chances[place], widths[place]
        )
    log_chances = np.log(np.minimum(N_CANDIDATES * chances, 1))
    log_chances[:, 1:][points[:, 1:] == points[:, :-1]] = np.inf
    # The likeliest goes first, so that hopeless ones are seen to be hopeless.
    order = np.argsort(-chances, axis=1, kind="stable")
    return np.take_along_axis(points, order, 1), np.take_along_axis(log_chances, order, 1), widths


def merge(model: SharpModel, geometry: Geometry, photons: Photons, rng: np.random.Generator) -> tuple[Merged, Fits]:
    """Orient a chunk of patterns and merge their photons."""
    expansion = Expansion(model.coarse, geometry.shells)
    grid, count, bandlimit = expansion.grid, len(photons), model.on_rings.shape[-1]
    points, log_chances, widths = _candidates(expansion, photons, rng)
    land, flat_photons = _landscape(model, geometry)
    found = polish.Findings(
        np.zeros((count, 3, 3)),
        np.zeros((count, N_SAMPLES, 3, 3)),
        np.zeros((count, 1 + N_SAMPLES)),
        np.zeros(count),
        np.zeros(count, np.int64),
    )
    # Samples come in opposite pairs, so that their mean is the peak.
    noise = np.repeat(rng.normal(size=(count, N_SAMPLES // 2, 3)), 2, axis=1)
    noise[:, 1::2] *= -1
    merged = np.zeros_like(land.maps)
    centres = rotations.from_euler(grid.euler_rad(points))
    polish.polish_and_merge(
        land, photons.starts, photons.pixels, photons.counts, np.ascontiguousarray(centres), log_chances,
        WINDOW * grid.spacing_rad, rng.random(count), noise, merged, found,
    )  # fmt: skip

    counts = photons.totals(geometry.detector.mask == GOOD)
    expected = flat_photons + (flat_photons + land.steadiness) * np.expm1(found.costs)
    fluences = (counts[:, None] + land.steadiness) / (expected[:, 1:] + land.steadiness)
    log_likelihood = found.log_evidence - np.log(grid.size)
    sums = Merged(
        harmonics.chart(bandlimit, len(merged[0]) - 1).project(merged),
        so3.rotation_spectrum(rotations.to_euler(found.samples).reshape(-1, 3), fluences.ravel() / N_SAMPLES, bandlimit),
        count,
        float(counts @ np.log(widths)),
        float(counts.sum()),
        float(log_likelihood.sum()),
        float(fluences.sum() / N_SAMPLES),
        fluence.moments(counts[:, None], expected[:, 1:]),
        int(found.evaluations.sum()),
    )
    fitted = np.ones(count) if land.steadiness == fluence.FIXED else counts / expected[:, 0]
    return sums, Fits(rotations.euler_to_quaternions(rotations.to_euler(found.best)), fitted, log_likelihood)
