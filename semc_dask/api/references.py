"""The known particles of `--reference` and `--start`: intensities, densities, finished runs and structure files."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from semc_dask.api.comparing_densities import is_structure
from semc_dask.constants.classes import REFERENCE_BANDLIMIT
from semc_dask.data.recording import Scatterer
from semc_dask.errors import InputError
from semc_dask.formats.structures.structure_file import read_structure
from semc_dask.formats.volumes.densities import as_density, voxel_of
from semc_dask.formats.volumes.kinds import guess_kind, has_real_space_voxel, is_compact
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.volume import DENSITY, INTENSITY, Request, within_memory
from semc_dask.formats.volumes.volume_file import as_intensity
from semc_dask.model import reference
from semc_dask.model.absolute import ELECTRONS_PER_KDA, count_hydrogens
from semc_dask.model.intensity import Intensity
from semc_dask.phasing.compare import Map
from semc_dask.phasing.sampling import radii
from semc_dask.runtime.progress import log
from semc_dask.simulate.molecule import Molecule
from semc_dask.store.reading import Store

_STEPS_PER_FRINGE, _MOST_STEPS = 8, 128
_PROFILE_FRINGES = 6
"""The radial profile that sets an absolute scale reaches so far, which holds nearly all photons."""


@dataclass(frozen=True, eq=False)
class Reference:
    """One of them, as its file has it."""

    path: Path
    particle: Molecule | Map | np.ndarray
    """An array is an intensity (qx, qy, qz)."""
    voxel_per_angstrom: float | None = None
    """Of that array. If it is unknown, the voxels are the detector's."""
    finest_angstrom: float = 0.0
    """The finest detail that a map holds."""

    @classmethod
    def read(cls, path: Path, assembly: str | None = None) -> "Reference":
        """Read a volume, a run's folder or a structure. `assembly` is as for `read_structure`."""
        if is_structure(path):
            return cls(path, Molecule(read_structure(path, assembly)))
        volume = open_volume(Request.parse(path))
        is_stated, kind = bool(volume.kind), guess_kind(volume)
        if not kind and (has_real_space_voxel(volume) or is_compact(np.nan_to_num(volume.values))):
            kind = DENSITY
        volume = replace(volume, kind=kind or INTENSITY)
        if kind != DENSITY:
            if not is_stated:
                log.info(
                    "%s is taken to be an intensity. If it is not, add :kind=density to its name", volume.path.name
                )
            return cls(path, as_intensity(volume).values, volume.voxel_per_angstrom)
        density = as_density(volume)
        voxel_angstrom = voxel_of(density)
        log.info("%s is a density, so the square of its Fourier transform is the reference", volume.path.name)
        return cls(path, Map(density.values, voxel_angstrom), None, density.band_limit_angstrom or 2 * voxel_angstrom)

    @property
    def digest(self) -> str:
        """It tells this reference from another, wherever its file lies."""
        particle, scale = self.particle, self.voxel_per_angstrom
        if isinstance(particle, Map):
            scale, particle = particle.voxel_angstrom, particle.values
        values = particle.atoms.positions_angstrom if isinstance(particle, Molecule) else particle
        return hashlib.sha256(values.tobytes() + repr(scale).encode()).hexdigest()[:32]

    def _transform(
        self, particle: Molecule | Map, voxel_per_angstrom: float, reach_voxels: float
    ) -> tuple[np.ndarray, float]:
        """The intensity (qx, qy, qz) of a particle in real space, and its step in the data's voxels."""
        fringe_voxels = 1 / (voxel_per_angstrom * self.diameter_angstrom)
        step_voxels = max(min(fringe_voxels / _STEPS_PER_FRINGE, 1), reach_voxels / _MOST_STEPS)
        half_size, step_per_angstrom = int(reach_voxels / step_voxels) + 2, step_voxels * voxel_per_angstrom
        if isinstance(particle, Molecule):
            return particle.intensity(fringe_voxels, half_size, step_voxels), step_voxels
        with within_memory(self.path):
            cube = particle.intensity(step_per_angstrom, half_size)
        return np.where(radii(len(cube)) * step_per_angstrom * self.finest_angstrom <= 1, cube, 0), step_voxels

    def count_electrons(self, mass_kda: float | None) -> float | None:
        """A structure has its own. A map needs the mass, and an intensity cannot be put on an absolute scale."""
        if mass_kda and not isinstance(self.particle, np.ndarray):
            return mass_kda * ELECTRONS_PER_KDA
        if not isinstance(self.particle, Molecule):
            return None
        atoms = self.particle.atoms
        numbers = atoms.form_factors[:, 0].sum(1)[atoms.elements]
        # A crystal's water says nothing of what clings to a particle in a vacuum.
        dry = np.where(atoms.is_water, 0, atoms.occupancies)
        return float(dry @ numbers) + count_hydrogens(np.rint(numbers), dry)

    @cached_property
    def diameter_angstrom(self) -> float:
        """The greatest width of a structure or a map."""
        assert not isinstance(self.particle, np.ndarray)
        return self.particle.diameter_angstrom if isinstance(self.particle, Molecule) else self.particle.extent()[1]

    def transform(self, electrons: float, reach_per_angstrom: float) -> tuple[np.ndarray, float]:
        """|F|² in electrons squared (qx, qy, qz) of a structure or a map, out to some |q|, and its step in 1/Å."""
        assert not isinstance(self.particle, np.ndarray)
        voxel = 1 / (_STEPS_PER_FRINGE * self.diameter_angstrom)
        cube, step_voxels = self._transform(self.particle, voxel, reach_per_angstrom / voxel)
        return cube * np.float32(electrons**2 / cube[(len(cube) // 2,) * 3]), step_voxels * voxel

    def scatterer(self, mass_kda: float | None) -> Scatterer | None:
        """How strongly it scatters, if that is known."""
        if not (electrons := self.count_electrons(mass_kda)):
            return None
        reach = min(_PROFILE_FRINGES / self.diameter_angstrom, 1 / (self.finest_angstrom + 1e-9))
        return reference.average_cube(*self.transform(electrons, reach), electrons)

    def intensity(self, store: Store) -> Intensity:
        """On the spheres of a store."""
        geometry, voxel = store.geometry, store.pixels.detector.voxel_per_angstrom(store.header.wavelength_angstrom)
        if isinstance(self.particle, np.ndarray):
            own = self.voxel_per_angstrom
            cube, step_voxels = self.particle, own / voxel if own and voxel else 1 / store.header.voxel_factor
        elif voxel:
            cube, step_voxels = self._transform(self.particle, voxel, float(geometry.sphere_radii()[-1]))
        else:
            kind = "structure" if isinstance(self.particle, Molecule) else "density"
            raise InputError(self.path, f"is a {kind}, but the data have no scale in Å", "Give the wavelength")
        found = reference.from_cube(cube, step_voxels, geometry, REFERENCE_BANDLIMIT)
        if found is None:
            remedy = "Give a volume that covers the detector's range of q, or a structure file"
            raise InputError(self.path, "was measured on less than half of the shells that these patterns have", remedy)
        return found


def read_references(paths: Sequence[Path], assembly: str | None) -> list[Reference]:
    """Read every `--reference` and `--start`. The `assembly` is built of those that are structures."""
    if assembly is not None and not any(map(is_structure, paths)):
        cause = "is for a --start or a --reference that is a PDB or mmCIF file"
        raise InputError("--assembly", cause, "Add one, or leave this out")
    return [Reference.read(path, assembly) for path in paths]
