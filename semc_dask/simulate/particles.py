"""Built-in particles, each a cloud of equal beads, and their exact intensity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semc_dask.model.ball import ball_intensity
from semc_dask.simulate.shots import stretch
from semc_dask.sphere import groups


@dataclass(frozen=True, eq=False)
class Particle:
    """Gaussian beads. Lengths are in units of the particle's diameter."""

    positions: np.ndarray
    """(bead, 3)."""
    bead_radius: float = 0.02

    def intensity(
        self, fringe_voxels: float, half_size: int, step_voxels: float = 1.0, strain: float = 0.0
    ) -> np.ndarray:
        """|F|^2 on a cube (qx, qy, qz) of edge 2 half_size + 1, with q = 0 in the middle and 1 there."""
        q = 2 * np.pi * step_voxels / fringe_voxels * np.arange(-half_size, half_size + 1)
        q = stretch(strain)[:, None, None] * q
        factors = np.exp(1j * self.positions.T[:, :, None] * q - (q * self.bead_radius) ** 2 / 2)
        x, y, z = factors.astype(np.complex64)
        half = np.stack([abs((y * x[:, [i]]).T @ z / len(x)) ** 2 for i in range(half_size + 1)])
        return np.concatenate([half, half[-2::-1, ::-1, ::-1]])


def ball(fringe_voxels: float, q_voxels: np.ndarray) -> np.ndarray:
    """|F|^2 (point,) of a uniform ball at points (point, 3), with 1 at q = 0."""
    return ball_intensity(np.maximum(np.pi * np.linalg.norm(q_voxels, axis=1) / fringe_voxels, 1e-3))


def _balls(centres: np.ndarray, radius: float, n_beads: int, rng: np.random.Generator) -> np.ndarray:
    """Beads that fill a ball round each centre."""
    directions = rng.normal(size=(n_beads, 3))
    lengths = radius * rng.random(n_beads) ** (1 / 3) / np.linalg.norm(directions, axis=1)
    return centres[np.arange(n_beads) % len(centres)] + directions * lengths[:, None]


def _lump(rng: np.random.Generator) -> np.ndarray:
    return _balls(rng.normal(size=(9, 3)) * [1.0, 0.8, 0.6], 0.6, 600, rng)


def _helix(rng: np.random.Generator) -> np.ndarray:
    turn = np.linspace(0, 4.5 * np.pi, 19)
    return _balls(np.stack([np.cos(turn), np.sin(turn), 0.45 * turn], axis=1), 0.5, 760, rng)


def _wheel(rng: np.random.Generator) -> np.ndarray:
    spoke = _balls(np.array([[1.0, 0, 0], [1.3, 0.3, 0.3], [0.6, -0.1, -0.3]]), 0.25, 90, rng)
    across = (spoke[:, 0] + 1j * spoke[:, 1]) * np.exp(2j * np.pi * np.arange(7) / 7)[:, None]
    return np.stack([across.real.ravel(), across.imag.ravel(), np.tile(spoke[:, 2], 7)], axis=1)


def _cube(rng: np.random.Generator) -> np.ndarray:
    return np.indices((10, 10, 10)).reshape(3, -1).T + rng.normal(scale=0.1, size=(1000, 3))


SHAPES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "lump": _lump,
    "helix": _helix,
    "wheel": _wheel,
    "cube": _cube,
}


def built_in(shape: str = "lump", symmetry: str = groups.NONE) -> Particle:
    """An asymmetric lump, a long helix, a flat seven-fold wheel or a cube; or copies of it that have a symmetry."""
    positions = SHAPES[shape](np.random.default_rng(0))
    if (n_copies := len(turns := groups.elements(symmetry))) > 1:
        # Each copy has fewer beads, and stands off the axes so far that the copies hardly overlap.
        unit = positions[: 2 * len(positions) // n_copies] + np.sqrt(n_copies) * np.array([0.8, 0.3, 0.5])
        positions = (unit @ turns).reshape(-1, 3)
    positions = positions - positions.mean(0)
    return Particle(positions / np.linalg.norm(positions[:, None] - positions, axis=2).max())
