"""A volume as an intensity with q = 0 on its middle voxel: to compare, to look for, or to start from."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.files.hdf5 import reading
from semc_dask.formats.volumes.friedel import Centred, find_centre
from semc_dask.formats.volumes.hdf5_volumes import fullest_mode
from semc_dask.formats.volumes.kinds import LEAST_FRIEDEL_CORRELATION, guess_kind, is_compact
from semc_dask.formats.volumes.measured import Measured, find_measured
from semc_dask.formats.volumes.opening import locate, open_volume
from semc_dask.formats.volumes.volume import DENSITY, GIVE, INTENSITY, Request, Volume, check_size, within_memory
from semc_dask.runtime.progress import log

_LEAST_EDGE = 5


def check_intensity(volume: Volume, least_edge: int, measured: np.ndarray | None = None) -> None:
    """Refuse a volume that is too small, or is a density. `measured` is as for `guess_kind`."""
    path = volume.path
    if (edge := min(volume.values.shape)) < least_edge:
        raise InputError(path, f"holds a cube of only {edge} voxels a side, where {least_edge} are needed", GIVE)
    if guess_kind(volume, measured) == DENSITY:
        remedy = "Give an intensity, or the folder of a run"
        if not volume.kind:
            remedy += f". That was judged from its values; if it is an intensity, write '{path.name}:kind=intensity'"
        raise InputError(path, "is a density already, and no intensity", remedy)
    if not volume.has_cubic_voxels and volume.voxel_per_angstrom:
        raise InputError(path, "has voxels that are not cubes", "Resample it to the same step in q on every axis")


def intensities_of(volume: Volume) -> np.ndarray:
    """The values (qx, qy, qz) as float64, squared if they are amplitudes."""
    values = np.asarray(volume.values, float, order="C")
    return np.square(values) if volume.is_modulus else values


def _in_a_cube(volume: Volume, centred: Centred) -> Centred:
    """With q = 0 within half a voxel of the middle of a cube, which is NaN where the array does not reach."""
    values, shape = centred.values, np.array(centred.values.shape)
    # Shells beyond the two shorter axes, or far beyond the shortest, would be mostly empty.
    edge = int(min(np.median(shape), 2 * shape.min()))
    shifts = edge // 2 - np.ceil(centred.centre).astype(int)
    if (shape == edge).all() and not shifts.any():
        return centred
    check_size(volume.path, (edge,) * 3, values.itemsize)
    kept, before = values[tuple(slice(max(-by, 0), edge - by) for by in shifts)], np.maximum(shifts, 0)
    cube = np.pad(kept, np.stack([before, edge - before - kept.shape], 1), constant_values=np.nan)
    return replace(centred, values=cube, centre=tuple((centred.centre + shifts).tolist()))


def centre_cube(volume: Volume, values: np.ndarray, measured: Measured) -> Centred:
    """Put a volume's float `values` (qx, qy, qz) into a cube about q = 0, and log all that was guessed on the way."""
    centred, shape, name = find_centre(np.where(measured.voxels, values, np.nan)), values.shape, volume.path.name
    notes = [*(f"{name} {note}" for note in volume.notes), *measured.notes]
    if len(set(shape)) > 1:
        if centred.correlation < LEAST_FRIEDEL_CORRELATION or not is_compact(np.nan_to_num(centred.values)):
            cause = f"holds an array of shape {shape}, which is no cube, and does not fall off about a centre"
            raise InputError(volume.path, cause, GIVE)
        notes.append(f"{name} has the shape {shape}, and is taken to have the same step in q on every axis")
    if centred.stored_centre != tuple(n // 2 for n in shape):
        place = ", ".join(f"{at:g}" for at in centred.stored_centre)
        notes.append(f"{name} has q = 0 at the index ({place}) in x, y and z, by the symmetry of its values")
    for note in notes:
        log.info("%s", note)
    return _in_a_cube(volume, centred)


def _onto_voxels(values: np.ndarray, axis: int) -> np.ndarray:
    """The values half a voxel back along an axis: by cubics, or by straight lines beside a gap and in a minimum."""
    padded = np.pad(np.moveaxis(values, axis, 0), ((2, 1), (0, 0), (0, 0)), constant_values=np.nan)
    near, far = (padded[1:-2] + padded[2:-1]) / 2, (padded[:-3] + padded[3:]) / 2
    cubic = near + (near - far) / 8
    return np.moveaxis(np.where(cubic > 0, cubic, near), 0, axis)


def as_intensity(volume: Volume) -> Volume:
    """The volume as a finite float64 cube (qx, qy, qz), with q = 0 at index S // 2 and nothing positive in gaps."""
    with within_memory(volume.path):
        check_intensity(volume, _LEAST_EDGE)
        values = intensities_of(volume)
        if not (values > 0).any():
            cause = "holds no positive intensity" + (", only NaN" if np.isnan(values).all() else "")
            raise InputError(volume.path, cause, "Check the program that wrote it")
        if not volume.is_ours:
            measured = find_measured(volume)
            centred = centre_cube(volume, values, measured)
            if len(set(values.shape)) == 1 and centred.stored_centre == (len(values) // 2,) * 3:
                # Fillers of 0 and less stay, so that a reference keeps the digest by which runs know it.
                values = np.where(measured.voxels | (np.isfinite(values) & (values <= 0)), values, 0)
            else:
                values = centred.values
                for axis in np.flatnonzero(np.mod(centred.centre, 1)):
                    values = _onto_voxels(values, int(axis))
                values = np.ascontiguousarray(np.nan_to_num(values))
    return replace(volume, values=values, kind=INTENSITY, is_modulus=False, mask=None, notes=())


def read_volume(path: Path, class_number: int | None = None) -> np.ndarray:
    """Read the cube (qx, qy, qz) of a file or of a run's folder, as `as_intensity` gives it."""
    return as_intensity(open_volume(Request.parse(path, class_number=class_number), INTENSITY)).values


def read_start_model(path: Path) -> np.ndarray:
    """Read the cube (qx, qy, qz) that a run starts from. Of several modes, it is the one with the most patterns."""
    with reading(path := locate(path)):
        mode, n_modes = fullest_mode(path) if h5py.is_hdf5(path) else (0, 1)
    if n_modes > 1:
        log.info("%s holds %d modes. A run starts from one model, which is mode %d", path.name, n_modes, mode)
    volume = open_volume(Request(path, class_number=mode), INTENSITY)
    # A start may well be a featureless ball, and a config has no way to say which kind it is.
    if not volume.kind and guess_kind(volume) == DENSITY:
        log.warning("Warning: the start model %s looks like a density, but is used as an intensity", path.name)
    return as_intensity(replace(volume, kind=volume.kind or INTENSITY)).values
