"""Reading an intensity on the grid that phasing chooses."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import fft, ndimage

from semc_dask.constants.phasing import AUTOCORRELATION_TAPER, COARSE_SHARE, LEAST_FILLED, NOISY_SHELL
from semc_dask.constants.sampling import MARGIN_VOXELS
from semc_dask.model.cube import assemble
from semc_dask.model.intensity import Intensity
from semc_dask.phasing.projections import along_axes
from semc_dask.sphere import maps


class Measured(Protocol):
    """An intensity that can be read anywhere."""

    @property
    def range_voxels(self) -> tuple[float, float]:
        """The radius of the missing centre, and that at which the measurements end."""

    def step_near(self, step_voxels: float) -> float:
        """A step close to this one that it is well read at."""

    def precise(self, fringe_voxels: float) -> "Measured":
        """A form that takes longer to read and has less error, now that the particle's size is known."""

    def sample(self, step_voxels: float, size: int) -> np.ndarray:
        """Values (qx, qy, qz) at multiples of a step, with q = 0 at index size // 2; NaN where unmeasured."""


@lru_cache(maxsize=2)
def radii(size: int) -> np.ndarray:
    """The distance (size, size, size) of each point of a grid from its middle, in steps."""
    squares = np.square(np.arange(size, dtype=np.float32) - size // 2)
    return np.sqrt(squares[:, None, None] + squares[:, None] + squares)


def shell_sums(values: np.ndarray) -> np.ndarray:
    """Sums (size // 2 + 1,) of a centred cube over shells one step thick."""
    size = len(values)
    return np.bincount(np.rint(radii(size)).astype(int).ravel(), values.ravel())[: size // 2 + 1]


def shell_means(values: np.ndarray) -> np.ndarray:
    """Means of the same, over the points that are not NaN; NaN for a shell that has none."""
    known = ~np.isnan(values)
    counts = shell_sums(known)
    return shell_sums(np.where(known, values, 0)) / np.where(counts > 0, counts, np.nan)


def _nearest(mask: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """A mask at the voxels nearest to some places along each axis; False beyond its faces."""
    return np.pad(mask, 1)[np.ix_(*(np.clip(np.rint(along).astype(int) + 1, 0, len(mask) + 1) for along in places))]


@dataclass(frozen=True, eq=False)
class Harmonics:
    """A run's intensity, which can be read on any grid."""

    intensity: Intensity
    measured: np.ndarray
    """(qx, qy, qz), bool, on the run's own cube."""
    exact_share: float = 0.0
    """Out to this share of a grid's radius, the harmonics are summed at each point."""

    @cached_property
    def range_voxels(self) -> tuple[float, float]:
        """See `Measured`. The first and the last sphere lie beyond the pixels, where the fit is only a guess."""
        spheres, directions = self.intensity.radius_voxels, maps.nodes(4)[:, None]
        points = len(self.measured) // 2 + directions * spheres[:, None]
        filled = spheres[ndimage.map_coordinates(self.measured, points, order=0).mean(1) > LEAST_FILLED]
        inner, outer = spheres[0] + MARGIN_VOXELS * (spheres[0] > 0), spheres[-1] - MARGIN_VOXELS
        return float(max(inner, filled.min(initial=outer))), float(min(outer, filled.max(initial=inner)))

    def step_near(self, step_voxels: float) -> float:
        """See `Measured`."""
        return step_voxels

    def precise(self, fringe_voxels: float) -> "Harmonics":
        """See `Measured`. Interpolation fills in the deep minima of a round particle, which hold all its asymmetry."""
        return replace(self, exact_share=COARSE_SHARE)

    def sample(self, step_voxels: float, size: int) -> np.ndarray:
        """See `Measured`."""
        spheres, reach = self.intensity.radius_voxels, radii(size) * step_voxels
        kept = spheres <= max((size // 2 + 1) * step_voxels, spheres[3])
        values = assemble(Intensity(spheres[kept] / step_voxels, self.intensity.coefficients[kept]), size)
        if self.exact_share:
            points = np.argwhere(radii(size)[size // 2 :] < self.exact_share * size / 2) - [0, size // 2, size // 2]
            exact = np.maximum(self.intensity.values(points * step_voxels), 0)
            values[tuple(size // 2 - points.T)] = values[tuple(size // 2 + points.T)] = exact
        places = len(self.measured) // 2 + (np.arange(size) - size // 2) * step_voxels
        covered = (reach >= self.range_voxels[0]) & (reach <= min(spheres[kept][-1], self.range_voxels[1]))
        return np.where(covered & _nearest(self.measured, [places] * 3), values, np.nan)


@dataclass(frozen=True, eq=False)
class Cube:
    """Another program's intensity, which is read between its voxels by cubic splines."""

    values: np.ndarray
    """(qx, qy, qz); NaN where unmeasured."""
    centre: float | tuple[float, ...]
    """The index of q = 0, on all axes or on each: whole, or half way between two."""

    @property
    def _centres(self) -> np.ndarray:
        return np.broadcast_to(self.centre, 3)

    @cached_property
    def _radii(self) -> np.ndarray:
        x, y, z = np.square(np.arange(len(self.values), dtype=np.float32) - self._centres[:, None].astype(np.float32))
        return np.sqrt(x[:, None, None] + y[:, None] + z)

    @cached_property
    def range_voxels(self) -> tuple[float, float]:
        """See `Measured`. The range is empty if no shell is of use."""
        shells, last = np.rint(self._radii).astype(np.int32).ravel(), len(self.values) - 1
        counts = np.bincount(shells)
        filled = np.flatnonzero(np.bincount(shells, (self.values > 0).ravel()) > LEAST_FILLED * counts)
        outer = min(self._centres.min(), last - self._centres.max(), filled.max(initial=0))
        return max(float(filled.min(initial=last)) - 0.5, 0.0), float(outer)

    @property
    def _hole_voxels(self) -> float:
        return max(self.range_voxels[0], 2.0)

    def step_near(self, step_voxels: float) -> float:
        """See `Measured`. Narrow fringes are read on the voxels themselves, since splines would flatten them."""
        return 1.0 if step_voxels < 1.6 else 2.0 if 1.9 < step_voxels < 2.5 else step_voxels

    def _flattening(self, radius_voxels: np.ndarray) -> np.ndarray:
        """Undoes Porod's law. As a polynomial in q, it does not widen the autocorrelation."""
        return np.square(1 + np.square(radius_voxels / self._hole_voxels))

    @cached_property
    def _flat(self) -> np.ndarray:
        """The flattened values, with each gap filled from its rim."""
        nearest = ndimage.distance_transform_edt(np.isnan(self.values), return_distances=False, return_indices=True)
        return (self.values * self._flattening(self._radii))[tuple(nearest)].astype(np.float32)

    def precise(self, fringe_voxels: float) -> "Cube":
        """See `Measured`. Without detail finer than the particle can make, a coarser grid loses no photons."""
        size = len(self.values)
        frequencies = np.ix_(fft.fftfreq(size), fft.fftfreq(size), fft.rfftfreq(size))
        diameters = np.sqrt(sum(np.square(along, dtype=np.float32) for along in frequencies)) * fringe_voxels
        passed = np.interp(diameters, AUTOCORRELATION_TAPER, (1, 0)).astype(np.float32)
        smooth = fft.irfftn(fft.rfftn(self._flat) * passed, self.values.shape) / self._flattening(self._radii)
        # The filter rings at the rim of the hole, where the photons are many and it is not needed.
        share = np.clip((self._radii - self._hole_voxels) / fringe_voxels - 1, 0, 1)
        some = np.s_[:, :: 1 + size // 48, :: 1 + size // 48]
        change, shells = abs(smooth - self.values)[some] / np.maximum(abs(smooth[some]), 1e-30), self._radii[some]
        known, bands = ~np.isnan(change), (shells / fringe_voxels).astype(int)
        present = np.unique(bands[known])
        noise = [np.median(change[known & (bands == band)]) for band in present]
        share *= np.interp(self._radii, (present + 0.5) * fringe_voxels, np.interp(noise, NOISY_SHELL, (0, 1)))
        return Cube(self.values + share * (smooth - self.values), self.centre)

    def sample(self, step_voxels: float, size: int) -> np.ndarray:
        """See `Measured`. Each point is the mean of itself and its Friedel mate."""
        places, units = self._centres[:, None] + (np.arange(size) - size // 2) * step_voxels, np.eye(len(self.values))
        splines = tuple(
            np.array([ndimage.map_coordinates(unit, [along], mode="nearest") for unit in units], np.float32).T
            for along in places
        )
        values = np.maximum(along_axes(splines, self._flat), 0) / self._flattening(radii(size) * step_voxels)
        # A point counts as measured if the voxels on all sides of it are.
        near = (abs(places[..., None] - np.arange(-1, len(units) + 1)) < 0.9).astype(np.float32)
        lacking = np.pad(np.isnan(self.values), 1, constant_values=True).astype(np.float32)
        x, y, z = near.sum(2) > 0
        known = (along_axes(tuple(near), lacking) == 0) & x[:, None, None] & y[:, None] & z
        values, mates = np.where(known, values, 0), known + known[::-1, ::-1, ::-1].astype(np.float32)
        return (values + values[::-1, ::-1, ::-1]) / np.where(mates > 0, mates, np.nan)
