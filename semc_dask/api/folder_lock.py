"""One driver for each output folder, on any file system.

The lock is a file that only one process can create. What is hard is to tell whether its holder is still alive, since
`flock` holds on one node only on GPFS, and no lock reaches another node on Lustre with `localflock` or NFS with
`nolock`. So the holder gives every sign that it can: it takes both kinds of lock, names its process in the file, and
touches the file every second. The file is taken for a dead driver's only if none of those signs is seen.
"""

import errno
import fcntl
import json
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.monitor import status_file
from semc_dask.runtime.progress import log

NAME = ".semc-lock"
_FORMAT, _FORMAT_VERSION = "semc-dask lock", 1
_BEAT_SECONDS = 1.0
_SILENT_SECONDS = 30.0
"""A driver on another host that gives no sign for so long is dead. A busy file server stalls for some seconds."""
_LEAST_WATCH_SECONDS = status_file.BEAT_SECONDS + 2.0
"""Even a file that looks old is watched for so long, since the other host's clock may be behind."""
_FLAGS = os.O_RDWR | os.O_NOFOLLOW

_Signs = list[tuple[int, int, int]]


def _is_refused(lock: Callable[[int, int], object], handle: int) -> bool:
    """Try one kind of lock, and say whether somebody has it. A file system may have no such kind."""
    try:
        lock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)
    return False


def _in_use(path: Path, text: str) -> InputError:
    holder = text.partition("\n")[0][:200].strip() or "just starting"
    remedy = "Wait for it to end, or choose another folder"
    return InputError(path.parent, f"is in use by another run ({holder})", remedy)


def _is_holder_alive(text: str, inode: int) -> bool | None:
    """By what a lock file says; None if the holder's process cannot be seen from here."""
    first, _, rest = text.partition("\n")
    if not rest:
        # Earlier releases wrote only the first line, and on their own host their flock has the last word.
        return False if first.endswith(f" on {socket.gethostname()}") else None
    with suppress(ValueError, LookupError, TypeError):
        record = json.loads(rest)
        if (is_alive := status_file.is_driver_alive(record["driver"])) is not None:
            # A copy of a live run's folder is not that run's.
            return is_alive and record["inode"] == inode
    return None


def _read_signs(path: Path) -> _Signs:
    """The inode, size and time of the lock and of the status, which is all that earlier releases renew."""
    signs = []
    for each in (path, path.with_name(status_file.NAME)):
        # NFS asks its server only when a file is opened.
        with suppress(OSError), each.open("rb") as file:
            found = os.fstat(file.fileno())
            signs.append((found.st_ino, found.st_size, found.st_mtime_ns))
    return signs


def _watch(path: Path, text: str) -> _Signs:
    """Wait until the lock has gone, or has been silent for long enough. Refuse the folder at any sign of life."""
    before = _read_signs(path)
    age_seconds = time.time() - max((sign[2] for sign in before), default=0) / 1e9
    seconds = max(_SILENT_SECONDS - max(age_seconds, 0), _LEAST_WATCH_SECONDS)
    holder = text.partition("\n")[0][:200] or "a run"
    log.info("%s was last used by %s. Waiting up to %.0f s to be sure that it has ended", path.parent, holder, seconds)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(_BEAT_SECONDS / 4)
        if (now := _read_signs(path)) != before:
            if not path.exists():
                return now
            raise _in_use(path, text)
    return before


def _remove_if_dead(path: Path, silent: _Signs | None) -> _Signs | None:
    """Delete a dead driver's lock, or refuse a live one's. If that takes watching, return the signs that stayed."""
    with suppress(FileNotFoundError):
        with os.fdopen(os.open(path, _FLAGS), "rb", buffering=0) as file:
            handle = file.fileno()
            is_held = _is_refused(fcntl.flock, handle)
            # On NFS and macOS the two kinds are one, and our own flock would stand in the way.
            with suppress(OSError):
                fcntl.flock(handle, fcntl.LOCK_UN)
            is_held = is_held or _is_refused(fcntl.lockf, handle)
            text, own = "", os.fstat(handle)
            # SMB lets nobody else read a locked file.
            with suppress(OSError):
                text = file.read(4096).decode(errors="replace")
            if is_alive := is_held or _is_holder_alive(text, own.st_ino):
                raise _in_use(path, text)
            if is_alive is False or silent == _read_signs(path):
                if os.path.samestat(own, path.stat()):
                    path.unlink()
                return None
        return _watch(path, text)
    return None


def _create(path: Path) -> int:
    """Make the lock file, once any earlier one has gone, and return it open."""
    silent = None
    while True:
        with suppress(FileExistsError):
            handle = os.open(path, _FLAGS | os.O_CREAT | os.O_EXCL, 0o666)
            break
        silent = _remove_if_dead(path, silent)
    _beat(handle)
    driver, inode = status_file.this_driver(), os.fstat(handle).st_ino
    record = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "driver": driver, "inode": inode}
    # On a full disk the other signs have to do.
    with suppress(OSError):
        os.write(handle, f"process {driver['pid']} on {driver['host']}\n{json.dumps(record)}\n".encode())
    return handle


def _beat(handle: int) -> None:
    # Taken anew each time, since a process loses its lockf whenever any of its threads closes the file.
    for lock in (fcntl.flock, fcntl.lockf):
        _is_refused(lock, handle)
    with suppress(OSError):
        os.utime(handle)


def _is_replaced(path: Path, handle: int) -> bool:
    try:
        return not os.path.samestat(path.stat(), os.fstat(handle))
    except OSError as error:
        return error.errno == errno.ESTALE


def _interrupt(thread: threading.Thread) -> None:
    """Act as Ctrl-C. Python lets only the main thread be interrupted."""
    numbers = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) is signal.default_int_handler]
    if thread is threading.main_thread() and thread.ident and numbers:
        signal.pthread_kill(thread.ident, numbers[0])


@contextmanager
def holding(output: Path) -> Iterator[None]:
    """Keep other drivers out of a folder. One that was suspended for so long that another took its place is ended."""
    path, owner, over, lost = output / NAME, threading.current_thread(), threading.Event(), threading.Event()
    handle = _create(path)

    def keep() -> None:
        while not over.wait(_BEAT_SECONDS):
            if _is_replaced(path, handle):
                lost.set()
                log.warning("Warning: another run has taken over %s, so this one must stop", output)
                _interrupt(owner)
                return
            _beat(handle)

    keeper = threading.Thread(target=keep, name="semc-lock", daemon=True)
    try:
        keeper.start()
        yield
    except KeyboardInterrupt:
        if not lost.is_set():
            raise
        cause = "was taken over by another run, while this one gave no sign of life"
        raise InputError(output, cause, "Let the other run finish") from None
    finally:
        over.set()
        keeper.join()
        if not _is_replaced(path, handle):
            with suppress(OSError):
                path.unlink()
        os.close(handle)
