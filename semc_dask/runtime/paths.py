"""Paths as users give them. The command line reads this, so it imports no NumPy."""

import os
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.runtime.progress import log

Input = Path | tuple[Path, ...]
"""What the user points at: one path, which may be a glob, or several."""
_ONE_PATH = "Give one path, as text or as a pathlib.Path"


def expand_home(text: str) -> str:
    """Put the home folder in place of a leading ~ or ~user. A name such as ~old.cxi, which is no user's, stays."""
    expanded = os.path.expanduser(text)  # noqa: PTH111, since pathlib's raises an error for an unknown user.
    # Earlier releases took ~ for a folder's name, and what they stored there must still be found.
    if expanded != text and os.path.lexists(text) and not os.path.lexists(expanded):
        log.warning("Warning: there is no %s, so ./%s is used. Move it there if you meant your home", expanded, text)
        return str(Path(text).absolute())
    return expanded


def parse_path(value: object, argument: str = "path") -> Path:
    """The path that a user gave as this `argument`, with ~ for the home folder. Anything else is refused."""
    if isinstance(value, str | os.PathLike):
        return Path(expand_home(os.fsdecode(value)))
    if argument == "source" and hasattr(value, "shape"):
        raise InputError(argument, "is an array, where files are needed", "Give it to run, info or import_patterns")
    raise InputError(argument, f"is of type {type(value).__name__}, and not a path", _ONE_PATH)


def parse_input(value: object) -> Input:
    """The path, or the list of paths, that a user gave as the source."""
    if not isinstance(value, list | tuple):
        return parse_path(value, "source")
    if not (paths := tuple(parse_path(each, "source") for each in value)):
        raise InputError("source", "is an empty list", "Give at least one file")
    return paths if len(paths) > 1 else paths[0]


def list_paths(source: Input) -> tuple[Path, ...]:
    """One, or several."""
    return source if isinstance(source, tuple) else (source,)


def name_input(source: Input) -> str:
    """For messages and summaries."""
    first, *others = list_paths(source)
    return f"{first} and {len(others):,} more" if others else str(first)
