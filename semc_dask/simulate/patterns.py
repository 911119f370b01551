"""Made-up detectors, and the noisy patterns that an intensity gives on a detector."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from semc_dask.data.detector import GOOD, IGNORED, MERGE_ONLY, Detector
from semc_dask.data.photons import Photons
from semc_dask.runtime.simd import kernel
from semc_dask.simulate.molecule import Molecule
from semc_dask.simulate.particles import Particle
from semc_dask.sphere import maps
from semc_dask.sphere.harmonics import odd_above
from semc_dask.sphere.rotations import from_quaternions

_STEPS_PER_FRINGE = 14
_MOST_STEPS = 200
MOST_FRINGES = _MOST_STEPS // 5
"""To the detector's corner. Beyond it, interpolation would blur the speckles by several per cent."""
_SPLINE_STEPS_PER_FRINGE, _SPLINE_MARGIN = 5, 8
_SPARE_DEGREES = 12
_SLAB_PATTERNS, _SLAB_VALUES = 256, 1 << 21


def square_detector(edge_pixels: int, distance_pixels: float, beamstop_pixels: float) -> Detector:
    """A flat detector centred on the beam, which is polarised along x. Its corners are merge-only."""
    x, y = np.indices((edge_pixels, edge_pixels)).reshape(2, -1) - (edge_pixels - 1) / 2
    ray = np.stack([x, y, np.full_like(x, distance_pixels)], axis=1)
    ray /= np.linalg.norm(ray, axis=1, keepdims=True)
    correction = ray[:, 2] ** 3 * (1 - ray[:, 0] ** 2)
    off_axis = np.hypot(x, y)
    mask = np.select([off_axis < beamstop_pixels, off_axis > x.max()], [IGNORED, MERGE_ONLY], GOOD)
    q_voxels = distance_pixels * (ray - [0, 0, 1])
    return Detector(q_voxels, correction / correction.mean(), mask.astype(np.uint8), distance_pixels)


def ring_detector(n_rings: int, distance_pixels: float) -> Detector:
    """The paper's detector: ring s lies s pixels from the beam, and has a pixel for each voxel of its length."""
    scattering_rad = np.arctan(np.arange(1, n_rings + 1) / distance_pixels)
    sizes = np.ceil(2 * np.pi * 2 * distance_pixels * np.sin(scattering_rad / 2)).astype(int)
    angle = np.repeat(scattering_rad, sizes)
    azimuth = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    q = np.stack([np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle) - 1], axis=1)
    return Detector(distance_pixels * q, np.ones(len(q)), np.zeros(len(q), np.uint8), distance_pixels)


@kernel
def _slices(cube: Any, points: Any, matrices: Any) -> Any:
    """Trilinear values (matrix, point) of a cube at turned points, which are measured from its middle."""
    values, middle = np.empty((len(matrices), len(points)), np.float32), len(cube) // 2
    for index, r in enumerate(matrices):
        for point in range(len(points)):
            a, b, c = points[point, 0], points[point, 1], points[point, 2]
            x = middle + r[0, 0] * a + r[0, 1] * b + r[0, 2] * c
            y = middle + r[1, 0] * a + r[1, 1] * b + r[1, 2] * c
            z = middle + r[2, 0] * a + r[2, 1] * b + r[2, 2] * c
            i, j, k = int(x), int(y), int(z)
            value = 0.0
            for di in range(2):
                for dj in range(2):
                    line = cube[i + di, j + dj, k] * (1 + k - z) + cube[i + di, j + dj, k + 1] * (z - k)
                    value += line * (x - i if di else 1 + i - x) * (y - j if dj else 1 + j - y)
            values[index, point] = value
    return values


