"""Which files of patterns an input names at this moment, and opening each by itself."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.formats import opening
from semc_dask.formats.dragonfly.config import Config
from semc_dask.formats.dragonfly.ini import Ini
from semc_dask.formats.dragonfly.lists import Entry
from semc_dask.formats.dragonfly.project import CONFIG
from semc_dask.formats.hdf5 import without_locks
from semc_dask.formats.options import InputOptions, masks_of
from semc_dask.formats.provenance import Provenance

_SUFFIXES = (".emc", ".h5", ".hdf5", ".hdf", ".cxi", ".nxs", ".nx", ".npy", ".bin")
"""Of the files in a folder that may hold patterns. A copy that is under way mostly has another, or is hidden."""


@dataclass(frozen=True)
class Arrival:
    """One file of patterns, which may not be there yet."""

    config: Config
    """It names this file alone."""

    @property
    def path(self) -> Path:
        """As the input spells it."""
        return self.config.photons[0].path

    @property
    def name(self) -> str:
        """What tells it from every other, in any working directory."""
        entry = self.config.photons[0]
        return os.path.realpath(entry.path) + (f" {entry.dataset}" if entry.dataset else "")

    def stamp(self) -> tuple[int, ...] | None:
        """Its size and time in nanoseconds, then those of its geometry, mask and background. None if it is absent."""
        try:
            found = [self.path.stat(), *(path.stat() for path in _companions(self.config) if path.exists())]
        except OSError:
            return None
        return tuple(value for each in found for value in (each.st_size, each.st_mtime_ns))

    @contextmanager
    def opened(self, options: InputOptions, provenance: Provenance) -> Iterator[Source]:
        """Its patterns. A program that writes it is not kept out meanwhile."""
        provenance.use(self.path)
        with without_locks(), opening.open_config(self.path, self.config, options, provenance) as source:
            yield source


def _companions(config: Config) -> list[Path]:
    backgrounds = (each.path for each in config.backgrounds if each)
    named = (*config.detectors, *backgrounds, *masks_of(config.options), config.mask, config.start_model)
    return [Path(path) for path in named if path]


def is_pattern(source: Path) -> bool:
    """Whether an input is a glob, and not the name of one file or folder."""
    return glob.has_magic(str(source)) and not source.exists()


def _found(paths: list[Path], config: Config) -> Config:
    """With those of some files that it does not name for another purpose."""
    taken = set(map(os.path.realpath, _companions(config)))
    files = (path for path in sorted(paths) if os.path.realpath(path) not in taken and path.is_file())
    return replace(config, photons=tuple(map(Entry, files)))


def _config(source: Path, options: InputOptions, provenance: Provenance) -> Config:
    if is_pattern(source):
        # Path.glob takes no absolute pattern, and would also match hidden files.
        names = glob.glob(os.path.expanduser(source), recursive=True)  # noqa: PTH111, PTH207
        return _found(list(map(Path, names)), opening.with_flags(Config((), options), options, provenance))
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
    return _found(list(paths), config)


def arrivals(source: Path, options: InputOptions, provenance: Provenance) -> list[Arrival]:
    """The files of a folder, a glob, a list or a config. Raises OSError if there is no such input."""
    config = _config(source, options, replace(provenance, is_growing=True))
    if named := config.blacklist or config.background_scales or config.scales:
        cause = "has a line for each pattern, which cannot be kept in step with files that come in any order"
        raise InputError(named, cause, "Leave it out while you follow the files")
    if config.n_averages:
        raise InputError(source, "sets recon_type = 2d, which asks for 2D classes", "Comment that out for a 3D volume")
    settings = opening.settings_of(source, config) if config.photons else []
    alone = (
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
    return list({each.name: each for each in alone}.values())
