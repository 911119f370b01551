"""A volume as a density or as a support: in one piece, and on a solvent of 0. See docs/how-to/volumes.md."""

from dataclasses import replace

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.volumes.kinds import guess_kind, is_compact, plane_masses, solvent_of
from semc_dask.formats.volumes.volume import INTENSITY, Volume, within_memory
from semc_dask.runtime.progress import log

_EMPTY_PLANE = 0.002
_RAISED_SOLVENT = 0.05
"""Of the particle's height. The filters of cryo-EM leave the solvent a few per cent off 0, which does no harm."""


def _find_gap(masses: np.ndarray) -> tuple[int, bool]:
    """The middle of the widest gap in a periodic row of planes' masses, and whether it parts one particle in two."""
    n, filled = len(masses), np.flatnonzero(masses > _EMPTY_PLANE * masses.max())
    if len(filled) in (0, n):
        return 0, False
    gaps = np.diff(filled, append=filled[0] + n) - 1
    widest, outer = int(gaps.argmax()), gaps[-1]
    # Two lobes in a tight box also have a gap between them, but they only touch the faces, and are not cut by them.
    is_cut = not outer and (masses[0] > 0.8 * masses[1] or masses[-1] > 0.8 * masses[-2])
    is_wrapped = gaps[widest] > outer and (is_cut or gaps[widest] >= n / (2 if outer else 3))
    return int(filled[widest] + 1 + gaps[widest] // 2), bool(is_wrapped)


def _check_kind(volume: Volume) -> None:
    """A map with a voxel in Å is believed, since a smooth and symmetric particle can look like an intensity."""
    path, remedy = volume.path, "Give a density, or for 'semc compare' a PDB or mmCIF file"
    if volume.kind == INTENSITY:
        raise InputError(path, "is no density, but an intensity in reciprocal space", remedy)
    if guess_kind(volume) == INTENSITY:
        if not volume.is_mrc or not volume.voxel_angstrom:
            cause = "is no density, by its values: they are those of an intensity in reciprocal space"
            raise InputError(path, cause, f"If it is one, write '{path.name}:kind=density'")
        log.warning("Warning: %s is used as a density, but its values look like those of an intensity", path.name)


def as_density(volume: Volume) -> Volume:
    """The volume with float32 values (x, y, z), in which the particle is whole and the solvent is near 0."""
    path = volume.path
    _check_kind(volume)
    if not volume.has_cubic_voxels:
        raise InputError(path, "has voxels that are not cubes", "Resample it, as ChimeraX's 'volume resample' does")
    with within_memory(path), np.errstate(over="ignore"):
        values, notes = np.array(volume.values, np.float32, order="C"), list(volume.notes)
        if (lacking := ~np.isfinite(values)).any():
            values[lacking] = 0
            notes.append(f"has NaN or infinity in {lacking.mean():.1%} of its voxels, which are taken to be empty")
        level = solvent_of(values)[0]
        if abs(level) > _RAISED_SOLVENT * (values.max() - level) and is_compact(values):
            values -= np.float32(level)
            notes.append(f"has its solvent at {level:.4g}, which is subtracted")
        if not values.max() > 0:
            raise InputError(path, "holds no positive value", "Give a density in which the particle is positive")
        gaps, are_wrapped = zip(*map(_find_gap, plane_masses(values)), strict=True)
        if any(are_wrapped):
            values = np.roll(values, np.negative(gaps), (0, 1, 2))
            notes.append("has its particle wrapped round the box, and is rolled to join it")
    for note in notes:
        log.info("%s %s", path.name, note)
    return replace(volume, values=values, notes=())


def as_support(volume: Volume) -> Volume:
    """The volume with bool values (x, y, z): those above half of the peak, so that a mask may have a soft edge."""
    values = volume.values
    faces = np.concatenate([values.take([0, -1], axis).ravel() for axis in range(3)])
    if values.min() == 0 < values.max() and (faces == values.max()).mean() > 0.95 and np.median(values) == values.max():
        volume = replace(volume, values=values.max() - values.astype(np.float32))
        volume = volume.noting("is full on the faces of its box, so the particle is taken to be where it is 0")
    density = as_density(volume)
    return replace(density, values=density.values > density.values.max() / 2)


def voxel_of(density: Volume) -> float:
    """The edge of a density's voxel in Å, which has to be known."""
    if not density.voxel_angstrom:
        remedy = (
            f"Give it in Å, as in '{density.path.name}:voxel-angstrom=4.2'. "
            "A map of semc's own has one if it is phased with --voxel-per-angstrom"
        )
        raise InputError(density.path, "is a density with no voxel size", remedy)
    return density.voxel_angstrom
