"""Text files that name one file on each line, or with one of CrystFEL's events one frame of it."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.formats.crystfel.events import Event, split_event
from semc_dask.formats.files.provenance import Provenance, missing, resolve_name
from semc_dask.formats.files.text import content_lines, unquoted

_MOST_BYTES = 1 << 29
"""A list may have a line for each of millions of frames."""


@dataclass(frozen=True)
class Entry:
    """A file, and the HDF5 dataset in it if one is named."""

    path: Path
    dataset: str | None = None
    events: tuple[Event, ...] = ()
    """The lines that name it, if its list has any event. Otherwise all its frames are taken."""

    @property
    def choice(self) -> tuple[str | None, ...]:
        """The names of its events, with None for the whole file. It is empty if no single frame is named."""
        names = tuple(event.name for event in self.events)
        return names if any(names) else ()


def _grouped(lines: list[tuple[Entry | None, Event]]) -> list[Entry | None]:
    """One entry for each file, however it is spelt, in the order of their first lines."""
    groups: dict[tuple[Path, str | None], tuple[Entry, list[Event]]] = {}
    real = cache(Path.resolve)
    for entry, event in lines:
        if entry:
            groups.setdefault((real(entry.path), entry.dataset), (entry, []))[1].append(event)
    return [replace(entry, events=tuple(events)) for entry, events in groups.values()]


def read_list(path: Path, config_folder: Path, provenance: Provenance) -> list[Entry | None]:
    """The files of a list, with None for a line that says so. In a list with events, each file comes only once.

    Generations of Dragonfly take them to be relative to the list or to the config, so both are tried.
    """
    folders = [path.parent, config_folder]

    @cache
    def find(text: str) -> Entry | None:
        words = text.rsplit(None, 1)
        if found := provenance.look(unquoted(text) or "", folders):
            return Entry(provenance.use(found))
        if len(words) == 2 and (found := provenance.look(unquoted(words[0]) or "", folders)):
            return Entry(provenance.use(found), unquoted(words[1]))
        return None

    lines: list[tuple[Entry | None, Event]] = []
    for number, line in content_lines(path, "a list of files", _MOST_BYTES):
        text, event = split_event(line) or (line, None)
        entry = None
        if (name := unquoted(text)) is not None and not (entry := find(text)):
            if event and (found := provenance.look(line, folders)):
                entry, event = Entry(provenance.use(found)), None
            elif provenance.is_growing:
                entry = Entry(resolve_name(name, path.parent))
            else:
                remedy = f"Correct line {number} of {path}; it is relative to that file's folder or the config's"
                raise missing(resolve_name(name[:300], path.parent), remedy)
        lines.append((entry, Event(path, number, event)))
    if not (any(entry for entry, _ in lines) or provenance.is_growing):
        raise InputError(path, "names no files", "Write one path on each line")
    return _grouped(lines) if any(event.name for _, event in lines) else [entry for entry, _ in lines]
