"""A volume in a file: any that semc writes (HDF5, MRC or CXI), Dragonfly's output, or a raw cube of float64."""

import re
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path

import h5py
import mrcfile
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import dataset, open_hdf5, reading
from semc_dask.formats.volumes.result_file import NAME

_GIVE = "Give a run's folder, an HDF5 file with the dataset 'intens', an MRC or CXI volume, or a raw cube of float64"
_TRUTH = "truth.h5"
_CXI_IMAGE = "entry_1/image_1"
_ANGSTROMS_PER_METRE = 1e10
_LEAST_EDGE = 5


@dataclass(frozen=True)
class VolumeFacts:
    """What a file says of its volume; None where it is silent."""

    voxel_per_angstrom: float | None = None
    radius_range_voxels: tuple[float, float] | None = None
    """Where a true volume is to be scored."""


def _located(path: Path) -> Path:
    """A run's folder stands for its result, and a simulation's for its truth."""
    if path.is_dir():
        if not (found := [path / name for name in (NAME, _TRUTH) if (path / name).is_file()]):
            raise InputError(path, f"holds no volume: neither {NAME} nor {_TRUTH}", _GIVE)
        path = found[0]
    if not path.is_file():
        raise InputError(path, "no such file", _GIVE)
    return path


def _is_mrc(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(212)[208:] == b"MAP " or path.suffix.lower() in (".mrc", ".map", ".ccp4")


def _is_cxi(file: h5py.File) -> bool:
    return "intens" not in file and f"{_CXI_IMAGE}/data" in file


def _check_cube(path: Path, values: np.ndarray | h5py.Dataset) -> None:
    if values.ndim != 3 or len(set(values.shape)) > 1 or values.dtype.kind not in "fiu":
        raise InputError(path, f"holds {values.dtype} of shape {values.shape}, which is no cube of real numbers", _GIVE)


def _from_mrc(path: Path) -> np.ndarray:
    with mrcfile.mmap(path) as file:
        _check_cube(path, file.data)
        # The header numbers the axes x, y and z that run along sections, rows and columns.
        axes = [int(file.header[name]) for name in ("maps", "mapr", "mapc")]
        return np.array(file.data.transpose([axes.index(axis) for axis in (1, 2, 3)]), float, order="C")


def _from_cxi(path: Path, image: h5py.Group) -> np.ndarray:
    _check_cube(path, image["data"])
    cube = np.array(image["data"][()].T, float, order="C")
    return np.fft.fftshift(cube) if "is_fft_shifted" in image and image["is_fft_shifted"][()] else cube


def _check_class(path: Path, class_number: int | None, n_classes: int) -> None:
    if class_number and not 0 <= class_number < n_classes:
        remedy = f"Give --class a number from 0 to {n_classes - 1}" if n_classes > 1 else "It holds only class 0"
        raise InputError(path, f"has no class {class_number}", remedy)


def _from_hdf5(path: Path, class_number: int | None) -> np.ndarray:
    with open_hdf5(path) as file:
        if _is_cxi(file):
            images = list(takewhile(file.__contains__, (f"entry_{number}/image_1" for number in count(1))))
            _check_class(path, class_number, len(images))
            return _from_cxi(path, file[images[class_number or 0]])
        values = dataset(file, "intens", "a volume from semc or Dragonfly")
        if values.ndim not in (3, 4) or len(set(values.shape[-3:])) > 1 or values.dtype.kind not in "fiu":
            raise InputError(path, f"has an 'intens' of shape {values.shape}, which is no cube of numbers", _GIVE)
        n_classes = len(values) if values.ndim == 4 else 1
        # A run's class 0 is its largest, while Dragonfly's modes come in no order.
        if not n_classes or (n_classes > 1 and class_number is None and "summary" not in file):
            remedy = "Copy the one that you want into a file of its own, or give 'semc compare' its number with --class"
            raise InputError(path, f"holds {n_classes} modes", remedy)
        _check_class(path, class_number, n_classes)
        return np.asarray(values[class_number or 0] if values.ndim == 4 else values, float)


def _from_raw(path: Path) -> np.ndarray:
    n_bytes = path.stat().st_size
    # No cube is twice another, so the size tells the type.
    for width in (8, 4):
        edge = round((n_bytes / width) ** (1 / 3))
        if width * edge**3 == n_bytes:
            return np.asarray(np.fromfile(path, f"<f{width}"), float).reshape(edge, edge, edge)
    cause = f"is neither HDF5 nor MRC, and its {n_bytes:,} bytes are no cube of float64 or float32"
    raise InputError(path, cause, _GIVE)


def read_cube(path: Path, class_number: int | None = None) -> np.ndarray:
    """The float64 cube (x, y, z) of a file or of a run's folder, whatever its values are."""
    path = _located(path)
    with reading(path):
        if h5py.is_hdf5(path):
            return _from_hdf5(path, class_number)
        _check_class(path, class_number, 1)
        return _from_mrc(path) if _is_mrc(path) else _from_raw(path)


def read_volume(path: Path, class_number: int | None = None) -> np.ndarray:
    """The finite float64 cube (qx, qy, qz) of a file or of a run's folder, with q = 0 at index S // 2."""
    path = _located(path)
    cube = read_cube(path, class_number)
    if len(cube) < _LEAST_EDGE:
        raise InputError(path, f"holds a cube of only {len(cube)} voxels a side", _GIVE)
    if not np.isfinite(cube).all():
        raise InputError(path, "holds NaN or infinity", "Set unmeasured voxels to 0")
    if not (cube > 0).any():
        raise InputError(path, "holds no positive intensity", "Check the program that wrote it")
    return cube


def _mrc_voxel(path: Path) -> float | None:
    """MRC has no field for a reciprocal unit, so only a label can say that the voxel is in 1/Å."""
    with mrcfile.open(path, header_only=True) as file:
        reciprocal = re.search(rb"voxel size is \S+ 1/angstrom", file.header.label.tobytes())
        return float(file.voxel_size.x) if reciprocal else None


def _cxi_voxel(image: h5py.Group) -> float | None:
    if "image_size" not in image:
        return None
    return float(np.ravel(image["image_size"])[0]) / len(image["data"]) / _ANGSTROMS_PER_METRE or None


def read_volume_facts(path: Path) -> VolumeFacts:
    """What the files that semc writes say beside their volume."""
    path = _located(path)
    with reading(path):
        if not h5py.is_hdf5(path):
            return VolumeFacts(_mrc_voxel(path) if _is_mrc(path) else None)
        with open_hdf5(path) as file:
            if _is_cxi(file):
                return VolumeFacts(_cxi_voxel(file[_CXI_IMAGE]))
            voxel, inner, outer = map(file.attrs.get, ("voxel_per_angstrom", "min_radius", "max_radius"))
        radii = None if inner is None or outer is None else (float(inner), float(outer))
        return VolumeFacts(float(voxel) if voxel else None, radii)