@dataclass(frozen=True, eq=False)
class Experiment:
    """A particle in front of a detector."""

    particle: Particle | Molecule
    detector: Detector
    fringe_voxels: float
    mean_photons: float | None
    """Of the particle, in all pixels that are not ignored. With None, `exposure` decides."""
    fluence_spread: float = 0.0
    """The standard deviation of the logarithm of the fluence."""
    background: np.ndarray | None = None
    """(pixel,): photons that come whatever the fluence."""
    exposure: float = 1.0
    """Photons in a pixel of unit correction, for each unit of the particle's intensity."""

    @property
    def slab_patterns(self) -> int:
        """How many patterns are worked on at once."""
        return max(1, min(_SLAB_PATTERNS, _SLAB_VALUES // len(self.detector)))

    @cached_property
    def _reach_voxels(self) -> float:
        return float(self.detector.radius_voxels.max())

    @cached_property
    def _step_voxels(self) -> float:
        return max(self.fringe_voxels / _STEPS_PER_FRINGE, self._reach_voxels / _MOST_STEPS)

    @cached_property
    def _cube(self) -> np.ndarray:
        half_size = int(self._reach_voxels / self._step_voxels) + 2
        return self.particle.intensity(self.fringe_voxels, half_size, self._step_voxels)

    def _unscaled(self, quaternions: np.ndarray) -> np.ndarray:
        matrices = np.ascontiguousarray(from_quaternions(quaternions))
        values = _slices(self._cube, self.detector.q_voxels / self._step_voxels, matrices)
        return values * (self.detector.correction * (self.detector.mask < IGNORED)).astype(np.float32)

    def _slabs(self, n_patterns: int) -> list[slice]:
        return [slice(first, first + self.slab_patterns) for first in range(0, n_patterns, self.slab_patterns)]

    @cached_property
    def _scale(self) -> float:
        if self.mean_photons is None:
            return self.exposure
        quaternions = np.random.default_rng(0).normal(size=(1000, 4))
        totals = np.concatenate([self._unscaled(quaternions[slab]).sum(1) for slab in self._slabs(len(quaternions))])
        return self.mean_photons / totals.mean()

    def truth(self) -> np.ndarray:
        """The exact intensity on the detector's cube, in photons per pixel at unit fluence."""
        return self._scale * self.particle.intensity(self.fringe_voxels, self.detector.cube_size // 2)

    def on_spheres(self, radius_voxels: np.ndarray) -> list[np.ndarray]:
        """The same on spheres, as coefficients (degree, order) up to a bandlimit that holds all of each."""
        from scipy.ndimage import map_coordinates, spline_filter

        step = self.fringe_voxels / _SPLINE_STEPS_PER_FRINGE
        half_size = int(radius_voxels.max() / step) + _SPLINE_MARGIN
        spline = spline_filter(self.particle.intensity(self.fringe_voxels, half_size, step), 5, np.float32)
        spheres = []
        for radius in radius_voxels:
            bandlimit = odd_above(2 * np.pi * radius / self.fringe_voxels + _SPARE_DEGREES)
            points = half_size + radius / step * maps.nodes(bandlimit // 2 + 1)
            values = map_coordinates(spline, points, float, 5, prefilter=False)
            spheres.append(maps.from_map(self._scale * values, bandlimit))
        return spheres

    def expected(self, quaternions: np.ndarray) -> np.ndarray:
        """The particle's photons (pattern, pixel) at unit fluence, for rotations (pattern, 4) of the detector."""
        return self._scale * self._unscaled(quaternions)

    def shots(self, n_patterns: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Random quaternions (pattern, 4) and fluences (pattern,): the first things that `record` draws."""
        quaternions = rng.normal(size=(n_patterns, 4))
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
        return quaternions, rng.lognormal(-(self.fluence_spread**2) / 2, self.fluence_spread, n_patterns)

    def record(self, n_patterns: int, rng: np.random.Generator) -> tuple[Photons, np.ndarray, np.ndarray]:
        """Patterns at random orientations, with their quaternions (pattern, 4) and fluences (pattern,)."""
        quaternions, fluence = self.shots(n_patterns, rng)
        background = 0 if self.background is None else self.background
        means = (self.expected(quaternions[s]) * fluence[s, None] + background for s in self._slabs(n_patterns))
        return Photons.joined([Photons.from_dense(rng.poisson(mean)) for mean in means]), quaternions, fluence
