"""The known particles of `--reference`: volumes, finished runs and structure files."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from semc_dask.constants.classes import REFERENCE_BANDLIMIT
from semc_dask.errors import InputError
from semc_dask.formats.structure_file import read_structure
from semc_dask.formats.volumes.volume_file import read_volume, read_volume_facts
from semc_dask.model import reference
from semc_dask.model.intensity import Intensity
from semc_dask.simulate.molecule import Molecule
from semc_dask.store.reading import Store

_STRUCTURES = {".pdb", ".ent", ".cif", ".mmcif", ".pdb1"}
_STEPS_PER_FRINGE, _MOST_STEPS = 8, 128


def _is_structure(path: Path) -> bool:
    return bool(_STRUCTURES & {suffix.lower() for suffix in path.suffixes[-2:]})


@dataclass(frozen=True, eq=False)
class Reference:
    """One of them, as its file has it."""

    path: Path
    particle: Molecule | np.ndarray
    """An array is an intensity (qx, qy, qz)."""
    voxel_per_angstrom: float | None = None
    """Of that array. If it is unknown, the voxels are the detector's."""

    @classmethod
    def read(cls, path: Path, assembly: str | None = None) -> "Reference":
        """Read a volume, a run's folder or a structure. `assembly` is as for `read_structure`."""
        if _is_structure(path):
            return cls(path, Molecule(read_structure(path, assembly)))
        return cls(path, read_volume(path), read_volume_facts(path).voxel_per_angstrom)

    @property
    def digest(self) -> str:
        """It tells this reference from another, wherever its file lies."""
        values = self.particle.atoms.positions_angstrom if isinstance(self.particle, Molecule) else self.particle
        return hashlib.sha256(values.tobytes() + repr(self.voxel_per_angstrom).encode()).hexdigest()[:32]

    def intensity(self, store: Store) -> Intensity:
        """On the spheres of a store."""
        geometry, voxel = store.geometry, store.pixels.detector.voxel_per_angstrom(store.header.wavelength_angstrom)
        if not isinstance(self.particle, Molecule):
            own = self.voxel_per_angstrom
            cube, step_voxels = self.particle, own / voxel if own and voxel else 1 / store.header.voxel_factor
        elif voxel:
            fringe_voxels, reach = 1 / (voxel * self.particle.diameter_angstrom), float(geometry.sphere_radii()[-1])
            step_voxels = max(min(fringe_voxels / _STEPS_PER_FRINGE, 1), reach / _MOST_STEPS)
            cube = self.particle.intensity(fringe_voxels, int(reach / step_voxels) + 2, step_voxels)
        else:
            raise InputError(self.path, "is a structure, but the data have no scale in Å", "Give the wavelength")
        found = reference.from_cube(cube, step_voxels, geometry, REFERENCE_BANDLIMIT)
        if found is None:
            remedy = "Give a volume that covers the detector's range of q, or a structure file"
            raise InputError(self.path, "was measured on less than half of the shells that these patterns have", remedy)
        return found


def read_references(paths: Sequence[Path], assembly: str | None) -> list[Reference]:
    """Read every `--reference`. The `assembly` is built of those that are structures."""
    if assembly is not None and not any(map(_is_structure, paths)):
        raise InputError("--assembly", "is for a --reference that is a PDB or mmCIF file", "Add one, or leave this out")
    return [Reference.read(path, assembly) for path in paths]
