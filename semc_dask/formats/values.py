"""Files that hold one array: backgrounds, scales and masks."""

from pathlib import Path

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.hdf5 import dataset, reading


def read_amounts(path: Path, name: str, count: int, each: str) -> np.ndarray:
    """The HDF5 dataset `name`, or raw float64: (count,), one value for `each` thing."""
    with reading(path):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                values = np.asarray(dataset(file, name, f"a {name} file"), float).ravel()
        else:
            values = np.fromfile(path, "<f8")
    if len(values) != count:
        raise InputError(path, f"has {len(values):,} values for {count:,} {each}s", f"Give one for each {each}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(path, "has values that are negative or not finite", "Set those to 0")
    return values
