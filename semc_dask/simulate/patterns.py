"""A square detector, and the noisy patterns that an intensity gives on a detector."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from semc_dask.emc.detector import GOOD, IGNORED, MERGE_ONLY, Detector
from semc_dask.emc.photons import Photons
from semc_dask.emc.simd import kernel
from semc_dask.simulate.particles import Particle
from semc_dask.sphere.rotations import from_quaternions

_STEPS_PER_FRINGE = 14
_SLAB = 256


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

    particle: Particle
    detector: Detector
    fringe_voxels: float
    mean_photons: float
    fluence_spread: float = 0.0
    """The standard deviation of the logarithm of the fluence."""

    @cached_property
    def _step_voxels(self) -> float:
        return self.fringe_voxels / _STEPS_PER_FRINGE

    @cached_property
    def _cube(self) -> np.ndarray:
        half_size = int(self.detector.radius_voxels.max() / self._step_voxels) + 2
        return self.particle.intensity(self.fringe_voxels, half_size, self._step_voxels)

    def _unscaled(self, quaternions: np.ndarray) -> np.ndarray:
        matrices = np.ascontiguousarray(from_quaternions(quaternions))
        values = _slices(self._cube, self.detector.q_voxels / self._step_voxels, matrices)
        return values * (self.detector.correction * (self.detector.mask < IGNORED)).astype(np.float32)

    @cached_property
    def _scale(self) -> float:
        return self.mean_photons / self._unscaled(np.random.default_rng(0).normal(size=(1000, 4))).sum(1).mean()

    def truth(self) -> np.ndarray:
        """The exact intensity on the detector's cube, in photons per pixel at unit fluence."""
        return self._scale * self.particle.intensity(self.fringe_voxels, self.detector.cube_size // 2)

    def expected(self, quaternions: np.ndarray) -> np.ndarray:
        """Photons (pattern, pixel) at unit fluence, for rotations (pattern, 4) of the detector."""
        return self._scale * self._unscaled(quaternions)

    def record(self, n_patterns: int, rng: np.random.Generator) -> tuple[Photons, np.ndarray, np.ndarray]:
        """Patterns at random orientations, with their quaternions (pattern, 4) and fluences (pattern,)."""
        quaternions = rng.normal(size=(n_patterns, 4))
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
        fluence = rng.lognormal(-(self.fluence_spread**2) / 2, self.fluence_spread, n_patterns)
        slabs = (slice(first, first + _SLAB) for first in range(0, n_patterns, _SLAB))
        parts = [Photons.from_dense(rng.poisson(self.expected(quaternions[s]) * fluence[s, None])) for s in slabs]
        return Photons.joined(parts), quaternions, fluence
