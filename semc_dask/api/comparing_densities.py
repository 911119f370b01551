"""`semc compare` on two densities, or on a density and a structure."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from semc_dask.analysis.compare import accumulate_r_factor
from semc_dask.api.comparing import Comparison, read_r_factor
from semc_dask.checks import check_between
from semc_dask.constants.phasing import FSC_THRESHOLD
from semc_dask.errors import InputError
from semc_dask.formats.structures.structure_file import read_structure
from semc_dask.formats.volumes.densities import as_density, voxel_of
from semc_dask.formats.volumes.density_files import map_names
from semc_dask.formats.volumes.kinds import guess_kind
from semc_dask.formats.volumes.mrc_file import write_density
from semc_dask.formats.volumes.opening import open_volume
from semc_dask.formats.volumes.result_file import suffix_of
from semc_dask.formats.volumes.volume import DENSITY, INTENSITY, Request, Volume
from semc_dask.phasing.compare import Map, compare_densities
from semc_dask.phasing.thresholds import crossing, over_a_fringe
from semc_dask.report.axis import Units
from semc_dask.runtime.progress import log

_STRUCTURES = (".pdb", ".ent", ".cif", ".mmcif")
_VOLUMES = (".mrc", ".map", ".ccp4", ".h5", ".cxi", ".npy", ".npz", ".bin")
"""A map may be named after the structure that it was made from, as 1ss8.pdb.mrc is."""
_MOST_VOXELS = 300


def is_structure(path: Path) -> bool:
    """Whether a file is named as PDB or mmCIF files are."""
    suffixes = [suffix.lower() for suffix in Path(path.name.removesuffix(".gz")).suffixes[-2:]]
    return any(each.rstrip("0123456789") in _STRUCTURES for each in suffixes) and suffixes[-1] not in _VOLUMES


def _open_density(request: Request) -> Volume:
    """A folder stands for the map of one of its classes."""
    if request.path.is_dir():
        name = map_names(suffix_of(request.class_number or 0))[0]
        request = replace(request, path=request.path / name, class_number=None)
    return open_volume(request, DENSITY)


def _open_beside_structure(request: Request, kind: str | None) -> Volume:
    """The density, unless the intensity is asked for or is all that there is."""
    path = request.path
    if kind == INTENSITY or (
        path.is_dir() and not (path / map_names(suffix_of(request.class_number or 0))[0]).exists()
    ):
        volume = open_volume(request, INTENSITY)
        if volume.kind == DENSITY:
            raise InputError(volume.path, "is a density", "Leave out --intensity")
        return replace(volume, kind=INTENSITY)
    volume = _open_density(request)
    is_believed = volume.kind is None and volume.is_mrc and volume.voxel_angstrom
    return replace(volume, kind=INTENSITY) if not is_believed and guess_kind(volume) == INTENSITY else volume


def open_pair(requests: Sequence[Request], asked: str | None) -> tuple[list[Volume | Path], bool]:
    """Open both files, and say whether they are in real space, as they are if either is. A structure stays a path.

    `asked` is the kind that the user has said they are.
    """
    opened: dict[Request, Volume] = {}
    as_densities, volumes = asked == DENSITY, [each for each in requests if not is_structure(each.path)]
    if not volumes:
        raise InputError(
            requests[0].path, "is a structure, as the other file is", "Give a density or an intensity as one of the two"
        )
    for structure in set(requests) - set(volumes):
        structure.check_class(1)
    if not as_densities and (len(volumes) == 1 or asked):
        opened = {each: _open_beside_structure(each, asked) for each in volumes}
        return [opened.get(each, each.path) for each in requests], opened[volumes[0]].kind != INTENSITY
    in_real_space = as_densities
    # A folder may hold both kinds, so a file decides.
    for request in sorted(requests, key=lambda each: each.path.is_dir()):
        if not in_real_space:
            volume = open_volume(request)
            kind = guess_kind(volume) or (DENSITY if volume.is_mrc else None)
            opened[request], in_real_space = replace(volume, kind=kind), kind == DENSITY
    if not in_real_space:
        return [opened[each] for each in requests], False
    found: list[Volume | Path] = []
    for request in requests:
        if is_structure(request.path):
            found.append(request.path)
        else:
            volume = (
                opened[request] if request in opened and opened[request].kind == DENSITY else _open_density(request)
            )
            found.append(replace(volume, kind=volume.kind or DENSITY) if as_densities else volume)
    return found, True


def _with_voxel(density: Volume, others: Iterable[Volume]) -> Volume:
    """A density with no voxel size is taken to lie on the grid of another that has its shape."""
    for other in others:
        if not density.voxel_angstrom and other.voxel_angstrom and other.values.shape == density.values.shape:
            note = "%s has no voxel size, and is taken to have the %.4g Å of %s, whose shape it has"
            log.info(note, density.path.name, other.voxel_angstrom, other.path.name)
            return replace(density, voxel_angstrom=other.voxel_angstrom)
    return density


def _structure(path: Path, assembly: str | None, finest_angstrom: float) -> tuple[Map, np.ndarray]:
    """Its map, and where the first voxel of that lies (3,) among the atoms."""
    atoms = read_structure(path, assembly)
    electrons = atoms.occupancies * atoms.form_factors[:, 0].sum(1)[atoms.elements]
    voxel_angstrom = max(finest_angstrom / 4, np.ptp(atoms.positions_angstrom, axis=0).max() / _MOST_VOXELS)
    return Map.of_atoms(atoms.positions_angstrom, electrons, voxel_angstrom), atoms.positions_angstrom.min(0)


def compare_files(pair: Sequence[Volume | Path], assembly: str | None, resolution_angstrom: float | None) -> Comparison:
    """Score what `open_pair` found in real space."""
    check_between("--resolution-angstrom", resolution_angstrom, 0.1)
    found = {each: as_density(each) for each in pair if isinstance(each, Volume)}
    found = {each: _with_voxel(density, found.values()) for each, density in found.items()}
    finest = max(resolution_angstrom or 0, *(each.band_limit_angstrom or 2 * voxel_of(each) for each in found.values()))
    (moving, moving_origin), (fixed, fixed_origin) = (
        _structure(each, assembly, finest)
        if isinstance(each, Path)
        else (Map(found[each].values, voxel_of(found[each])), np.array(each.origin_angstrom))
        for each in pair
    )
    sizes = [each.extent()[1] for each in (moving, fixed)]
    if max(sizes) > 1.5 * min(sizes):
        log.warning("Warning: the particles are %.0f and %.0f Å across, and are compared at those sizes", *sizes)
    agreement = compare_densities(moving, fixed, finest)
    at_half = crossing(agreement.q_per_angstrom, over_a_fringe(agreement.fsc), FSC_THRESHOLD)
    r_factors = accumulate_r_factor(*agreement.amplitudes, agreement.q_per_angstrom)
    scores = {
        "mean_fsc": float(agreement.fsc.mean()),
        "resolution_angstrom": 1 / min(at_half, float(agreement.q_per_angstrom[-1])) if at_half else None,
        "agrees_to_the_last_shell": bool(np.isinf(at_half)),
        "mirrored": agreement.mirrored,
        "q_per_angstrom": agreement.q_per_angstrom.tolist(),
        "fsc": agreement.fsc.tolist(),
        "rotation": agreement.rotation.tolist(),
        **read_r_factor(agreement.q_per_angstrom, r_factors, 1)[1],
    }

    def write_aligned(path: Path) -> None:
        turn, shift = agreement.rotation, agreement.shift_angstrom
        if isinstance(pair[0], Path):
            density, (values, first) = fixed, fixed.moved(turn.T, moving_origin - turn.T @ shift)
        else:
            density, (values, first) = moving, moving.moved(turn, fixed_origin + shift)
        limit = next(iter(found.values())).band_limit_angstrom
        write_density(path, values, density.voxel_angstrom, limit, "density, turned onto another", first.tolist())

    return Comparison(scores, Units(1), write_aligned)
