"""Writing outputs so that a failure never costs what was there before."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from semc_dask.errors import InputError


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write a file or folder at. It takes the place of `target` if all goes well."""
    place = target.resolve()
    made = [folder for folder in place.parents if not folder.exists()]
    scratch = None
    try:
        place.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{place.name}.", suffix=".partial", dir=place.parent))
        yield scratch / "new"
        if place.is_dir() and (scratch / "new").is_dir():
            place.rename(scratch / "old")
        (scratch / "new").replace(place)
    except OSError as error:
        cause = f"cannot be written ({error.strerror or error})"
        raise InputError(target, cause, "Choose a folder that you may write to and that has room") from error
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        for folder in made:
            # Only a failure leaves these empty.
            with suppress(OSError):
                folder.rmdir()
