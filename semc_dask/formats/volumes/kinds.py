"""Telling a density from an intensity where the file does not say. See docs/how-to/volumes.md."""

import numpy as np

from semc_dask.formats.volumes.friedel import Centred, find_centre, subsample
from semc_dask.formats.volumes.measured import find_measured
from semc_dask.formats.volumes.volume import DENSITY, INTENSITY, Volume, within_memory

LEAST_FRIEDEL_CORRELATION = 0.3
_MOST_ASYMMETRY = 0.03
"""Errors of 30 % that vary smoothly give an intensity 0.01, and a ribosome's density has 0.09."""
_PLATEAU = 0.2
"""The voxels above half of the peak, as a share of those above 1 % of it. A ball or a shell has 0.3 or more. A central
speckle has 0.1 at most, and the fringes around it lower that."""
_HOLLOW = 0.3
_LEAST_PLATEAU_VOXELS = 20
_LEAST_VOXEL_ANGSTROM = 0.1


def has_real_space_voxel(volume: Volume) -> bool:
    """Whether a map's header has a voxel that is too large to be in 1/Å, and is not the 1 that stands for none."""
    return volume.is_mrc and (voxel := volume.voxel_angstrom or 0) >= _LEAST_VOXEL_ANGSTROM and abs(voxel - 1) > 1e-6


def solvent_of(values: np.ndarray) -> tuple[float, float]:
    """The level and the noise of the emptiest planes of an array (x, y, z), wherever in the box they lie."""
    sample = subsample(values).astype(float)
    planes = [sample.take(sample.mean(tuple({0, 1, 2} - {axis})).argmin(), axis).ravel() for axis in range(3)]
    level = float(np.median(empty := np.concatenate(planes)))
    return level, 1.48 * float(np.median(abs(empty - level)))


def plane_masses(values: np.ndarray) -> list[np.ndarray]:
    """How much of a particle (x, y, z) lies in each plane along each axis, not counting the solvent and its noise."""
    level, noise = solvent_of(values)
    excess = np.maximum(values - np.float32(level + max(0.1 * (values.max() - level), 4 * noise)), 0)
    return [excess.sum(others, dtype=float) for others in ((1, 2), (0, 2), (0, 1))]


def is_compact(values: np.ndarray) -> bool:
    """Whether an array (x, y, z) holds something that has room around it, as noise and a stack of patterns do not."""
    for masses in plane_masses(subsample(values)):
        # A weak pattern is an empty plane too, but room is a run of them.
        nearby = np.max([np.roll(masses, by) for by in range(max(len(masses) // 12, 1))], 0)
        if not nearby.min() < 0.05 * masses.max():
            return False
    return True


def _asymmetry(centred: Centred) -> float:
    """The share of the contrast that breaks Friedel's law smoothly. Noise does not go on from voxel to voxel."""
    amplitudes = centred.window()
    odd = (amplitudes - amplitudes[::-1, ::-1, ::-1]) / 2
    if not (paired := ~np.isnan(odd)).any():
        return 0.0
    along = (np.moveaxis(np.nan_to_num(odd), axis, 0) for axis in range(3))
    shared = sum((each[1:] * each[:-1]).sum() for each in along) / 3
    return float(shared / max(amplitudes[paired].var() * paired.sum(), 1e-12))


def _is_flat_topped(values: np.ndarray) -> bool:
    """Whether an array (x, y, z) ends as a particle does, where an intensity would fall through many decades."""
    level, noise = solvent_of(values)
    height = values.max() - level
    top, body = (np.count_nonzero(values > level + max(share * height, 4 * noise)) for share in (0.5, 0.01))
    return bool(top >= _LEAST_PLATEAU_VOXELS and top > _PLATEAU * body)


def _is_hollow(centred: Centred) -> bool:
    """Whether the centre is measured and yet faint. The intensity of a positive density has its peak there."""
    amplitudes = centred.window()
    middle = amplitudes[tuple(n // 2 for n in amplitudes.shape)]
    return bool(middle**2 < _HOLLOW * np.nan_to_num(amplitudes).max() ** 2)


def guess_kind(volume: Volume, measured: np.ndarray | None = None) -> str | None:
    """What the file says, or else what the values show; None if they are like neither kind.

    `measured` (x, y, z) are the voxels to go by, if another mask than the file's own applies.
    """
    if volume.kind:
        return volume.kind
    with within_memory(volume.path):
        measured = find_measured(volume).voxels if measured is None else measured
        has_mask = volume.mask or not (measured | ~(volume.values > 0)).all()
        values = np.where(measured if has_mask else np.isfinite(volume.values), volume.values, 0).astype(float)
        centred = find_centre(np.where(measured, values, np.nan))
        # Alone, a faint centre could also be a beamstop that leaks.
        is_cage = has_real_space_voxel(volume) and _is_hollow(centred)
        if is_compact(values) and (is_cage or _is_flat_topped(values) or _asymmetry(centred) > _MOST_ASYMMETRY):
            return DENSITY
    return INTENSITY if centred.correlation >= LEAST_FRIEDEL_CORRELATION else None
