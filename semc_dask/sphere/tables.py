"""Small tables from large libraries, kept in the user's cache folder.

Importing `spherical` and `healpy` takes longer than orienting a small data set.
"""

import os
import tempfile
import threading
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

_FORMAT_VERSION = 1
_LOCK = threading.Lock()


def _path(name: str) -> Path:
    folder = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    return Path(folder) / "semc-dask" / f"{name}.v{_FORMAT_VERSION}.npz"


def remembered(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The table of this name, computed if it is absent or damaged. An unusable cache only costs time."""
    with _LOCK:
        with (
            suppress(OSError, RuntimeError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
            _path(name).open("rb") as file,
            np.load(file, allow_pickle=False) as archive,
        ):
            return archive["values"]
        values = compute()
        with suppress(OSError, RuntimeError):
            path = _path(name)
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                np.savez(Path(folder) / path.name, values=values)
                (Path(folder) / path.name).replace(path)
        return values
