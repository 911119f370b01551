"""Writing outputs so that a failure never costs what was there before."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from semc_dask.errors import InputError


def _unwritable(target: Path, error: OSError) -> InputError:
    cause = f"cannot be written ({error.strerror or error})"
    return InputError(target, cause, "Choose a folder that you may write to and that has room")


def check_writable(folder: Path) -> None:
    """Find out before the work, and not after it, that a folder cannot be made or written to."""
    try:
        tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.parents) if os.path.lexists(path))).close()
    except OSError as error:
        raise _unwritable(folder, error) from error


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write a file or folder at. It takes the place of `target` if all goes well."""
    # Links stay unresolved: replacing one must not touch what it points at.
    place = target.absolute()
    made, scratch = [], None
    try:
        made = [folder for folder in place.parents if not folder.exists()]
        place.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{place.name}.", suffix=".partial", dir=place.parent))
        yield scratch / "new"
        if place.is_dir() and (scratch / "new").is_dir():
            place.rename(scratch / "old")
        (scratch / "new").replace(place)
    except OSError as error:
        raise _unwritable(target, error) from error
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        for folder in made:
            # Only a failure leaves these empty.
            with suppress(OSError):
                folder.rmdir()
