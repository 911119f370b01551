"""Replacing all files of a result in one move.

Each update is written to a folder of its own under `updates/`. The usual names in the output folder are links through
`updates/current`, so moving that one link changes them all. When the run ends they become plain files again.
"""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from semc_dask.api.outputs import ALL_NAMES
from semc_dask.errors import InputError
from semc_dask.formats.volumes.result_file import CURRENT, UPDATES
from semc_dask.runtime.file_sets import link_or_copy, point, put
from semc_dask.runtime.files import unwritable

_KEPT_UPDATES = (2, 8)
_KEPT_SECONDS = 60
"""A reader may still be at work on an earlier update. They are kept so long, within those limits on their number."""


class AtomicOutput:
    """The results in an output folder whose lock this process holds."""

    def __init__(self, output: Path) -> None:
        self._output, self.folder = output, output / UPDATES
        self._current = self.folder / CURRENT
        try:
            self.folder.mkdir(exist_ok=True)
            point(self.folder / "trial", Path(CURRENT))
            (self.folder / "trial").unlink()
        except OSError as error:
            cause = f"cannot hold the symbolic links by which a result is replaced ({error.strerror})"
            raise InputError(self.folder, cause, "Choose an output folder on another file system") from error

    def _updates(self) -> list[Path]:
        return sorted(path for path in self.folder.iterdir() if path.name.isdecimal())

    def _new_folder(self) -> Path:
        numbers = [int(path.name) for path in self._updates()]
        (folder := self.folder / f"{max(numbers, default=0) + 1:06d}").mkdir()
        return folder

    def _show(self, folder: Path) -> None:
        names = {path.name for path in folder.iterdir()}
        for name in names:
            # Until the move, a name that is new leads nowhere, which is the same as being absent.
            if not os.path.lexists(self._output / name):
                point(self._output / name, Path(UPDATES, CURRENT, name))
        point(self._current, Path(folder.name))
        for name in ALL_NAMES:
            if name not in names:
                (self._output / name).unlink(missing_ok=True)
            elif not (self._output / name).is_symlink():
                point(self._output / name, Path(UPDATES, CURRENT, name))

    def _take_up_plain_files(self) -> None:
        """Turn the result that an earlier run left into links to the same contents."""
        present = [self._output / name for name in ALL_NAMES if (self._output / name).is_file()]
        if not all(path.is_symlink() for path in present):
            folder = self._new_folder()
            for path in present:
                link_or_copy(path.resolve(), folder / path.name)
            self._show(folder)

    def _prune(self, least: int, most: int) -> None:
        shown = self._current.resolve().name
        for age, folder in enumerate(reversed(self._updates())):
            is_old = age >= most or (age >= least and time.time() - folder.stat().st_mtime > _KEPT_SECONDS)
            if is_old and folder.name != shown:
                shutil.rmtree(folder, ignore_errors=True)

    def publish(self, write: Callable[[Path], None]) -> None:
        """Let `write` fill a folder, and make that the result."""
        try:
            self._take_up_plain_files()
            write(folder := self._new_folder())
            self._show(folder)
        except OSError as error:
            raise unwritable(self.folder, error) from error
        self._prune(*_KEPT_UPDATES)

    def settle(self) -> None:
        """Leave plain files, as any run does. The last update's folder shares them, and stays for its readers."""
        with suppress(OSError):
            for path in (self._output / name for name in ALL_NAMES):
                if path.is_symlink() and path.exists():
                    put(path, partial(link_or_copy, path.resolve()))
                elif path.is_symlink():
                    path.unlink()
            self._prune(0, 0)
            self.folder.rmdir()
