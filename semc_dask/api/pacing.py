"""Writing simulated patterns a file at a time, as a facility delivers its runs."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from semc_dask.checks import check_between, check_whole
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly import project
from semc_dask.formats.dragonfly.photon_file import write_photons
from semc_dask.runtime.files import replacing, unwritable
from semc_dask.runtime.progress import counted, log

USUAL_FILES = 20
_MOST_FILES = 9999
_READ_PATTERNS = 1000


@dataclass(frozen=True)
class Pace:
    """How the patterns arrive."""

    n_files: int
    hits_per_second: float | None
    """None for as fast as they can be made."""

    @classmethod
    def checked(
        cls, output: Path, n_patterns: int, n_files: int | None, hits_per_second: float | None
    ) -> "Pace | None":
        """From the flags, or None if neither was given."""
        if n_files is None and hits_per_second is None:
            return None
        if output.suffix == ".zarr":
            raise InputError(output, "is a store, and --pace and --files write files", "Give a folder for the output")
        n_files = min(USUAL_FILES, n_patterns) if n_files is None else n_files
        check_whole("--files", n_files, 1, min(n_patterns, _MOST_FILES))
        check_between("--pace", hits_per_second, 1e-3)
        return cls(n_files, hits_per_second)

    @property
    def names(self) -> list[str]:
        """Of the photon files."""
        return [f"run{number:04d}.emc" for number in range(1, self.n_files + 1)]


def _parts(read: Callable[[int, int], Photons], first: int, stop: int) -> Iterator[Photons]:
    return (read(at, min(at + _READ_PATTERNS, stop)) for at in range(first, stop, _READ_PATTERNS))


def deliver(output: Path, source: Source, pace: Pace) -> None:
    """Write each file when its last pattern is due, and then add it to the project's list."""
    started = time.monotonic()
    for number, name in enumerate(pace.names):
        first, stop = (source.n_patterns * each // pace.n_files for each in (number, number + 1))
        with replacing(output / name) as path:
            write_photons(path, len(source.detector), _parts(source.read, first, stop))
            if pace.hits_per_second:
                time.sleep(max(started + stop / pace.hits_per_second - time.monotonic(), 0))
        try:
            with (output / project.LIST).open("a", encoding="utf-8") as file:
                file.write(f"{name}\n")
        except OSError as error:
            raise unwritable(output / project.LIST, error) from error
        log.info("%s has %s, after %.1f s", output / name, counted(stop - first, "pattern"), time.monotonic() - started)
