"""Files that hold one array: backgrounds, scales and masks."""

import math
from pathlib import Path

import h5py
import numpy as np

from semc_dask.data.detector import real_type
from semc_dask.errors import InputError
from semc_dask.formats.frames import NPY_MARK, check_order, map_npy, squeezed
from semc_dask.formats.hdf5 import arrays, check_real, dataset, listing, open_hdf5, reading
from semc_dask.formats.provenance import Provenance
from semc_dask.formats.storage import whole
from semc_dask.formats.text import head_text


def _chosen(file: h5py.File, usual: tuple[str, ...], remedy: str) -> str:
    """The dataset of a usual name, in any group, or else the only one."""
    if found := [name for name in usual if name in file]:
        return found[0]
    held = arrays(file)
    for names in (*([name for name in held if name.endswith(f"/{last}")] for last in usual), list(held)):
        if len(names) == 1:
            return names[0]
    raise InputError(file.filename, f"has no dataset '{usual[0]}' (it holds {listing(held)})", remedy)


def read_array(
    path: Path,
    name: str | None,
    usual: tuple[str, ...],
    raw: str,
    shape: tuple[int, ...],
    each: str,
    provenance: Provenance | None = None,
) -> tuple[np.ndarray, str | None]:
    """A flat array with a value for `each` thing of `shape`, and its dataset's name: "" in .npy, None if raw.

    The file is HDF5, .npy, or raw values of the type `raw`.
    """
    count, remedy = math.prod(shape), f"Give one value for each {each}"

    def checked(values: np.ndarray | h5py.Dataset) -> np.ndarray:
        if values.size != count:
            raise InputError(path, f"has {values.size or 0:,} values {values.shape} for {count:,} {each}s", remedy)
        array = whole(values) if isinstance(values, h5py.Dataset) else np.array(values)
        # European XFEL's online data have each module transposed, and so have the masks that are made from them.
        held, due = squeezed(values.shape), squeezed(shape)
        if provenance and len(due) > 2 and due[-1] != due[-2] and held == (*due[:-2], due[-1], due[-2]):
            provenance.warnings.append(f"{path.name} has modules of {held[-2:]} pixels, and is transposed to fit {due}")
            return array.reshape(held).swapaxes(-1, -2).ravel()
        check_order(path, "an array", values.shape, "the frames have", shape)
        return array.ravel()

    with reading(path):
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                how = "Name it with --mask-dataset" if "mask" in usual else "Save the values under that name"
                values = dataset(file, name := name or _chosen(file, usual, how), "the right file")
                check_real(path, name, values.dtype)
                return checked(values), name
        with path.open("rb") as stream:
            if stream.read(len(NPY_MARK)) == NPY_MARK:
                return checked(map_npy(path)), ""
        size, dtype = path.stat().st_size, np.dtype(raw)
        if size != count * dtype.itemsize:
            cause = "is text" if head_text(path) else f"has {size:,} bytes"
            cause += f", but {count:,} {each}s as raw {dtype} take {count * dtype.itemsize:,} bytes"
            raise InputError(path, cause, f"{remedy}, as HDF5, .npy or raw {dtype}")
        return np.fromfile(path, dtype), None


def read_amounts(
    path: Path,
    name: str | None,
    usual: tuple[str, ...],
    shape: tuple[int, ...],
    each: str,
    needed: np.ndarray,
    provenance: Provenance | None = None,
) -> np.ndarray:
    """Flat real values that must be finite and not negative where they are `needed`, and are else made so."""
    with np.errstate(invalid="ignore"):
        values = read_array(path, name, usual, "<f8", shape, each, provenance)[0].astype(
            real_type(len(needed)), copy=False
        )
    sound = (values >= 0) & (values < 1e30)
    if len(faulty := np.flatnonzero(~sound & needed)):
        cause = f"is negative or not finite for {len(faulty):,} {each}s in use, first {faulty[0]}"
        raise InputError(path, cause, "Set those values to 0")
    return np.where(sound, values, 0)
