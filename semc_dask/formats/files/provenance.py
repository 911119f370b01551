"""Finding the files that an input names, and keeping track of them."""

import errno
import os
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from semc_dask.errors import InputError
from semc_dask.formats.files.symlinks import diagnose_link
from semc_dask.formats.files.text import nearest


def _spellings(name: str) -> list[str]:
    """A name as it was written, and as it may be on this disk if it came from Windows or macOS."""
    slashed = name.replace("\\", "/")
    spellings = [name, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    with suppress(UnicodeError):
        spellings.append(os.fsdecode(slashed.encode("latin-1")))
    return [*dict.fromkeys([*spellings, os.path.expanduser(slashed)])]  # noqa: PTH111  Path's raises.


def resolve_name(name: str, folder: Path) -> Path:
    """Where a file is due that a text file in `folder` names. A leading ~ is the home folder."""
    return folder / os.path.expanduser(name)  # noqa: PTH111  Path's raises.


def _found(name: str, folder: Path) -> Path | None:
    paths = (folder / spelling for spelling in _spellings(name))
    return next((path for path in paths if os.path.isfile(path)), None)  # noqa: PTH113  Path's raises on a long name.


def missing(path: Path, remedy: str) -> InputError:
    """The error for a file that is not there, with a neighbour of nearly its name."""
    try:
        path.stat()
    except (OSError, ValueError) as error:
        # From Python 3.14 on, these too make a path seem not to exist.
        if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.ENAMETOOLONG):
            cause = (
                "no such file, as the name is too long" if error.errno == errno.ENAMETOOLONG else "may not be reached"
            )
            return InputError(path, cause, "Check the path and its permissions")
    with suppress(OSError, ValueError):
        if link := diagnose_link(path):
            return InputError(path, f"no such file, as it {link.cause}", link.remedy)
        if path.is_dir():
            return InputError(path, "is a folder, where a file is needed", remedy)
        names = {name.lower(): name for name in os.listdir(path.parent)[:2000]}  # noqa: PTH208
        if near := nearest(path.name.lower(), names, 0.85):
            return InputError(path, f"no such file (is it {names[near]}?)", remedy)
    return InputError(path, "no such file", remedy)


@dataclass
class Provenance:
    """What was met on the way through an input's files."""

    working_folder: Path = field(default_factory=Path)
    notes: list[str] = field(default_factory=list)
    """What was passed over or assumed."""
    warnings: list[str] = field(default_factory=list)
    """What was amiss, and what was done about it."""
    doubts: list[str] = field(default_factory=list)
    """What may be wrong with the geometry, the masks or the units. Both halves would share such an error."""
    readings: set[str] = field(default_factory=set)
    """The ways in which these files are read otherwise than by the first release, whose stores then do not fit."""
    stamps: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The size and modification time of each file that the data depend on."""
    is_growing: bool = False
    """Whether the files of patterns may be still to come, so that a config need name none and a list may run ahead."""

    def use(self, path: Path) -> Path:
        """Record a file that the data depend on."""
        status = path.stat()
        self.stamps[str(path.resolve())] = status.st_size, status.st_mtime_ns
        return path

    def look(self, name: str, folders: list[Path]) -> Path | None:
        """The file that `name` stands for in one of `folders`, or failing that in the working folder."""
        found = [path for folder in dict.fromkeys(folders) if (path := _found(name, folder))]
        if other := next((path for path in found[1:] if not path.samefile(found[0])), None):
            raise InputError(name, f"could be {found[0]} or {other}", "Give its full path")
        if not found and (path := _found(name, self.working_folder)):
            self.notes.append(f"Some files are not in {folders[0].absolute()}, and are taken from the working folder")
            return path
        return found[0] if found else None

    def given(self, name: str | os.PathLike[str] | None, flag: str) -> Path | None:
        """The file that a flag names, if it is set."""
        if name is None:
            return None
        if path := _found(os.fspath(name), self.working_folder):
            return self.use(path)
        raise missing(resolve_name(os.fspath(name), self.working_folder), f"Correct {flag}")
