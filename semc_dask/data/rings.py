"""Detector rings, each the trace of one q-shell, and the harmonics of photons round them."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from semc_dask.data.detector import MERGE_ONLY, Detector
from semc_dask.data.photons import Photons, entries
from semc_dask.runtime.simd import LANES, WIDEST, aligned_zeros, kernel, load, rounded_up, splat, store
from semc_dask.sphere.harmonics import legendre, waves


def ring_numbers(detector: Detector, width_voxels: float, level: int) -> np.ndarray:
    """The ring of each pixel (pixel,), int32, from the inside out, or -1 where its mask is above `level`.

    Rings are about `width_voxels` wide, and none is empty.
    """
    used = detector.mask <= level
    inner, outer = detector.range_voxels(level)
    count = max(1, round((outer - inner) / width_voxels))
    band = np.searchsorted(np.linspace(inner, outer, count + 1)[1:-1], detector.radius_voxels[used])
    numbers = np.full(len(detector), -1, np.int32)
    numbers[used] = np.unique(band, return_inverse=True)[1]
    return numbers


def radial_profile(detector: Detector, powder: np.ndarray, step_voxels: float) -> tuple[np.ndarray, np.ndarray]:
    """Radii, and the mean of the corrected pattern `powder` (pixel,) at each."""
    rings = Rings(detector, ring_numbers(detector, step_voxels, MERGE_ONLY), detector.correction)
    return rings.radius_voxels, rings.sums(powder) / rings.sums(detector.correction)


@kernel
def add_harmonics(
    starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, ring_of: np.ndarray, table: np.ndarray, sums: np.ndarray
) -> None:
    """Add each pattern's counts times `table` (pixel, 2, order) to `sums` (pattern, 2, ring, order)."""
    _, _, n_rings, n_orders = sums.shape
    for pattern in range(len(starts) - 1):
        for order in range(0, n_orders, LANES):
            entry, stop = starts[pattern], starts[pattern + 1]
            while entry < stop:
                # The store keeps a ring's pixels together, so their sums can stay in registers.
                ring, cosines, sines = ring_of[np.uint32(pixels[np.uint64(entry)])], splat(0.0), splat(0.0)
                while entry < stop:
                    pixel = np.uint32(pixels[np.uint64(entry)])
                    if ring_of[pixel] != ring:
                        break
                    count = np.float32(counts[np.uint64(entry)])
                    cosines += load(table, 2 * pixel * n_orders + order) * count
                    sines += load(table, (2 * pixel + 1) * n_orders + order) * count
                    entry += 1
                if ring >= 0:
                    at = (2 * pattern * n_rings + ring) * n_orders + order
                    store(sums, at, load(sums, at) + cosines)
                    store(sums, at + n_rings * n_orders, load(sums, at + n_rings * n_orders) + sines)


@kernel
def _count_by_ring(
    starts: np.ndarray, pixels: np.ndarray, counts: np.ndarray, ring_of: np.ndarray, sums: np.ndarray
) -> None:
    for pattern in range(len(starts) - 1):
        for entry in entries(starts, pattern):
            sums[pattern, np.uint64(ring_of[np.uint32(pixels[entry])] + 1)] += counts[entry]


@lru_cache(maxsize=4)
def _pixel_waves(detector: Detector, n_orders: int, order_step: int) -> np.ndarray:
    table = aligned_zeros((len(detector), 2, n_orders))
    table[:] = waves(n_orders, order_step * detector.azimuth_rad).T
    return table


