"""Replacing several files of a folder in one move, so that no kill can leave some old and some new.

The new files are written into a hidden folder, and a list that appears there last says that they are whole. Each name
then becomes a link to its old file by way of one further link, and moving that one shows all the new files at once.
At last the files take the places of their links. Whoever holds the folder next can repeat those steps after a kill.
A file system with no symbolic links gets only the last step, and so may show a mixture until then.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from semc_dask.checks import check_version
from semc_dask.errors import InputError
from semc_dask.runtime.files import unwritable

FOLDER = ".semc-replacing"
_NEW, _OLD, _SHOWN, _LIST = "new", "old", "shown", "names.json"
_FORMAT, _FORMAT_VERSION = "semc-dask replacement", 1


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, or a copy where the file system cannot."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def put(place: Path, make: Callable[[Path], object]) -> None:
    """Let `make` create a file or a link under a hidden name, and move that to its `place`."""
    new = place.with_name(f".{place.name}.new")
    new.unlink(missing_ok=True)
    make(new)
    new.replace(place)


def point(link: Path, target: Path) -> None:
    """Make or move a symbolic link in one step."""
    put(link, lambda new: new.symlink_to(target))


def _show_at_once(folder: Path, names: list[str]) -> None:
    work = folder / FOLDER
    if not (work / _SHOWN).is_symlink():
        (work / _SHOWN).symlink_to(_OLD)
    if (work / _SHOWN).readlink().name == _NEW:
        return
    (work / _OLD).mkdir(exist_ok=True)
    for name in names:
        place, by_link = folder / name, Path(FOLDER, _SHOWN, name)
        if not (place.is_symlink() and place.readlink() == by_link):
            if place.exists():
                (work / _OLD / name).unlink(missing_ok=True)
                link_or_copy(place.resolve(), work / _OLD / name)
            # For a name that is new this leads nowhere, which is the same as being absent.
            (work / "link").unlink(missing_ok=True)
            (work / "link").symlink_to(by_link)
            (work / "link").replace(place)
    point(work / _SHOWN, Path(_NEW))


def _read_list(work: Path) -> tuple[list[str], list[str]]:
    """The names that are to be written and to be removed; none if the files never became whole."""
    try:
        found = json.loads((work / _LIST).read_bytes())
        version, written, removed = int(found["format_version"]), found["written"], found["removed"]
        names = [Path(name).name for name in written], [Path(name).name for name in removed]
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return [], []
    check_version(work / _LIST, version, _FORMAT_VERSION)
    return names


def is_unfinished(folder: Path) -> bool:
    """Whether new files are being put in place in a folder, or were when their process was killed."""
    return (folder / FOLDER / _LIST).is_file()


def finish_replacing(folder: Path) -> None:
    """Put the new files in place if they are whole, and clear up. The caller must be the folder's only writer."""
    work = folder / FOLDER
    if not work.is_dir():
        return
    written, removed = _read_list(work)
    if written:
        with suppress(OSError):
            _show_at_once(folder, [*written, *removed])
    for name in written:
        with suppress(FileNotFoundError):
            (work / _NEW / name).replace(folder / name)
    for name in removed:
        (folder / name).unlink(missing_ok=True)
    (work / _LIST).unlink(missing_ok=True)
    shutil.rmtree(work, ignore_errors=True)


@contextmanager
def replacing_together(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """An empty folder to write files in. If all goes well they move into `folder`, all at once.

    At the same moment, the files go that have an `outdated` name and were not written anew.
    """
    work = folder / FOLDER
    try:
        finish_replacing(folder)
        # NFS may have kept the last one, for a file in it that somebody still had open.
        (work / _NEW).mkdir(parents=True, exist_ok=True)
        (work / _SHOWN).unlink(missing_ok=True)
        try:
            yield work / _NEW
            written = sorted(path.name for path in (work / _NEW).iterdir() if not path.name.startswith("."))
            if blocked := next((folder / name for name in written if (folder / name).is_dir()), None):
                raise InputError(blocked, "is a folder, where a file has to be written", "Move it away")
            present = (folder / name for name in sorted({*outdated} - {*written}))
            removed = [path.name for path in present if os.path.lexists(path) and not path.is_dir()]
            names = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "written": written, "removed": removed}
            put(work / _LIST, lambda path: path.write_text(json.dumps(names)))
        finally:
            finish_replacing(folder)
    except OSError as error:
        raise unwritable(folder, error) from error
