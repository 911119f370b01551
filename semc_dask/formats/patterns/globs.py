"""Finding files of patterns by a glob, or among the files of a folder."""

import glob
import os
from dataclasses import replace
from pathlib import Path

from semc_dask.formats.dragonfly.config import Config
from semc_dask.formats.dragonfly.lists import Entry
from semc_dask.formats.files.symlinks import diagnose_link
from semc_dask.formats.options import masks_of


def list_companions(config: Config) -> list[Path]:
    """The files that a config names beside its patterns."""
    backgrounds = (each.path for each in config.backgrounds if each)
    named = (*config.detectors, *backgrounds, *masks_of(config.options), config.mask, config.start_model)
    return [Path(path) for path in named if path]


def is_pattern(source: Path) -> bool:
    """Whether an input is a glob, and not the name of one file or folder."""
    return glob.has_magic(str(source)) and not source.exists()


def with_files(paths: list[Path], config: Config) -> Config:
    """With those of some files that it does not name for another purpose."""
    taken = set(map(os.path.realpath, list_companions(config)))
    # A link that leads nowhere is kept, so that it can be named, and read once its target comes.
    wanted = (path for path in sorted(paths) if os.path.isfile(path) or diagnose_link(path))  # noqa: PTH113
    files = (path for path in wanted if os.path.realpath(path) not in taken)
    return replace(config, photons=tuple(map(Entry, files)))


def expand_glob(pattern: Path) -> list[Path]:
    """What a glob names, and the links that lead nowhere in place of a folder on its way."""

    def expand(text: Path) -> list[Path]:
        # Path.glob takes no absolute pattern, and would also match hidden files.
        return list(map(Path, glob.glob(os.path.expanduser(text), recursive=True)))  # noqa: PTH111, PTH207

    # Since ** matches every file too, a name with a suffix is not taken for a folder's there.
    folders = (path for way in pattern.parents for path in expand(way) if not (way.name == "**" and path.suffix))
    return [*expand(pattern), *(path for path in folders if diagnose_link(path))]


def is_followed(output: Path, source: Path) -> bool:
    """Whether a command that writes into the folder `output` would take its own files for patterns of the `source`."""
    own, folder = Path(os.path.realpath(output)), source.parent if is_pattern(source) else source
    followed = Path(os.path.realpath(folder))
    if "**" in followed.parts:
        return own.is_relative_to(Path(*followed.parts[: followed.parts.index("**")]))
    return own == followed or (is_pattern(folder) and own.match(str(followed)))
