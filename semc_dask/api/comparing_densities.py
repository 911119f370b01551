"""`semc compare` on two densities, or on a density and a structure."""

from pathlib import Path
from typing import Any

import numpy as np

from semc_dask.checks import check_between
from semc_dask.constants.phasing import FSC_THRESHOLD
from semc_dask.errors import InputError
from semc_dask.formats.structure_file import read_structure
from semc_dask.formats.volumes import mrc_file
from semc_dask.formats.volumes.density_files import map_names
from semc_dask.formats.volumes.foreign_intensity import friedel_centre
from semc_dask.formats.volumes.result_file import suffix_of
from semc_dask.phasing.compare import Map, compare_densities
from semc_dask.phasing.verdict import crossing, over_a_fringe
from semc_dask.runtime.progress import log

_STRUCTURES = (".pdb", ".ent", ".cif", ".mmcif")
_MAPS = (".mrc", ".map", ".ccp4")
_MOST_VOXELS = 300
_SYMMETRIC = 0.8


def _is_structure(path: Path) -> bool:
    return Path(path.name.lower().removesuffix(".gz")).suffix.rstrip("0123456789") in _STRUCTURES


def is_in_real_space(path: Path) -> bool:
    """Whether a file is a structure or a density. A map with no label of ours is one if it breaks Friedel's law."""
    if path.suffix.lower() not in _MAPS or not path.is_file():
        return _is_structure(path)
    if (real := mrc_file.is_real_space(path)) is not None:
        return real
    try:
        values = mrc_file.read_density(path)[0]
    except InputError:
        return False
    return len(set(values.shape)) > 1 or friedel_centre(values)[1] < _SYMMETRIC


def density_of(path: Path, class_number: int) -> Path:
    """The map of one class in a run's folder. A file stands for itself."""
    if path.is_dir():
        return path / map_names(suffix_of(class_number))[0]
    if class_number:
        raise InputError(path, f"has no class {class_number}", "It holds only class 0")
    return path


def _map(path: Path) -> tuple[Map, float]:
    """With the finest detail that it can hold, in Å."""
    path = density_of(path, 0)
    if path.is_file() and path.suffix.lower() not in _MAPS:
        raise InputError(path, "is no density, as the other file is", "Give an MRC map, or a PDB or mmCIF file")
    values, voxel_angstrom = mrc_file.read_density(path)
    if not voxel_angstrom:
        raise InputError(path, "has no voxel size", "Phase it with --voxel-per-angstrom, or set the size in its header")
    return Map(values, voxel_angstrom), mrc_file.band_limit_angstrom(path) or 2 * voxel_angstrom


def _structure(path: Path, assembly: str | None, finest_angstrom: float) -> Map:
    atoms = read_structure(path, assembly)
    for note in atoms.notes:
        log.info("%s", note)
    electrons = atoms.occupancies * atoms.form_factors[:, 0].sum(1)[atoms.elements]
    voxel_angstrom = max(finest_angstrom / 4, np.ptp(atoms.positions_angstrom, axis=0).max() / _MOST_VOXELS)
    return Map.of_atoms(atoms.positions_angstrom, electrons, voxel_angstrom)


def compare_files(paths: tuple[Path, Path], assembly: str | None, resolution_angstrom: float | None) -> dict[str, Any]:
    """The scores that `--json` prints."""
    check_between("--resolution-angstrom", resolution_angstrom, 0.1)
    found = {path: _map(path) for path in paths if not _is_structure(path)}
    if not found:
        raise InputError(paths[0], "is a structure, as the other file is", "Give a density as one of the two")
    if assembly is not None and not any(map(_is_structure, paths)):
        raise InputError("--assembly", "is for a PDB or mmCIF file", "Leave it out")
    finest = max(resolution_angstrom or 0, *(limit for _, limit in found.values()))
    moving, fixed = (found[path][0] if path in found else _structure(path, assembly, finest) for path in paths)
    sizes = [each.extent()[1] for each in (moving, fixed)]
    if max(sizes) > 1.5 * min(sizes):
        log.warning("Warning: the particles are %.0f and %.0f Å across, and are compared at those sizes", *sizes)
    agreement = compare_densities(moving, fixed, finest)
    at_half = crossing(agreement.q_per_angstrom, over_a_fringe(agreement.fsc), FSC_THRESHOLD)
    return {
        "mean_fsc": float(agreement.fsc.mean()),
        "resolution_angstrom": 1 / min(at_half, float(agreement.q_per_angstrom[-1])) if at_half else None,
        "agrees_to_the_last_shell": bool(np.isinf(at_half)),
        "mirrored": agreement.mirrored,
        "q_per_angstrom": agreement.q_per_angstrom.tolist(),
        "fsc": agreement.fsc.tolist(),
        "rotation": agreement.rotation.tolist(),
    }