@dataclass(frozen=True, eq=False)
class Rings:
    """A grouping of pixels. A pixel expects its `weight` times the model of its ring's shell."""

    detector: Detector
    ring_of: np.ndarray
    """(pixel,), int32; -1 for a pixel in no ring."""
    weight: np.ndarray
    """(pixel,)."""
    background: np.ndarray | None = None
    """(pixel,): the photons that a pixel expects on top of that, at a background scale of 1."""
    order_step: int = 1
    """2 if `harmonics` and `exposure` hold the even orders only."""

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _count(self) -> int:
        return int(self.ring_of.max()) + 1

    def only(self, ring: int) -> "Rings":
        """One of these rings by itself."""
        return Rings(
            self.detector, np.where(self.ring_of == ring, 0, -1).astype(np.int32), self.weight, self.background
        )

    @cached_property
    def folded(self) -> "Rings":
        """The same rings, with opposite points taken as one."""
        return self if self.order_step == 2 else replace(self, order_step=2)

    def weighted(self, factors: np.ndarray) -> "Rings":
        """The same rings, with the weight and the background of each pixel multiplied by factors (pixel,)."""
        background = None if self.background is None else self.background * factors
        return Rings(self.detector, self.ring_of, self.weight * factors, background)

    @cached_property
    def _setups(self) -> dict[int, "Rings"]:
        return {}

    def setup(self, number: int) -> "Rings":
        """The same rings, as one of several detectors sees them."""
        if self.detector.setup_of is None:
            return self
        if number not in self._setups:
            self._setups[number] = self.weighted(self.detector.setup_of == number)
        return self._setups[number]

    @cached_property
    def of_background(self) -> "Rings":
        """The same rings, weighted by their background."""
        return replace(self, weight=0 * self.weight if self.background is None else self.background, background=None)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of values (pixel,) over each ring."""
        return np.bincount(self.ring_of + 1, values, len(self) + 1)[1:]

    def counts(self, photons: Photons) -> np.ndarray:
        """The photons of each pattern on each ring, (pattern, ring), int64."""
        sums = np.zeros((len(photons), len(self) + 1), np.int64)
        _count_by_ring(photons.starts, photons.pixels, photons.counts, self.ring_of, sums)
        return sums[:, 1:]

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each ring."""
        return self.sums(self.weight)

    @cached_property
    def backgrounds(self) -> np.ndarray:
        """The background of each ring."""
        return np.zeros(len(self)) if self.background is None else self.sums(self.background)

    def _means(self, values: np.ndarray) -> np.ndarray:
        # The small constant gives a ring without photons its plain mean.
        weight = self.weight + 1e-30
        return self.sums(values * weight) / self.sums(weight)

    @cached_property
    def radius_voxels(self) -> np.ndarray:
        """The weighted mean |q| of each ring."""
        return self._means(self.detector.radius_voxels)

    @cached_property
    def polar_rad(self) -> np.ndarray:
        """The weighted mean polar angle of each ring."""
        return self._means(self.detector.polar_rad)

    def harmonics(self, photons: Photons, n_orders: int) -> np.ndarray:
        """Sums of counts times cos(n phi) and sin(n phi), shape (pattern, 2, ring, order), float32.

        The orders are padded to a whole number of vectors.
        """
        table = _pixel_waves(self.detector, rounded_up(n_orders, WIDEST), self.order_step)
        sums = aligned_zeros((len(photons), 2, len(self), table.shape[2]))
        add_harmonics(photons.starts, photons.pixels, photons.counts, self.ring_of, table, sums)
        return sums

    @cached_property
    def _exposures(self) -> dict[int, np.ndarray]:
        return {}

    def exposure(self, n_orders: int) -> np.ndarray:
        """C (ring, order): the sum of weight times exp(-i n phi). Gaps and polarisation enter here."""
        if n_orders not in self._exposures:
            used = np.flatnonzero(self.ring_of >= 0)
            used = used[np.argsort(self.ring_of[used], kind="stable")]
            terms = _pixel_waves(self.detector, rounded_up(n_orders, WIDEST), self.order_step)[used, :, :n_orders]
            sums = np.zeros((len(self), 2, n_orders))
            present, firsts = np.unique(self.ring_of[used], return_index=True)
            sums[present] = np.add.reduceat(terms * self.weight[used, None, None], firsts)
            self._exposures[n_orders] = (sums[:, 0] - 1j * sums[:, 1]).astype(np.complex64)
        return self._exposures[n_orders]

    @cached_property
    def _legendres(self) -> dict[int, np.ndarray]:
        return {}

    def legendre(self, bandlimit: int) -> np.ndarray:
        """Y_ln at each ring's polar angle and azimuth 0, shape (ring, degree, order), float32."""
        if bandlimit not in self._legendres:
            self._legendres[bandlimit] = legendre(bandlimit, self.polar_rad).astype(np.float32)
        return self._legendres[bandlimit]
