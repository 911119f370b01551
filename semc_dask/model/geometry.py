"""How one data set's pixels are grouped: in shells to orient on, and in thin rings to merge on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semc_dask.constants.sampling import MARGIN_VOXELS, RINGS_PER_FRINGE, SPHERES_PER_FRINGE
from semc_dask.data.detector import MERGE_ONLY, Detector
from semc_dask.data.rings import Rings, ring_numbers
from semc_dask.model.intensity import Intensity, from_shells
from semc_dask.sphere.directions import unit_vectors
from semc_dask.sphere.harmonics import odd_above


@dataclass(frozen=True, eq=False)
class Geometry:
    """A detector, with what the survey found."""

    shells: Rings
    """Weighted by the photons that a featureless particle would give."""
    fringe_voxels: float
    setup_shares: tuple[float, ...] = (1.0,)
    """The share of the patterns that each detector recorded."""

    @property
    def detector(self) -> Detector:
        """The pixels."""
        return self.shells.detector

    @cached_property
    def rings(self) -> Rings:
        """Thin rings of all pixels in use. A weight is the correction times the radial slope in its ring."""
        detector, expected = self.detector, self.shells.weight + 1e-30 * self.detector.correction
        numbers = ring_numbers(detector, self.fringe_voxels / RINGS_PER_FRINGE, MERGE_ONLY)
        plain = Rings(detector, numbers, detector.correction)
        scale = plain.sums(detector.correction) / plain.sums(expected)
        return Rings(detector, numbers, np.where(numbers >= 0, expected * scale[numbers], 0), self.shells.background)

    @cached_property
    def background_ratio(self) -> np.ndarray:
        """Each pixel's background over the signal of a featureless particle, (pixel,), float32."""
        background = 0.0 if self.shells.background is None else self.shells.background
        return (background / np.maximum(self.shells.weight, 1e-30)).astype(np.float32)

    @cached_property
    def pixel_shares(self) -> np.ndarray:
        """The share of the patterns that each pixel (pixel,) recorded."""
        return np.array(self.setup_shares)[self.detector.setups]

    @cached_property
    def profile(self) -> np.ndarray:
        """The mean corrected pattern on each thin ring."""
        return self.rings.sums(self.shells.weight) / self.rings.sums(self.rings.weight)

    @cached_property
    def directions(self) -> np.ndarray:
        """Unit vectors (pixel, 3)."""
        return unit_vectors(self.detector.polar_rad, self.detector.azimuth_rad).astype(np.float32)

    def on_shells(self, on_rings: np.ndarray) -> np.ndarray:
        """The model relative to its profile (shell, degree, order), from the intensity on the thin rings."""
        good, shape = self.shells.ring_of >= 0, (len(self.shells), len(self.rings))
        cells = np.ravel_multi_index((self.shells.ring_of[good], self.rings.ring_of[good]), shape)
        weights = np.bincount(cells, self.rings.weight[good], np.prod(shape)).reshape(shape)
        totals = self.shells.sums(self.shells.weight)
        shares = weights / np.where(totals > 0, totals, np.inf)[:, None]
        return np.tensordot(shares.astype(np.float32), on_rings, 1)

    @cached_property
    def ring_photons(self) -> np.ndarray:
        """The signal of a mean pattern on each thin ring, counted as so many photons with no background."""
        return self.rings.sums(self.shells.weight * self.pixel_shares / (1 + self.background_ratio))

    @cached_property
    def mean_photons(self) -> float:
        """The same, in all the pixels that orient."""
        return float(self.shells.sums(self.shells.weight * self.pixel_shares / (1 + self.background_ratio)).sum())

    def bandlimits(self, radius_voxels: np.ndarray) -> np.ndarray:
        """The bandlimit that holds all the particle's detail at each radius, with a margin."""
        return np.array([odd_above(2 * np.pi * radius / self.fringe_voxels + 6) for radius in radius_voxels])

    @cached_property
    def shell_bandlimits(self) -> np.ndarray:
        """The most that each shell needs."""
        return self.bandlimits(self.shells.radius_voxels)

    def bandlimit(self, n_patterns: int) -> int:
        """The highest bandlimit that any radius both needs and has the photons for."""
        photons = n_patterns * RINGS_PER_FRINGE * self.ring_photons
        return max(3, odd_above(np.minimum(self.bandlimits(self.rings.radius_voxels), np.sqrt(photons / 2)).max()))

    def bound_bandlimit(self, n_patterns: int, most: int) -> tuple[int, int]:
        """The bandlimit that so many patterns call for, and the highest that it may rise to, both up to `most`."""
        # No particle has detail beyond its size, even if the survey has that short by a third.
        most = min(most, odd_above(1.5 * self.shell_bandlimits[-1]))
        return min(self.bandlimit(n_patterns), most), most

    def sphere_radii(self, level: int = MERGE_ONLY) -> np.ndarray:
        """Where an `Intensity` is kept that covers the pixels whose mask is at most `level`."""
        inner, outer = self.detector.range_voxels(level)
        inner, outer = max(inner - MARGIN_VOXELS, 0), outer + MARGIN_VOXELS
        return np.linspace(inner, outer, 4 + int(SPHERES_PER_FRINGE * (outer - inner) / self.fringe_voxels))

    def from_shells(self, coefficients: np.ndarray, level: int = MERGE_ONLY) -> Intensity:
        """The intensity whose shells, relative to the radial profile, are (shell, degree, order)."""
        radii = self.sphere_radii(level)
        profile = np.interp(radii, self.rings.radius_voxels, self.profile)
        return from_shells(coefficients, self.shells.radius_voxels, radii, profile)
