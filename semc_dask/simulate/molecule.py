"""The intensity of a set of atoms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semc_dask.formats.structures.structure_file import Atoms
from semc_dask.simulate.shots import stretch

_ATOM_ANGSTROM = 3.0
_OVERSAMPLING = 2
_REACH_NODES = 6
_SLAB_ATOMS = 4096


def _spread(positions: np.ndarray, weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A cube of Gaussians of unit width and these weights (atom,), at positions (atom, 3) in steps of `nodes`."""
    density, order = np.zeros((len(nodes),) * 3, np.float32), np.argsort(positions[:, 0])
    for first in range(0, len(order), _SLAB_ATOMS):
        part = order[first : first + _SLAB_ATOMS]
        distances = abs(positions[part].T[:, :, None] - nodes)
        x, y, z = np.where(distances < _REACH_NODES, np.exp(-(distances.clip(0, 9) ** 2) / 2), 0).astype(np.float32)
        x *= weights[part, None]
        for plane in np.flatnonzero(x.any(0)):
            density[plane] += (y * x[:, [plane]]).T @ z
    return density / np.float32(2 * np.pi) ** 1.5


@dataclass(frozen=True, eq=False)
class Molecule:
    """Free, neutral atoms in a vacuum, which keep still during a shot."""

    atoms: Atoms
    motion_angstrom: np.ndarray | None = None
    """(atom, 3), of a molecule that moves: how far each atom has gone at a state of 1. The states run from -1 to 1."""

    def at(self, state: float, fringe_voxels: float) -> tuple["Molecule", float]:
        """The molecule held in one state, and what becomes of its fringe there."""
        if self.motion_angstrom is None or not state:
            return self, fringe_voxels
        positions = self.atoms.positions_angstrom + state * self.motion_angstrom
        held = Molecule(replace(self.atoms, positions_angstrom=positions))
        return held, fringe_voxels * self.diameter_angstrom / held.diameter_angstrom

    @cached_property
    def _positions_angstrom(self) -> np.ndarray:
        positions = self.atoms.positions_angstrom
        return positions - (positions.min(0) + positions.max(0)) / 2

    @cached_property
    def diameter_angstrom(self) -> float:
        """The greatest width, to a few per cent."""
        directions = np.random.default_rng(0).normal(size=(200, 3))
        widths = (np.ptp(self._positions_angstrom @ axis) / np.linalg.norm(axis) for axis in directions)
        return float(max(widths)) + _ATOM_ANGSTROM

    def intensity(
        self, fringe_voxels: float, half_size: int, step_voxels: float = 1.0, strain: float = 0.0
    ) -> np.ndarray:
        """|F|^2 in electrons squared, on a cube (qx, qy, qz) of edge 2 half_size + 1 with q = 0 in the middle.

        A sum over atoms for each voxel would take minutes for a virus. So each element is blurred onto a
        coarse grid, whose transform is taken at the wanted q and freed of the blur.
        """
        q = step_voxels / (fringe_voxels * self.diameter_angstrom) * np.arange(-half_size, half_size + 1)
        spacing_angstrom = 1 / (2 * _OVERSAMPLING * q[-1])
        positions = self._positions_angstrom * stretch(strain) / spacing_angstrom
        reach = int(abs(positions).max()) + _REACH_NODES
        nodes, per_node = np.arange(-reach, reach + 1), 2 * np.pi * spacing_angstrom * q[:, None]
        waves = np.exp(1j * per_node * nodes + per_node**2 / 2).astype(np.complex64)

        half = np.zeros((half_size + 1, len(q), len(q)), np.complex64)
        for element, (heights, widths) in enumerate(self.atoms.form_factors):
            chosen = self.atoms.elements == element
            density = _spread(positions[chosen], self.atoms.occupancies[chosen], nodes)
            x, y, z = np.exp(-widths[:, None] * (stretch(strain)[:, None, None] * q) ** 2 / 4).astype(np.float32)
            for index, plane in enumerate(np.tensordot(waves[: half_size + 1], density, 1)):
                form_factor = (y.T * (heights * x[:, index]).astype(np.float32)) @ z
                half[index] += form_factor * (waves @ plane @ waves.T)
        values = abs(half) ** 2
        return np.concatenate([values, values[-2::-1, ::-1, ::-1]])
