"""Writing outputs so that a failure never costs what was there before."""

import errno
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.runtime import scratch

Writer = bytes | Callable[[Path], object]
"""A file's content, or a function that writes it at a path."""


def unwritable(target: Path, error: OSError) -> InputError:
    """The message for a write that failed."""
    # h5py words the system's error in its own way.
    if error.errno in (errno.ENOSPC, errno.EDQUOT) or os.strerror(errno.ENOSPC) in str(error):
        return InputError(
            target, "cannot be written, since the disk or your quota is full", "Make room and repeat the command"
        )
    cause = f"cannot be written ({error.strerror or error})"
    return InputError(target, cause, "Choose a folder that you may write to and that has room")


@contextmanager
def replacing(target: Path, durable: bool = False, large: bool = False) -> Iterator[Path]:
    """A path to write a file or folder at. It takes the place of `target` if all goes well.

    A `durable` file is on the disk before it does so. A `large` one is removed even if this process is killed.
    """
    # Links stay unresolved: replacing one must not touch what it points at.
    place = target.absolute()
    made = []
    try:
        made = [folder for folder in place.parents if not folder.exists()]
        place.parent.mkdir(parents=True, exist_ok=True)
        with scratch.folder_beside(place, made if large else None) as folder:
            yield folder / scratch.NEW
            if durable:
                with (folder / scratch.NEW).open("rb") as file:
                    os.fsync(file.fileno())
            scratch.put_in_place(folder, place)
    except OSError as error:
        raise unwritable(target, error) from error
    finally:
        for folder in made:
            # Only a failure leaves these empty.
            with suppress(OSError):
                folder.rmdir()


def try_replacing(target: Path, text: str) -> None:
    """Replace a small file in one move, or leave it as it is. Only one writer at a time may call this for a file."""
    # With one name for the scratch file, killed runs leave no heap of them.
    new = target.with_name(f".{target.name}.new")
    try:
        new.write_text(text, encoding="utf-8")
        new.replace(target)
    except OSError:
        with suppress(OSError):
            new.unlink()


def check_name(target: Path, kind: str, *suffixes: str) -> None:
    """Refuse a name that does not suit the `kind` of file that is to be written."""
    if target.suffix.lower() not in suffixes or target.is_dir():
        raise InputError(target, f"is not the name of {kind}", f"Give one that ends in {suffixes[0]}")


def check_free(target: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if os.path.lexists(target) and not overwrite:
        raise InputError(target, "already exists", "Choose another name, or replace it with --overwrite")


def write_files(folder: Path, files: Mapping[str, Writer], overwrite: bool) -> None:
    """Write files by their names, or none if one fails. One that is there with other content needs `overwrite`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(folder, "is a file", "Give a folder with -o")
    for name, content in files.items():
        if (path := folder / name).is_dir():
            raise InputError(path, "is a folder, where a file has to be written", "Move it away")
        check_free(path, overwrite or (isinstance(content, bytes) and path.is_file() and path.read_bytes() == content))
    with ExitStack() as stack:
        for name, content in files.items():
            path = stack.enter_context(replacing(folder / name))
            path.write_bytes(content) if isinstance(content, bytes) else content(path)
