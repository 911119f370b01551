"""The output folder: whose it is, and the lock that keeps two runs out of each other's way."""

import errno
import fcntl
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from semc_dask.api.outputs import ALL_NAMES
from semc_dask.errors import InputError
from semc_dask.formats.volumes import result_file
from semc_dask.formats.volumes.result_file import Result
from semc_dask.reconstruct import checkpoints
from semc_dask.runtime.files import unwritable
from semc_dask.runtime.progress import log

STORE = "patterns.zarr"
_LOCK = ".semc-lock"
_ELSEWHERE = "Choose another folder, or replace it with --overwrite"


def finished(output: Path, description: dict[str, Any]) -> Result | None:
    """This very run's result, if the folder holds it. Another run's work is refused, finished or not."""
    unfinished = checkpoints.unfinished_run(output)
    if unfinished == description:
        return None
    if unfinished is not None:
        cause = "holds the checkpoints of another run, with other data or settings"
        raise InputError(output, cause, f"Repeat that run's command to resume it. Otherwise: {_ELSEWHERE.lower()}")
    present = [name for name in ALL_NAMES if os.path.lexists(output / name)]
    if not present:
        return None
    with suppress(InputError):
        result, found = result_file.read_result(output)
        if found == description:
            return result
    raise InputError(output, f"holds the result of another run ({present[0]})", _ELSEWHERE)


def check_inputs(output: Path, files: tuple[Path, ...]) -> None:
    """Refuse a run that would replace one of the files that it reads."""
    for name in ALL_NAMES:
        if os.path.realpath(output / name) in map(os.path.realpath, files):
            raise InputError(
                output / name, "is an input, and this run would replace it", "Choose another output folder"
            )


def _acquire(path: Path) -> int:
    """An open lock file. The system frees the lock however the process ends."""
    while True:
        handle = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                log.warning("This file system has no locks, so take care that no other run uses %s", path.parent)
                return handle
            holder = os.read(handle, 200).decode(errors="replace").strip() or "just starting"
            os.close(handle)
            raise InputError(
                path.parent, f"is in use by another run ({holder})", "Wait for it to end, or choose another folder"
            ) from None
        # The last holder deletes the file as it leaves, and a lock on a deleted file keeps nobody out.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(handle), path.stat()):
                with suppress(OSError):
                    os.ftruncate(handle, 0)
                    os.write(handle, f"process {os.getpid()} on {socket.gethostname()}\n".encode())
                return handle
        os.close(handle)


@contextmanager
def locked(output: Path, logs: tuple[str, ...]) -> Iterator[None]:
    """Make the folder and hold it. A new one goes again if bad input left nothing in it but the `logs` files."""
    try:
        made = [folder for folder in (output, *output.parents) if not os.path.lexists(folder)]
        output.mkdir(parents=True, exist_ok=True)
        handle = _acquire(output / _LOCK)
    except OSError as error:
        raise unwritable(output, error) from error
    try:
        for name in (STORE, *ALL_NAMES):
            # A killed run leaves these.
            for path in output.glob(f".{name}.*.partial"):
                shutil.rmtree(path, ignore_errors=True)
        yield
    except InputError:
        if made and {path.name for path in output.iterdir()} <= {_LOCK, *logs}:
            for name in logs:
                (output / name).unlink(missing_ok=True)
        raise
    finally:
        with suppress(OSError):
            (output / _LOCK).unlink()
        os.close(handle)
        for folder in made:
            with suppress(OSError):
                folder.rmdir()
