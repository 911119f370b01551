"""Text files that name one file on each line."""

from dataclasses import dataclass
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.formats.provenance import Provenance, missing
from semc_dask.formats.text import content_lines, unquoted


@dataclass(frozen=True)
class Entry:
    """A file, and the HDF5 dataset in it if one is named."""

    path: Path
    dataset: str | None = None


def read_list(path: Path, config_folder: Path, provenance: Provenance) -> list[Entry | None]:
    """The files of a list, with None for a line that says so.

    Generations of Dragonfly take them to be relative to the list or to the config, so both are tried.
    """
    folders = [path.parent, config_folder]
    entries: list[Entry | None] = []
    for number, line in content_lines(path, "a list of files"):
        name, words = unquoted(line), line.rsplit(None, 1)
        if name is None:
            entries.append(None)
        elif found := provenance.look(name, folders):
            entries.append(Entry(provenance.use(found)))
        elif len(words) == 2 and (found := provenance.look(unquoted(words[0]) or "", folders)):
            entries.append(Entry(provenance.use(found), unquoted(words[1])))
        elif provenance.is_growing:
            entries.append(Entry(path.parent / name))
        else:
            remedy = f"Correct line {number} of {path}; it is relative to that file's folder or the config's"
            raise missing(path.parent / name[:300], remedy)
    if not (any(entries) or provenance.is_growing):
        raise InputError(path, "names no files", "Write one path on each line")
    return entries
