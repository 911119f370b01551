"""The files behind an input: the targets of HDF5 links, the sources of virtual datasets, and raw external storage.

They can change while the file that names them stays as it is. Only reading tells which of them matter, so the readers
note each as they meet it.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path

from semc_dask.data.source import Source
from semc_dask.errors import InputError

_NOTED: ContextVar[set[Path] | None] = ContextVar("noted", default=None)
_AWAITED: ContextVar[list[InputError] | None] = ContextVar("awaited", default=None)


@contextmanager
def noting() -> Iterator[set[Path]]:
    """The files that this thread's readers meet meanwhile, and the places where they look for one in vain."""
    noted: set[Path] = set()
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)


def is_noting() -> bool:
    """Whether anybody wants to know."""
    return _NOTED.get() is not None


def note(*paths: str | Path) -> None:
    """Symbolic links stay as they are, since one may be pointed elsewhere."""
    if (noted := _NOTED.get()) is not None:
        noted.update(Path(path).absolute() for path in paths)


@contextmanager
def awaiting() -> Iterator[list[InputError]]:
    """Meanwhile, frames whose source is still to come are left out. The list names the sources that are absent."""
    awaited: list[InputError] = []
    token = _AWAITED.set(awaited)
    try:
        yield awaited
    finally:
        _AWAITED.reset(token)


def get_awaited() -> list[InputError] | None:
    """That list, or None if all sources must be complete."""
    return _AWAITED.get()


def stamp_others(source: Source, noted: Iterable[Path]) -> dict[str, tuple[int, int]]:
    """The size and the time in nanoseconds of each noted file that the source's identity does not cover."""
    others = {os.path.realpath(path) for path in noted} - set(map(str, source.files))
    found = {name: Path(name).stat() for name in sorted(others) if os.path.isfile(name)}  # noqa: PTH113  Path's raises.
    return {name: (status.st_size, status.st_mtime_ns) for name, status in found.items()}


def extend_identity(source: Source, stamps: dict[str, tuple[int, int]]) -> Source:
    """The source under an identity that also covers some more files, if there are any."""
    if not stamps:
        return source
    identity = hashlib.sha256(ascii((source.identity, stamps)).encode()).hexdigest()[:32]
    return replace(source, identity=identity, files=(*source.files, *map(Path, stamps)))
