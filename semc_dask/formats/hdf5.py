"""Opening HDF5 files that may be damaged, still being written, or on a file system without locks."""

import errno
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.text import nearest

REWRITE = "Copy or write the file again"
_MOST_LISTED = 6
_MOST_VISITED = 5000
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)
"""What NFS, Lustre and Cray's DVS (524) answer when they have no locks."""


def _lacks_locks(error: OSError) -> bool:
    code = re.search(r"unable to lock file, errno = (\d+)", str(error))
    return code is not None and int(code[1]) in _NO_LOCKS


def open_hdf5(path: str | Path, mode: str = "r", **access: bool) -> h5py.File:
    """Open any HDF5 file: without a lock where there are none, and as a SWMR reader if a SWMR writer has it open.

    `access` is h5py's `swmr` and `locking`, if they are known to be needed.
    """
    try:
        return h5py.File(path, mode, **access)
    except OSError as error:
        if "locking" not in access and (_lacks_locks(error) or "locking flag values" in str(error)):
            return open_hdf5(path, mode, **access, locking=False)
        # The second message comes if this process is such a reader of the file already.
        if mode == "r" and "swmr" not in access and re.search("already open for write|SWMR read access", str(error)):
            return open_hdf5(path, mode, **access, swmr=True)
        raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what h5py and the system raise on a bad file into a message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(path, "may not be read", "Check its permissions") from error
    except BlockingIOError as error:
        raise InputError(path, "is locked by a program that writes it", "Wait for that to close it") from error
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
        if "already open for write" in str(error):
            remedy = "Wait for that to close it. If it has died, run 'h5clear -s' on the file"
            raise InputError(path, "is being written by another program", remedy) from error
        cause = "is truncated" if "truncated" in str(error) else "is damaged"
        raise InputError(path, f"{cause} ({error})", REWRITE) from error


def arrays(file: h5py.File) -> dict[str, h5py.Dataset]:
    """The datasets of several numbers each, by name. Of a vast file, only the first."""
    found: dict[str, h5py.Dataset] = {}
    visits = iter(range(_MOST_VISITED, -1, -1))

    def visit(name: str, item: h5py.HLObject) -> bool | None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and (item.size or 0) > 1:
            found[str(name)] = item
        return None if next(visits) else True

    file.visititems(visit)
    return found


def listing(sets: dict[str, h5py.Dataset]) -> str:
    """The largest of some datasets, for a message."""
    names = sorted(sets, key=lambda name: -sets[name].size)
    shown = ", ".join(f"{name} {sets[name].shape}" for name in names[:_MOST_LISTED])
    return shown + (", and more" if len(names) > _MOST_LISTED else "") if names else "no arrays"


def _check_filters(values: h5py.Dataset) -> None:
    settings = values.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            cause = f"has {values.name} compressed with HDF5 filter {code}, which h5py lacks"
            raise InputError(values.file.filename, cause, "Run 'pip install hdf5plugin', or save it with gzip")


def dataset(file: h5py.File, name: str, kind: str) -> h5py.Dataset:
    """A dataset that every file of this `kind` has."""
    found = file.get(name)
    if isinstance(found, h5py.Dataset):
        _check_filters(found)
        return found
    link = file.get(name, getlink=True) if found is None and name in file else None
    if isinstance(link, h5py.ExternalLink):
        cause = f"links {name} to {link.path} in {link.filename}, which cannot be opened"
        raise InputError(file.filename, cause, "Put that file beside it")
    held = arrays(file)
    near = nearest(name.strip("/"), held, 0.8)
    cause = f"has no dataset '{name}' " + (f"(is it {near}?)" if near else f"(it holds {listing(held)})")
    raise InputError(file.filename, cause, f"Check that it is {kind}")


def check_real(path: str | Path, name: str, dtype: np.dtype) -> None:
    """Refuse what is not plain numbers."""
    if dtype.kind not in "biuf":
        raise InputError(path, f"holds {name} as {dtype}, not as real numbers", "Check that it is the right array")


def numbers(values: h5py.Dataset, most: int) -> np.ndarray:
    """A whole dataset of at most `most` values, as float64."""
    check_real(values.file.filename, values.name, values.dtype)
    if (values.size or 0) > most:
        cause = f"claims {values.size:,} values in {values.name}, where at most {most:,} can be"
        raise InputError(values.file.filename, cause, "Check that it is the right dataset")
    with np.errstate(invalid="ignore"):
        return np.asarray(values[()] if values.size else (), float)


def check_written(sets: list[h5py.Dataset]) -> None:
    """Refuse datasets of patterns that are mostly a claim: HDF5 would hand out zeros for what was never written."""
    for values in sets:
        if values.is_virtual or not values.size:
            return
        if values.chunks is None:
            share = float(values.id.get_storage_size() > 0)
        else:
            due = math.prod(-(-length // chunk) for length, chunk in zip(values.shape, values.chunks, strict=True))
            share = values.id.get_num_chunks() / due
        if share >= 0.5:
            return
    cause = (
        f"claims the shape {sets[0].shape} for {sets[0].name}, but most of that was never written and has no photons"
    )
    raise InputError(sets[0].file.filename, cause, "Write the file again, or shrink the dataset to what it holds")


def files_behind(values: h5py.Dataset) -> list[Path]:
    """The files that hold a dataset. HDF5 would silently fill in for a virtual dataset's missing ones."""
    home = Path(values.file.filename)
    paths = [home]
    for name in {source.file_name for source in values.virtual_sources()} - {"."} if values.is_virtual else ():
        places = (home.parent / name, home.parent / Path(name).name, Path(name))
        if not (path := next((place for place in places if place.is_file()), None)):
            raise InputError(home, f"takes {values.name} from {name}, which is missing", "Put that file beside it")
        paths.append(path)
    return paths
