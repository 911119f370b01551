"""The 3D intensity, as harmonic coefficients on evenly spaced spheres."""

from dataclasses import dataclass

import numpy as np

from semc_dask.sphere import harmonics
from semc_dask.sphere.rotations import rotated

_BLOCK_HARMONICS = 2**19
"""How many values of harmonics are held at a time."""


@dataclass(frozen=True, eq=False)
class Intensity:
    """Photons per pixel of unit correction, for a pattern of unit fluence."""

    radius_voxels: np.ndarray
    """(sphere,), evenly spaced; at least four."""
    coefficients: np.ndarray
    """(sphere, degree, order)."""

    @property
    def bandlimit(self) -> int:
        """One more than the highest degree."""
        return self.coefficients.shape[-1]

    def turned(self, matrix: np.ndarray) -> "Intensity":
        """Turned by a rotation (3, 3)."""
        return Intensity(self.radius_voxels, rotated(self.coefficients, matrix))

    def resized(self, bandlimit: int) -> "Intensity":
        """Cut, or padded with zeros, to another bandlimit."""
        return Intensity(self.radius_voxels, harmonics.resized(self.coefficients, bandlimit))

    def scaled(self, factors: np.ndarray | float) -> "Intensity":
        """Times one factor, or one for each sphere (sphere,)."""
        return Intensity(self.radius_voxels, self.coefficients * np.reshape(factors, (-1, 1, 1)).astype(np.float32))

    def _cubic(self, radius_voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of the four spheres nearest to each radius (radius,), and their weights (4, radius)."""
        nodes = self.radius_voxels
        position = np.clip((radius_voxels - nodes[0]) / (nodes[1] - nodes[0]), 0, len(nodes) - 1)
        first = np.clip(position.astype(int) - 1, 0, len(nodes) - 4)
        factors = [
            [(position - first - other) / (node - other) for other in range(4) if other != node] for node in range(4)
        ]
        return first, np.prod(factors, 1)

    def at(self, radius_voxels: np.ndarray) -> np.ndarray:
        """Coefficients (radius, degree, order), from the cubic through the four nearest spheres."""
        first, weights = self._cubic(radius_voxels)
        result = np.zeros((len(first), *self.coefficients.shape[1:]), np.complex64)
        for node, weight in enumerate(weights):
            result += weight.astype(np.float32)[:, None, None] * self.coefficients[first + node]
        return result

    def values(self, q_voxels: np.ndarray) -> np.ndarray:
        """The harmonic sum (point,) at points (point, 3); NaN beyond the first and the last sphere."""
        radii, bandlimit = np.linalg.norm(q_voxels, axis=1), self.bandlimit
        inside = np.flatnonzero((radii >= self.radius_voxels[0]) & (radii <= self.radius_voxels[-1]))
        first, weights = self._cubic(radii[inside])
        result, block = np.full(len(radii), np.nan), _BLOCK_HARMONICS // self.coefficients[0].size
        for sphere in np.unique(first):
            near = self.coefficients[sphere : sphere + 4] * harmonics.order_weights(bandlimit)
            by_order = np.ascontiguousarray(near.conj().transpose(2, 1, 0), np.complex128).view(float)
            between = np.flatnonzero(first == sphere)
            for some in np.split(between, range(block, len(between), block)):
                x, y, z = q_voxels[inside[some]].T
                # The points of a grid share few polar angles.
                polar_rad, which = np.unique(np.arctan2(np.hypot(x, y), z), return_inverse=True)
                table = harmonics.legendre(bandlimit, polar_rad)
                rings = (np.ascontiguousarray(table.transpose(2, 0, 1)) @ by_order).reshape(bandlimit, -1, 4, 2)
                on_spheres = np.einsum("mpnc,mcp->np", rings[:, which], harmonics.waves(bandlimit, np.arctan2(y, x)))
                result[inside[some]] = (on_spheres * weights[:, some]).sum(0)
        return result


def from_shells(
    coefficients: np.ndarray, shell_radii: np.ndarray, radius_voxels: np.ndarray, profile: np.ndarray
) -> Intensity:
    """Put shells (shell, degree, order) that are relative to a radial `profile` on the spheres of that profile."""
    blend = np.stack([np.interp(radius_voxels, shell_radii, unit) for unit in np.eye(len(shell_radii))], axis=1)
    return Intensity(radius_voxels, np.tensordot(blend * profile[:, None], coefficients, 1).astype(np.complex64))
