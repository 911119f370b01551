"""The grid of orientations, and the rings that a detector cuts from each shell on it.

An orientation is a beam direction, an angle gamma about the beam, and a side. The far side of a
direction is its antipode. By inversion symmetry that sees the same rings backwards, so it costs no
second expansion.

Rings are folded: opposite points count as one, which leaves the even orders. So gamma covers half a turn, and an
orientation also stands for its half-turn partner. Only the curvature of the Ewald sphere tells the two apart, and
the polish looks at that. The axis `order` below holds the orders 0, 2, 4 and so on.
"""

from functools import lru_cache

import numpy as np

from semc_dask.runtime.simd import WIDEST, aligned_zeros, rounded_up
from semc_dask.sphere import groups
from semc_dask.sphere.directions import hemisphere, spacing_rad
from semc_dask.sphere.harmonics import both_signs, order_weights, waves
from semc_dask.sphere.rotations import from_euler
from semc_dask.sphere.wigner import small_d

_FEWEST_DIRECTIONS = 26
"""A smaller asymmetric unit would be mostly border, and would cost hardly less."""


class OrientationGrid:
    """Equally weighted orientations that resolve a bandlimit, leaving out those that a symmetry repeats.

    Kernels hold a value for each of them in arrays (tile, angle, image, lane). A tile is `WIDEST`
    directions, and twice the angles fill one quadrant. The eight images of an angle take the far side
    (bit 0), add a quarter turn (bit 1) and change its sign (bit 2).
    """

    def __init__(self, bandlimit: int, nside: int, symmetry: str = groups.NONE) -> None:
        self.bandlimit, self.n_orders = bandlimit, (bandlimit + 1) // 2
        self.spacing_rad = spacing_rad(nside)
        self.alpha_rad, self.beta_rad = hemisphere(nside) if symmetry == groups.NONE else _distinct(nside, symmetry)
        self.n_directions = len(self.alpha_rad)
        self.n_tiles = -(-self.n_directions // WIDEST)
        self.n_angles = rounded_up((self.n_orders + 1) // 2, 4)
        self.size = 8 * self.n_angles * self.n_directions
        self.shape = (self.n_tiles, self.n_angles, 8, WIDEST)

        quadrant = np.pi / 2 * (np.arange(self.n_angles) + 0.5) / self.n_angles
        image = np.arange(8)
        self._gamma_rad = (quadrant[:, None] * (1 - 2 * (image >> 2)) + np.pi * (image >> 1 & 1)) / 2
        self.quadrant_waves = waves(2 * self.n_angles, quadrant)
        by_parity = self.quadrant_waves.reshape(self.n_angles, 2, 2, self.n_angles)
        self.waves_by_angle = np.ascontiguousarray(by_parity.transpose(3, 2, 1, 0))
        # On the far side the ring runs backwards.
        near_rad = self._gamma_rad[:, ::2].ravel()
        self._turns = np.stack([waves(self.n_orders, way * near_rad).reshape(2 * self.n_orders, -1) for way in (-2, 2)])
        self.vacant = np.where(np.arange(self.n_tiles * WIDEST) < self.n_directions, 0, 1e30).astype(np.float32)

        tilts, firsts = np.unique(self.beta_rad, return_index=True)
        self._rows = [slice(*pair) for pair in zip(firsts, [*firsts[1:], self.n_directions], strict=True)]
        self._small_d = np.ascontiguousarray(small_d(bandlimit, tilts)[..., ::2].transpose(2, 3, 0, 1))
        self._phases = np.exp(1j * self.alpha_rad[:, None] * np.arange(1 - bandlimit, bandlimit)).astype(np.complex64)

    def direction_of(self, points: np.ndarray) -> np.ndarray:
        """The numbers of the directions of flat positions in a kernel's array."""
        tile, _, _, lane = np.unravel_index(points, self.shape)
        return tile * WIDEST + lane

    def euler_rad(self, points: np.ndarray) -> np.ndarray:
        """Euler angles (..., 3) of flat positions in a kernel's array."""
        _, angle, image, _ = np.unravel_index(points, self.shape)
        direction, far = self.direction_of(points), image & 1
        alpha, beta = self.alpha_rad[direction], self.beta_rad[direction]
        return np.stack([alpha + np.pi * far, np.where(far, np.pi - beta, beta), self._gamma_rad[angle, image]], -1)

    def expand(self, coefficients: np.ndarray, legendre: np.ndarray) -> np.ndarray:
        """Ring harmonics W (direction, order, shell) from coefficients (shell, degree, order)."""
        by_order = both_signs(coefficients.astype(np.complex64)).transpose(2, 1, 0)
        factors = np.repeat(legendre[..., ::2].transpose(2, 1, 0), 2, axis=2)
        terms = np.ascontiguousarray(by_order).view(np.float32)[:, None] * factors
        rows = (self._small_d @ terms).view(np.complex64).transpose(2, 0, 1, 3)
        result = np.empty((self.n_directions, self.n_orders * len(coefficients)), np.complex64)
        for row, members in zip(rows, self._rows, strict=True):
            np.matmul(self._phases[members], row.reshape(len(row), -1), out=result[members])
        return result.reshape(self.n_directions, self.n_orders, -1)

    def adjoint(self, masses: np.ndarray, legendre: np.ndarray) -> np.ndarray:
        """Coefficients (shell, degree, order) of masses on rings, given as sums of mass times exp(-i n phi).

        `masses` is (direction, order, shell).
        """
        bandlimit = self.bandlimit
        rows = np.empty((2 * bandlimit - 1, self.n_orders, len(self._rows), masses.shape[2]), np.complex64)
        for index, members in enumerate(self._rows):
            flat = self._phases[members].conj().T @ masses[members].reshape(members.stop - members.start, -1)
            rows[:, :, index] = flat.reshape(len(rows), self.n_orders, -1)
        terms = self._small_d.transpose(0, 1, 3, 2) @ rows.view(np.float32)
        terms *= np.repeat((legendre * order_weights(bandlimit) / 2)[..., ::2].transpose(2, 1, 0), 2, axis=2)
        half = terms.sum(1).view(np.complex64).transpose(2, 1, 0)
        # The negative orders n are the mirror image of the positive ones.
        signs = (1 - 2 * (np.arange(bandlimit) % 2)).astype(np.float32)
        return half[..., bandlimit - 1 :] + signs * half[..., bandlimit - 1 :: -1].conj()

    def tiled(self, values: np.ndarray) -> np.ndarray:
        """A kernel's array (tile, ..., lane) from values (direction, ...)."""
        padded = np.zeros((self.n_tiles * WIDEST, *values.shape[1:]), np.float32)
        padded[: self.n_directions] = values
        result = aligned_zeros((self.n_tiles, *values.shape[1:], WIDEST))
        result[:] = np.moveaxis(padded.reshape(self.n_tiles, WIDEST, *values.shape[1:]), 1, -1)
        return result

    def untiled(self, tiles: np.ndarray) -> np.ndarray:
        """The inverse of `tiled`."""
        return np.ascontiguousarray(np.moveaxis(tiles, -1, 1)).reshape(-1, *tiles.shape[1:-1])[: self.n_directions]

    def ring_totals(self, rings: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """What weighted pixels see in all, (direction, angle, image), of rings (direction, order, shell).

        `exposure` (shell, order) holds the pixels' sums of weight times exp(-i n phi).
        """
        both = _on_both_sides(exposure * order_weights(self.n_orders)).conj().transpose(0, 2, 1)
        harmonics = np.ascontiguousarray((rings.transpose(1, 0, 2) @ both).transpose(2, 1, 0))
        return (harmonics.view(np.float32) @ self._turns).transpose(1, 2, 0).reshape(-1, self.n_angles, 8)

    def ring_exposure(self, weights: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The adjoint of `ring_totals`: the pixels, laid on the rings at orientations with these weights."""
        by_side = np.ascontiguousarray(weights.reshape(len(weights), -1, 2).transpose(2, 0, 1))
        harmonics = np.ascontiguousarray((by_side @ self._turns.transpose(0, 2, 1)).view(np.complex64).T)
        return (harmonics @ _on_both_sides(exposure)).transpose(1, 0, 2)


def _distinct(nside: int, symmetry: str) -> tuple[np.ndarray, np.ndarray]:
    """Directions in one asymmetric unit. They lie a little closer, since its border cuts the grid unevenly."""
    filling = np.sqrt(_FEWEST_DIRECTIONS * len(groups.elements(symmetry)) / 6)
    alpha, beta = hemisphere(max(round(1.15 * nside), round(filling)))
    kept = groups.distinct(from_euler(np.stack([alpha, beta, 0 * beta], axis=1))[:, :, 2], symmetry)
    return alpha[kept], beta[kept]


def _on_both_sides(exposure: np.ndarray) -> np.ndarray:
    """(order, side, shell): from the far side the detector is its own mirror image."""
    return np.stack([exposure.T, exposure.T.conj()], axis=1)


@lru_cache(maxsize=8)
def orientation_grid(bandlimit: int, symmetry: str = groups.NONE) -> OrientationGrid:
    """The shared grid of a bandlimit: directions are about as far apart as its angles."""
    return OrientationGrid(bandlimit, max(2, round(1.2 + bandlimit / 4)), symmetry)
