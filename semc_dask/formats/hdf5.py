"""Opening HDF5 files that may be damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from semc_dask.errors import InputError


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what h5py and the system raise on a bad file into a message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(path, "may not be read", "Check its permissions") from error
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = "is truncated" if "truncated" in str(error) else "is damaged"
        raise InputError(path, f"{cause} ({error})", "Copy or write the file again") from error


def dataset(file: h5py.File, name: str, kind: str) -> h5py.Dataset:
    """A dataset that every file of this `kind` has."""
    found = file.get(name)
    if not isinstance(found, h5py.Dataset):
        raise InputError(file.filename, f"has no dataset '{name}'", f"Check that it is {kind}")
    return found
