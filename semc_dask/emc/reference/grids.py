"""The paper's grids: equiangular on the rotation group, HEALPix on the sphere, and the tomographic one between."""

import numpy as np

from semc_dask.sphere import maps
from semc_dask.sphere.rotations import from_euler

_SLAB_POINTS = 1 << 18


def euler_axes(n_angles: int) -> tuple[np.ndarray, np.ndarray]:
    """The values (n_angles,) of alpha and gamma, and those of beta."""
    steps = np.arange(n_angles)
    return 2 * np.pi * steps / n_angles, np.pi * (steps + 0.5) / n_angles


def equiangular(n_angles: int) -> tuple[np.ndarray, np.ndarray]:
    """The n^3 rotations (rotation, 3, 3) of Appendix B, and their weights (rotation,), which sum to 1.

    The weights are Fejer's first rule. For n = 2L that is the printed formula over L, and it also holds for odd n.
    """
    turn, tilt = euler_axes(n_angles)
    k = np.arange(1, n_angles // 2 + 1)
    by_tilt = 1 - 2 * np.cos(2 * k * tilt[:, None]) @ (1 / (4 * k**2 - 1))
    alpha, beta, gamma = np.indices((n_angles,) * 3).reshape(3, -1)
    return from_euler(np.stack([turn[alpha], tilt[beta], turn[gamma]], axis=1)), by_tilt[beta] / n_angles**3


class Tomography:
    """A ring's pixels at every rotation, and the ways between those points and a HEALPix grid."""

    def __init__(self, directions: np.ndarray, matrices: np.ndarray, nside: int) -> None:
        """`directions` (pixel, 3) are unit vectors, and `matrices` are (rotation, 3, 3)."""
        import healpy

        self.nside, self.shape = nside, (len(directions), len(matrices))
        n_points, nodes = len(directions) * len(matrices), maps.nodes(nside)
        self._corners, self._shares = np.empty((4, n_points), np.int32), np.empty((4, n_points), np.float32)
        self._cell, self._closeness = np.empty(n_points, np.int32), np.empty(n_points, np.float32)
        step = max(1, _SLAB_POINTS // len(matrices))
        for first in range(0, len(directions), step):
            points = np.einsum("jab,ib->aij", matrices, directions[first : first + step]).reshape(3, -1)
            slab = slice(first * len(matrices), (first + step) * len(matrices))
            self._corners[:, slab], self._shares[:, slab] = healpy.get_interp_weights(nside, *healpy.vec2ang(points.T))
            self._cell[slab] = healpy.vec2pix(nside, *points)
            self._closeness[slab] = 1 / (((points - nodes[:, self._cell[slab]]) ** 2).sum(0) + 1e-12)
        self._totals = np.bincount(self._cell, self._closeness, 12 * nside**2)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Bilinear interpolation of a map (node,) to (pixel, rotation)."""
        terms = (values[corner] * share for corner, share in zip(self._corners, self._shares, strict=True))
        return sum(terms, np.zeros(1)).reshape(self.shape)

    def compress(self, tomograms: np.ndarray) -> np.ndarray:
        """A map (node,): the points (pixel, rotation) in each cell, weighted by their inverse square distance.

        A cell that no point falls in gets the mean of all points.
        """
        sums = np.bincount(self._cell, self._closeness * tomograms.ravel(), len(self._totals))
        return np.divide(sums, self._totals, out=np.full(len(sums), tomograms.mean()), where=self._totals > 0)
