"""What a run has worked out so far, kept so that the same command can go on after any kind of end.

A checkpoint is a NumPy archive: its arrays, and JSON that says how they fit together. Nothing is
unpickled, and the archive's own checksums show damage.
"""

import json
import os
import shutil
import threading
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from semc_dask.checks import check_version
from semc_dask.errors import InputError
from semc_dask.reconstruct.checkpoint_schema import packed, unpacked
from semc_dask.runtime.files import replacing
from semc_dask.runtime.progress import log

FOLDER = "checkpoints"
_FORMAT, _FORMAT_VERSION = "semc-dask checkpoint", 1
_RUN = "run.json"
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile)
_YOUNG_SECONDS = 10
"""A new run does not wait for the disk this early. A power cut would cost it little, and its steps are short."""
T = TypeVar("T")


def described_run(folder: Path) -> dict[str, Any] | None:
    """What a folder of checkpoints says of their run; None if it is no such folder."""
    path = folder / _RUN
    try:
        found = json.loads(path.read_bytes())
        if found["format"] != _FORMAT:
            return None
        version, run = int(found["format_version"]), dict(found["run"])
    except _DAMAGE:
        return None
    check_version(path, version, _FORMAT_VERSION)
    return run


def unfinished_run(output: Path) -> dict[str, Any] | None:
    """The run that has saved some work in an output folder, if there is one."""
    return (described_run(output / FOLDER) or None) if any((output / FOLDER).glob("*.npz")) else None


class Stopped(Exception):
    """The run has ended while this thread was still at work."""


class Checkpoints:
    """The checkpoints of the run that holds the folder's lock. Any thread may use them."""

    def __init__(self, output: Path, run: dict[str, Any], name: str = FOLDER) -> None:
        self._folder, self._open, self._lock = output / name, True, threading.Lock()
        found = described_run(self._folder)
        self._durable_from = time.monotonic() + _YOUNG_SECONDS * (found != run)
        if found == run:
            self._say_where()
            return
        if found is None and (os.path.lexists(self._folder / _RUN) or any(self._folder.glob("*.npz"))):
            remedy = "Move it away, or choose another output folder"
            raise InputError(self._folder, "holds files that are not semc's checkpoints", remedy)
        self._empty()
        self._describe(run)

    def _describe(self, run: dict[str, Any]) -> None:
        with replacing(self._folder / _RUN, durable=True) as path:
            path.write_text(json.dumps({"format": _FORMAT, "format_version": _FORMAT_VERSION, "run": run}))

    def _read(self, path: Path, whole: bool) -> Any:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                contents = json.loads(str(archive["contents"]))
                value, place, arrays = contents["value"], contents["place"], dict(archive) if whole else {}
        except FileNotFoundError:
            return None
        except _DAMAGE as error:
            if whole:
                log.warning("The checkpoint %s is damaged (%s), so that step is done again", path, error)
            return None
        # The checksums have held, so an error from here on is the program's and must be seen.
        return unpacked(value, arrays) if whole else place

    def _say_where(self) -> None:
        paths = sorted(self._folder.glob("*.npz"), key=lambda path: path.stat().st_mtime_ns)
        places = dict(place for path in paths if (place := self._read(path, whole=False)))
        if places:
            log.info("Resuming from the checkpoint: %s", "; ".join(f"{p} after {places[p]}" for p in sorted(places)))

    def check_open(self) -> None:
        """End the calling thread's work if the run is over."""
        if not self._open:
            raise Stopped

    def load(self, name: str) -> Any:
        """What was saved under this name, or None."""
        return self._read(self._folder / f"{name}.npz", whole=True)

    def save(self, name: str, value: object, part: str, place: str) -> None:
        """Replace a checkpoint in one step. `place` tells the user how far this `part` of the patterns has come."""
        arrays: dict[str, Any] = {}
        contents = json.dumps({"value": packed(value, arrays), "place": [part, place]})
        target, durable = self._folder / f"{name}.npz", time.monotonic() >= self._durable_from
        with self._lock:
            self.check_open()
            with replacing(target, durable) as path, path.open("wb") as file:
                np.savez(file, contents=contents, **arrays)

    def remember(self, name: str, compute: Callable[[], T], part: str, place: str) -> T:
        """The saved value, or else a new one, which is saved."""
        if (value := self.load(name)) is None:
            self.save(name, value := compute(), part, place)
        return value

    def drop(self, prefix: str) -> None:
        """Delete those whose names start so."""
        for path in self._folder.glob(f"{prefix}*.npz"):
            path.unlink(missing_ok=True)

    def close(self) -> None:
        """Wait for a save that is under way, and allow no more."""
        with self._lock:
            self._open = False

    def _empty(self) -> None:
        if any(self._folder.glob("*.npz")):
            # From here on they belong to no run, so an end in the middle leaves nothing that would be resumed.
            self._describe({})
        self.drop("")
        for path in self._folder.glob(".*.partial"):
            shutil.rmtree(path, ignore_errors=True)

    def clear(self) -> None:
        """Delete them all, but leave the folder, by which workers that join later know the run."""
        run = described_run(self._folder)
        self._empty()
        self._describe(run or {})

    def discard(self) -> None:
        """Delete them all, once they are of no further use."""
        self._empty()
        (self._folder / _RUN).unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()


class Unsaved(Checkpoints):
    """For steps that are simply done again after an end. Closing it still stops their threads."""

    def __init__(self) -> None:
        self._open, self._lock = True, threading.Lock()

    def load(self, name: str) -> Any:
        """Nothing was saved."""
        return None

    def save(self, name: str, value: object, part: str, place: str) -> None:
        """Only end the calling thread's work if the run is over."""
        self.check_open()

    def drop(self, prefix: str) -> None:
        """There is nothing to delete."""
