"""The 3D intensity, as harmonic coefficients on evenly spaced spheres."""

from dataclasses import dataclass

import numpy as np

from semc_dask.sphere.rotations import rotated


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

    def at(self, radius_voxels: np.ndarray) -> np.ndarray:
        """Coefficients (radius, degree, order), from the cubic through the four nearest spheres."""
        nodes = self.radius_voxels
        position = np.clip((radius_voxels - nodes[0]) / (nodes[1] - nodes[0]), 0, len(nodes) - 1)
        first = np.clip(position.astype(int) - 1, 0, len(nodes) - 4)
        result = np.zeros((len(position), *self.coefficients.shape[1:]), np.complex64)
        for node in range(4):
            weight = np.prod([(position - first - other) / (node - other) for other in range(4) if other != node], 0)
            result += weight.astype(np.float32)[:, None, None] * self.coefficients[first + node]
        return result


def from_shells(
    coefficients: np.ndarray, shell_radii: np.ndarray, radius_voxels: np.ndarray, profile: np.ndarray
) -> Intensity:
    """Put shells (shell, degree, order) that are relative to a radial `profile` on the spheres of that profile."""
    blend = np.stack([np.interp(radius_voxels, shell_radii, unit) for unit in np.eye(len(shell_radii))], axis=1)
    return Intensity(radius_voxels, np.tensordot(blend * profile[:, None], coefficients, 1).astype(np.complex64))
