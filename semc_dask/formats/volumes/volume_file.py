"""A volume in a file: our result, Dragonfly's output, or a raw cube of float64."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import dataset, open_hdf5, reading
from semc_dask.formats.volumes.result_file import NAME

_GIVE = "Give an HDF5 file with the dataset 'intens', or a raw cube of float64"
_LEAST_EDGE = 5


@dataclass(frozen=True)
class VolumeFacts:
    """What a file says of its volume; None where it is silent."""

    voxel_per_angstrom: float | None = None
    radius_range_voxels: tuple[float, float] | None = None
    """Where a true volume is to be scored."""


def _located(path: Path) -> Path:
    path = path / NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(path, "no such file", _GIVE)
    return path


def _from_hdf5(path: Path) -> np.ndarray:
    with open_hdf5(path) as file:
        values = dataset(file, "intens", "a volume from semc or Dragonfly")
        if values.ndim not in (3, 4) or len(set(values.shape[-3:])) > 1 or values.dtype.kind not in "fiu":
            raise InputError(path, f"has an 'intens' of shape {values.shape}, which is no cube of numbers", _GIVE)
        if values.ndim == 4 and len(values) != 1:
            raise InputError(path, f"holds {len(values)} modes", "Copy the one that you want into a file of its own")
        return np.asarray(values, float).reshape(values.shape[-3:])


def _from_raw(path: Path) -> np.ndarray:
    n_bytes = path.stat().st_size
    edge = round((n_bytes / 8) ** (1 / 3))
    if 8 * edge**3 != n_bytes:
        raise InputError(path, f"is not HDF5, and its {n_bytes:,} bytes are no cube of float64", _GIVE)
    return np.fromfile(path, "<f8").reshape(edge, edge, edge)


def read_volume(path: Path) -> np.ndarray:
    """The finite float64 cube (qx, qy, qz) of a file or of a run's folder, with q = 0 at index S // 2."""
    path = _located(path)
    with reading(path):
        cube = _from_hdf5(path) if h5py.is_hdf5(path) else _from_raw(path)
    if len(cube) < _LEAST_EDGE:
        raise InputError(path, f"holds a cube of only {len(cube)} voxels a side", _GIVE)
    if not np.isfinite(cube).all():
        raise InputError(path, "holds NaN or infinity", "Set unmeasured voxels to 0")
    if not (cube > 0).any():
        raise InputError(path, "holds no positive intensity", "Check the program that wrote it")
    return cube


def read_volume_facts(path: Path) -> VolumeFacts:
    """The attributes that our results and truth files have."""
    path = _located(path)
    with reading(path):
        if not h5py.is_hdf5(path):
            return VolumeFacts()
        with open_hdf5(path) as file:
            voxel, inner, outer = map(file.attrs.get, ("voxel_per_angstrom", "min_radius", "max_radius"))
        radii = None if inner is None or outer is None else (float(inner), float(outer))
        return VolumeFacts(float(voxel) if voxel else None, radii)
