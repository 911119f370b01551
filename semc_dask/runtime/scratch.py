"""The hidden folder in which an output is written, and how it goes even if its writer is killed outright.

A watchdog process removes it as soon as the writer has died. Where that dies too, as in a batch job or a power cut,
the next writer of the same output does so. It knows a live writer's folder by the lock on a file in it.
"""

import errno
import fcntl
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from semc_dask.runtime.progress import log

NEW, _OLD, _LOCK = "new", "old", "lock"
_SUFFIX = ".partial"
# `read` fails when the writer's end of the pipe closes without a line. An output that was moved aside goes back.
_WATCHDOG = f"""
trap '' HUP INT TERM
read -r line && exit
test -e "$1/{_OLD}" && ! test -e "$2" && {{ mv -- "$1/{_OLD}" "$2" || exit; }}
rm -rf -- "$1"
shift 2
rmdir -- "$@"
"""


def _remove(folder: Path, place: Path) -> None:
    if os.path.lexists(folder / _OLD) and not os.path.lexists(place):
        (folder / _OLD).rename(place)
    shutil.rmtree(folder, ignore_errors=True)


def _open_lock(folder: Path) -> int:
    return os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def _is_abandoned(folder: Path) -> bool:
    handle = _open_lock(folder)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            log.warning("%s is left from a write that was killed, unless one is at work. You may delete it", folder)
        return False
    else:
        (folder / _LOCK).unlink()
        return True
    finally:
        os.close(handle)


def _clear_leftovers(place: Path) -> None:
    """Remove the folders that killed writers of this output have left."""
    ours = re.compile(rf"\.{re.escape(place.name)}\.\w{{8}}{re.escape(_SUFFIX)}")
    # Another user's leftovers, or a folder that cannot be listed, are no reason not to write.
    with suppress(OSError):
        for folder in [path for path in place.parent.iterdir() if ours.fullmatch(path.name)]:
            with suppress(OSError):
                if not folder.is_symlink() and _is_abandoned(folder):
                    _remove(folder, place)


@contextmanager
def _watchdog(folder: Path, place: Path, made: list[Path]) -> Iterator[None]:
    command = ["/bin/sh", "-c", _WATCHDOG, "semc-watchdog", *map(str, [folder, place, *made])]
    quiet = subprocess.DEVNULL
    try:
        # In a session of its own, it outlives a signal to the writer's whole process group.
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)
    except OSError as error:
        log.debug("No watchdog for %s: %s", folder, error)
        process = None
    try:
        yield
    finally:
        if process:
            process.communicate(b"\n")


@contextmanager
def folder_beside(place: Path, watched_with: list[Path] | None) -> Iterator[Path]:
    """A new folder for the output at the absolute path `place`, which is to be written into it as `NEW`.

    It has a watchdog if `watched_with` lists the folders, innermost first, that were made only to hold the output.
    """
    _clear_leftovers(place)
    folder = Path(tempfile.mkdtemp(prefix=f".{place.name}.", suffix=_SUFFIX, dir=place.parent))
    with ExitStack() as stack:
        try:
            if watched_with is not None:
                stack.enter_context(_watchdog(folder, place, watched_with))
            # NFS cannot remove a folder while a file in it is open.
            with open(_open_lock(folder), "rb") as lock:
                with suppress(OSError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                yield folder
        finally:
            _remove(folder, place)


def put_in_place(folder: Path, place: Path) -> None:
    """Move what was written to its place."""
    # Some file systems keep each host's locks to itself, so a writer on another may have taken this folder for dead.
    if not (folder / _LOCK).exists():
        raise OSError(errno.EBUSY, "another process is writing it too")
    if place.is_dir() and (folder / NEW).is_dir():
        place.rename(folder / _OLD)
    (folder / NEW).replace(place)
