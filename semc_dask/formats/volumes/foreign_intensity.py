"""Another program's intensity, with the voxels that it did not measure. See docs/how-to/density.md."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import dataset, open_hdf5, reading
from semc_dask.formats.masks import CXI_FAULTS
from semc_dask.formats.volumes.volume_file import read_cube, read_volume_facts

_CXI_IMAGE = "entry_1/image_1"
_LEAST_EDGE = 12
_LEAST_FRIEDEL_CORRELATION = 0.3
_GIVE = "Give a 3D diffraction intensity with q = 0 in its middle"


@dataclass(frozen=True, eq=False)
class ForeignIntensity:
    """A cube of any size."""

    values: np.ndarray
    """(qx, qy, qz); NaN where unmeasured."""
    centre: float
    """The index of q = 0 on each axis."""
    voxel_per_angstrom: float | None


def _from_hawk(path: Path, file: h5py.File) -> tuple[np.ndarray, np.ndarray, float | None]:
    """An image of libspimage, which Hawk and Uppsala's EMC write."""

    def number(name: str) -> float:
        return float(np.ravel(file[name])[0]) if name in file else 0.0

    values, measured = (dataset(file, name, "a volume from Hawk")[()].T for name in ("real", "mask"))
    if values.ndim != 3 or len(set(values.shape)) > 1:
        raise InputError(path, f"holds an image of shape {values.shape}, which is no cube", _GIVE)
    if number("shifted"):
        values, measured = np.fft.fftshift(values), np.fft.fftshift(measured)
    scale = 1e10 * number("lambda") * number("detector_distance")
    voxel = number("pixel_size") / scale if scale > 0 else 0
    return values.astype(float) ** (2 if number("scaled") else 1), measured != 0, voxel if voxel > 0 else None


def _from_hdf5(path: Path) -> tuple[np.ndarray, np.ndarray | None, float | None]:
    with open_hdf5(path) as file:
        if "intens" not in file and "real" in file:
            return _from_hawk(path, file)
        values, measured = read_cube(path), None
        if "intens" in file:
            measured = file["inter_weight"][()].squeeze() > 0 if "inter_weight" in file else None
            # Dragonfly marks with -1 what no pixel reached.
            values[values == -1] = np.nan
        else:
            image = file[_CXI_IMAGE]
            kind = np.ravel(image["data_type"].asstr()[()])[0] if "data_type" in image else "intensity"
            if kind not in ("intensity", "amplitude", "unphased amplitude"):
                raise InputError(path, f"holds an image of the type {kind!r}", _GIVE)
            values = values if kind == "intensity" else np.square(values)
            if "mask" in image:
                measured = image["mask"][()].T.astype(np.uint32) & CXI_FAULTS == 0
                if "is_fft_shifted" in image and image["is_fft_shifted"][()]:
                    measured = np.fft.fftshift(measured)
    return values, measured, read_volume_facts(path).voxel_per_angstrom


def _friedel_correlation(contrast: np.ndarray, first: int) -> float:
    """Of a cube with its inverse, leaving out the planes before `first`."""
    own = contrast[first:, first:, first:]
    return float(np.vdot(own, own[::-1, ::-1, ::-1]) / max(np.vdot(own, own), 1e-300))


def friedel_centre(values: np.ndarray) -> tuple[float, float]:
    """The index in a cube's middle about which it is most like its inverse, and their correlation.

    An even cube has q = 0 on a voxel or between eight, and files misstate which.
    """
    amplitudes, size = np.sqrt(np.maximum(values, 0), dtype=np.float32), len(values)
    contrast = np.nan_to_num(amplitudes - np.nanmean(amplitudes))
    fits = (((size - 1 + first) / 2, _friedel_correlation(contrast, first)) for first in range(2 - size % 2))
    return max(fits, key=lambda fit: fit[1])


def read_foreign_intensity(path: Path, mask: Path | None = None) -> ForeignIntensity:
    """`mask` is a cube that is 0 where unmeasured. With none, here or in the file, values of 0 and less are."""
    with reading(path):
        if path.is_file() and h5py.is_hdf5(path):
            values, measured, voxel = _from_hdf5(path)
        else:
            values, measured, voxel = read_cube(path), None, read_volume_facts(path).voxel_per_angstrom
    if len(values) < _LEAST_EDGE:
        raise InputError(path, f"holds a cube of only {len(values)} voxels a side, too few to phase", _GIVE)
    known = np.isfinite(values)
    for source, given in ((path, measured), (mask, read_cube(mask) > 0 if mask else None)):
        if source and given is not None:
            if given.shape != values.shape:
                cause = f"has a mask of shape {given.shape}, but the intensity has {values.shape}"
                raise InputError(source, cause, "Give both on one grid")
            known &= given
    if measured is None and mask is None:
        known &= values > 0
    if not (values[known] > 0).any():
        raise InputError(path, "holds no positive intensity in a measured voxel", "Check that its mask is 0 elsewhere")
    values = np.where(known, values, np.nan) / values[known].max()
    centre, likeness = friedel_centre(values)
    middle = (slice(len(values) // 4, -(len(values) // 4)),) * 3
    if likeness < _LEAST_FRIEDEL_CORRELATION or np.nansum(values[middle]) < np.nansum(values) / 8:
        raise InputError(path, "is not brightest near its middle and symmetric about it, as an intensity is", _GIVE)
    return ForeignIntensity(values.astype(np.float32), centre, voxel)
