"""Which files of patterns an input names at this moment, and opening each by itself."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats.dragonfly.config import Config
from semc_dask.formats.dragonfly.ini import Ini
from semc_dask.formats.dragonfly.project import CONFIG
from semc_dask.formats.files.hdf5 import without_locks
from semc_dask.formats.files.provenance import Provenance
from semc_dask.formats.options import InputOptions
from semc_dask.formats.patterns import opening
from semc_dask.formats.patterns.globs import expand_glob, is_pattern, list_companions, with_files
from semc_dask.runtime.paths import Input, list_paths

_SUFFIXES = (".emc", ".h5", ".hdf5", ".hdf", ".cxi", ".nxs", ".nx", ".npy", ".bin")
"""Of the files in a folder that may hold patterns. A copy that is under way mostly has another, or is hidden."""
_TICK_SECONDS, _COARSE_TICK_SECONDS = 0.02, 2.0
"""Changes within so long may get the same time: on most file systems, and on those that keep whole or even seconds."""


class Stamp(NamedTuple):
    """What can be told of a file and of those that it depends on, without reading them."""

    named: tuple[int, ...]
    """Its size and its time in nanoseconds, then those of its geometry, mask and background."""
    latest_ns: int
    """The time of the newest among it and its dependencies."""
    is_coarse: bool
    """Whether any of their times has no fraction of a second, as on Lustre."""
    digest: int
    """Of all those files' sizes and times, of where the dependencies really are, and of the events that are chosen."""

    @property
    def tick_seconds(self) -> float:
        """Once a stamp was seen so long ago, any further change gives another. This needs no agreement of clocks."""
        return _COARSE_TICK_SECONDS if self.is_coarse else _TICK_SECONDS

    def flatten(self) -> tuple[int, ...]:
        """As a store keeps it."""
        return (*self.named, self.latest_ns, int(self.is_coarse), self.digest)


def _status(path: Path, is_fresh: bool = False) -> os.stat_result | None:
    """None if the file is absent. NFS may answer from what it knew a minute ago, unless the file is opened."""
    try:
        if is_fresh:
            with suppress(PermissionError):
                os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
        return path.stat()
    except OSError:
        return None


def _tick_seconds(status: os.stat_result) -> float:
    return _TICK_SECONDS if status.st_mtime_ns % 10**9 or status.st_ctime_ns % 10**9 else _COARSE_TICK_SECONDS


@dataclass(frozen=True)
class Arrival:
    """One file of patterns, which may not be there yet."""

    config: Config
    """It names this file alone."""

    @property
    def path(self) -> Path:
        """As the input spells it."""
        return self.config.photons[0].path

    @cached_property
    def name(self) -> str:
        """What tells it from every other, in any working directory."""
        entry = self.config.photons[0]
        return os.path.realpath(entry.path) + (f" {entry.dataset}" if entry.dataset else "")

    def stamp(self, dependencies: Iterable[Path] = (), is_fresh: bool = False) -> Stamp | None:
        """None if the file is absent. `is_fresh` is slower, and goes past what a network file system remembers."""
        if (own := _status(self.path, is_fresh)) is None:
            return None
        behind = {os.path.realpath(path): _status(path, is_fresh) for path in sorted(dependencies)}
        named = [own, *filter(None, (_status(path, is_fresh) for path in list_companions(self.config)))]
        found = [*named, *filter(None, behind.values())]
        # The time of status also shows a change whose maker has put the time of modification back.
        times = [(each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found]
        facts = times, list(behind), self.config.photons[0].choice
        return Stamp(
            tuple(value for each in named for value in (each.st_size, each.st_mtime_ns)),
            max(each.st_mtime_ns for each in (own, *found[len(named) :])),
            max(map(_tick_seconds, found)) > _TICK_SECONDS,
            int.from_bytes(hashlib.sha256(ascii(facts).encode()).digest()[:6]),
        )

    def pick_dependencies(self, noted: Iterable[Path]) -> frozenset[Path]:
        """Those of the files that were met in reading it which its config does not name."""
        named = set(map(os.path.realpath, (self.path, *list_companions(self.config))))
        return frozenset(path for path in noted if os.path.realpath(path) not in named)

    def is_newer_than(self, paths: Iterable[Path]) -> bool:
        """Whether none of some files has changed since this one did, to judge by their own times."""
        own, others = _status(self.path), filter(None, map(_status, paths))
        return own is not None and all(
            each.st_ctime_ns + _tick_seconds(each) * 1e9 < own.st_ctime_ns for each in others
        )

    @contextmanager
    def opened(self, options: InputOptions, provenance: Provenance) -> Iterator[Source]:
        """Its patterns. A program that writes it is not kept out meanwhile."""
        provenance.use(self.path)
        with without_locks(), opening.open_config(self.path, self.config, options, provenance) as source:
            yield source


def _config(source: Path, options: InputOptions, provenance: Provenance) -> Config:
    if is_pattern(source):
        return with_files(expand_glob(source), opening.with_flags(Config((), options), options, provenance))
    if not source.is_dir():
        source.stat()
        return opening.read_input(source, options, provenance)
    if not (source / CONFIG).exists():
        config = opening.with_flags(Config((), options), options, provenance)
    else:
        config, ini = opening.read_input(source, options, provenance), Ini(source / CONFIG)
        if ini.value("emc", "in_photons_file") or ini.value("emc", "in_photons_list"):
            return config
    paths = (path for path in source.iterdir() if path.suffix.lower() in _SUFFIXES and not path.name.startswith("."))
    return with_files(list(paths), config)


def _arrivals_of(source: Path, options: InputOptions, provenance: Provenance) -> Iterator[Arrival]:
    config = _config(source, options, replace(provenance, is_growing=True))
    if named := config.blacklist or config.background_scales or config.scales:
        cause = "has a line for each pattern, which cannot be kept in step with files that come in any order"
        raise InputError(named, cause, "Leave it out for --follow and for triage")
    if config.n_averages:
        raise InputError(source, "sets recon_type = 2d, which asks for 2D classes", "Comment that out for a 3D volume")
    settings = opening.settings_of(source, config) if config.photons else []
    return (
        Arrival(
            replace(
                config,
                photons=(entry,),
                detectors=(detector,) if detector else (),
                backgrounds=(background,) if background else (),
            )
        )
        for entry, (detector, background) in zip(config.photons, settings, strict=True)
    )


def arrivals(source: Input, options: InputOptions, provenance: Provenance) -> list[Arrival]:
    """The files of folders, globs, lists or configs. Raises OSError if there is no such input."""
    found = (each for path in list_paths(source) for each in _arrivals_of(path, options, provenance))
    return list({each.name: each for each in found}.values())
