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
from itertools import count, islice
from pathlib import Path

import h5py
import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.files import dependencies, writers
from semc_dask.formats.files.text import nearest

REWRITE = "Copy or write the file again"
_BEING_WRITTEN = "is being written by another program"
_MAY_BE_UNFINISHED = "It is still open for writing, so it may not be complete yet"
_MOST_LINKS = 16
"""In a row, as in HDF5."""
_MOST_LISTED = 6
_MOST_VISITED = 5000
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, 524)
"""What NFS, Lustre, network shares on macOS and Cray's DVS (524) answer when they have no locks."""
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
    if mode == "r":
        dependencies.note(path)
    if mode == "r" and not access and _UNLOCKED.get():
        _check_unlocked(path)
        access = {"locking": False}
    try:
        return h5py.File(path, mode, **access)
    except OSError as error:
        if "locking" not in access and (_lacks_locks(error) or "locking flag values" in str(error)):
            return open_hdf5(path, mode, **access, locking=False)
        # This process has the file open already, and holds the lock that was to be spared.
        if access.get("locking") is False and _UNLOCKED.get() and "locking flag values" in str(error):
            return open_hdf5(path, mode, **access | {"locking": "best-effort"})  # type: ignore[arg-type]
        # The second message comes if this process is such a reader of the file already.
        if mode == "r" and "swmr" not in access and re.search("already open for write|SWMR read access", str(error)):
            return open_hdf5(path, mode, **access, swmr=True)
        raise


def _allow_for_writer(error: InputError, path: Path) -> InputError:
    """The error as it should be put if the file is only unfinished, and not bad."""
    is_broken, is_said = error.remedy == REWRITE, _BEING_WRITTEN in error.cause or _MAY_BE_UNFINISHED in error.remedy
    # A subclass is meant for a caller that catches it.
    if is_said or type(error) is not InputError or Path(error.source) != path:
        return error
    if writers.has_writer(path):
        if is_broken:
            return InputError(path, _BEING_WRITTEN, "Wait for that to close it. If it has died, write the file again")
        return InputError(path, error.cause, f"{error.remedy}. {_MAY_BE_UNFINISHED}")
    if is_broken and writers.has_just_changed(path):
        return InputError(path, error.cause, f"{REWRITE}, unless it is still being written: it has only just changed")
    return error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what h5py and the system raise on a bad file into a message."""
    try:
        yield
    except InputError as error:
        if (better := _allow_for_writer(error, path)) is error:
            raise
        raise better from error
    except PermissionError as error:
        raise InputError(path, "may not be read", "Check its permissions") from error
    except BlockingIOError as error:
        raise InputError(path, _BEING_WRITTEN + ", which has locked it", "Wait for that to close it") from error
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
        # The second answers a try as a SWMR reader, if the writer is an ordinary one.
        if re.search("already open for write|not already open for SWMR writing", str(error)):
            remedy = "Wait for that to close it. If it has died, run 'h5clear -s' on the file"
            raise InputError(path, _BEING_WRITTEN, remedy) from error
        cause = "is truncated" if "truncated" in str(error) else "is damaged"
        raise _allow_for_writer(InputError(path, f"{cause} ({error})", REWRITE), path) from error


def linked_file(home: Path, name: str, prefix_variable: str) -> Path | None:
    """The file that `home` calls `name`, looked for where HDF5 looks. The variable lists further folders."""
    prefixes = os.environ.get(prefix_variable, "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home.parent, home.resolve().parent]
    places = [*(folder / each for each in (name, Path(name).name) for folder in folders), Path(name)]
    found = next(filter(os.path.isfile, places), None)
    dependencies.note(*([found] if found else places))
    return found


def _note_links(group: h5py.Group, name: str, depth: int = 0) -> None:
    """Note every file on the way along a path, since a link in any of them may be pointed elsewhere."""
    parent = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")) if depth < _MOST_LINKS else ():
        link, item = parent.get(part, getlink=True) if part != "." else None, parent.get(part)
        if isinstance(link, h5py.SoftLink):
            _note_links(parent, link.path, depth + 1)
        elif isinstance(link, h5py.ExternalLink):
            path = linked_file(Path(parent.file.filename), link.filename, "HDF5_EXT_PREFIX")
            if path and not (item is not None and path.samefile(item.file.filename)):
                _note_links(open_hdf5(path), link.path, depth + 1)
        if not isinstance(parent := item, h5py.Group):
            return


def _note_storage(values: h5py.Dataset) -> None:
    """Note the files that hold a dataset's values. Of numbered sources, the next is noted before it exists."""
    dependencies.note(*(name for name, *_ in values.external or ()))
    if values.is_virtual:
        settings, home = values.id.get_create_plist(), Path(values.file.filename)
        for name in set(map(settings.get_virtual_filename, range(settings.get_virtual_count()))) - {"."}:
            for number in count():
                if not linked_file(home, spelled := number_source(name, number), "HDF5_VDS_PREFIX"):
                    break
                if spelled == number_source(name, number + 1):
                    break


def number_source(name: str, number: int) -> str:
    """The name of a virtual dataset's source, with a block's number in place of %b."""
    return "%".join(part.replace("%b", str(number)) for part in name.split("%%"))


def member(group: h5py.Group, name: str) -> h5py.HLObject | None:
    """What a path leads to, or None if there is no such path. A link that leads nowhere is an error."""
    found = _follow(group, name)
    if found is not None and dependencies.is_noting():
        if found.id.fileno != group.id.fileno:
            dependencies.note(found.file.filename)
            # A file on the way may be open in a manner that allows no second look.
            with suppress(OSError):
                _note_links(group, name)
        if isinstance(found, h5py.Dataset):
            _note_storage(found)
    return found


def _follow(group: h5py.Group, name: str) -> h5py.HLObject | None:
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
                item = _follow(group, name)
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
