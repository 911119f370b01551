"""Opening HDF5 files that may be damaged, still being written, or on a file system without locks."""

import errno
import fcntl
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from itertools import islice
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
_UNLOCKED = ContextVar("unlocked", default=False)


def _lacks_locks(error: OSError) -> bool:
    code = re.search(r"unable to lock file, errno = (\d+)", str(error))
    return code is not None and int(code[1]) in _NO_LOCKS


@contextmanager
def without_locks() -> Iterator[None]:
    """Within this, reading holds no lock, which would make a program fail that opens the file to write to it."""
    token = _UNLOCKED.set(True)
    try:
        yield
    finally:
        _UNLOCKED.reset(token)


def _check_unlocked(path: str | Path) -> None:
    """Raise BlockingIOError, as HDF5 would, if a writer holds the file's lock."""
    with Path(path).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise


def open_hdf5(path: str | Path, mode: str = "r", **access: bool) -> h5py.File:
    """Open any HDF5 file: without a lock where there are none, and as a SWMR reader if a SWMR writer has it open.

    `access` is h5py's `swmr` and `locking`, if they are known to be needed.
    """
    if mode == "r" and not access and _UNLOCKED.get():
        _check_unlocked(path)
        access = {"locking": False}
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


def linked_file(home: Path, name: str, prefix_variable: str) -> Path | None:
    """The file that `home` calls `name`, looked for where HDF5 looks. The variable lists further folders."""
    prefixes = os.environ.get(prefix_variable, "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home.parent, home.resolve().parent]
    places = [*(folder / each for each in (name, Path(name).name) for folder in folders), Path(name)]
    return next((place for place in places if os.path.isfile(place)), None)  # noqa: PTH113  Path's raises on a long name.


def member(group: h5py.Group, name: str) -> h5py.HLObject | None:
    """What a path leads to, or None if there is no such path. A link that leads nowhere is an error."""
    if (found := group.get(name)) is not None:
        return found
    head, _, last = name.rstrip("/").rpartition("/")
    parent = member(group, head) if head else group.file if name.startswith("/") else group
    if not isinstance(parent, h5py.Group) or not last or (link := parent.get(last, getlink=True)) is None:
        return None
    if (found := parent.get(last)) is not None:
        return found
    home = Path(parent.file.filename)
    if isinstance(link, h5py.ExternalLink):
        # HDF5 opens the other file as it did this one, which fails if only that one has a SWMR writer or lacks locks.
        if path := linked_file(home, link.filename, "HDF5_EXT_PREFIX"):
            with reading(path):
                if (found := open_hdf5(path).get(link.path)) is not None:
                    return found
        cause = f"links {name} to {link.path} in {link.filename}, which {'lacks it' if path else 'is missing'}"
        raise InputError(home, cause, "Put the right file beside it")
    if (found := member(parent, link.path)) is None:
        raise InputError(home, f"links {name} to {link.path}, which it lacks", "Write the file again")
    return found


def arrays(file: h5py.File, broken: list[InputError] | None = None) -> dict[str, h5py.Dataset]:
    """The datasets of several numbers each, by name, also behind links. Of a vast file, only the first.

    Links that lead nowhere are added to `broken`.
    """
    found: dict[str, h5py.Dataset] = {}
    seen, groups = {file["/"].id}, deque([("", file["/"])])
    while groups and len(seen) < _MOST_VISITED:
        place, group = groups.popleft()
        for name in islice(group, _MOST_VISITED):
            try:
                item = member(group, name)
            except InputError as error:
                (broken if broken is not None else []).append(error)
                continue
            if item is not None and item.id not in seen:
                seen.add(item.id)
                if isinstance(item, h5py.Group):
                    groups.append((f"{place}{name}/", item))
                elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and (item.size or 0) > 1:
                    found[f"{place}{name}"] = item
    return found


def attribute(item: h5py.HLObject, *names: str) -> str:
    """The text of the first of some attributes that is there. The items of a list are joined by colons."""
    parts = next((np.ravel(item.attrs[name]) for name in names if name in item.attrs), ())
    return ":".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts).strip()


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
    found = member(file, name)
    if isinstance(found, h5py.Dataset):
        _check_filters(found)
        return found
    held = arrays(file)
    near = nearest(name.strip("/"), held, 0.8)
    cause = f"has no dataset '{name}' " + (f"(is it {near}?)" if near else f"(it holds {listing(held)})")
    raise InputError(file.filename, cause, f"Check that it is {kind}")


def check_real(path: str | Path, name: str, dtype: np.dtype) -> None:
    """Refuse what is not plain numbers."""
    if dtype.kind not in "biuf":
        raise InputError(path, f"holds {name} as {dtype}, not as real numbers", "Check that it is the right array")
