"""CrystFEL's names for the frames of a file, such as `//12`, `//2/5` and `entry_1//3`.

Before the two slashes come the groups that the % in the dataset's path stand for, and after them the indices along the
axes that count the frames.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.arrays.frames import Frames
from semc_dask.formats.dragonfly.photon_file import PhotonFile

_EVENT = re.compile(r"""(?:[\s,]+["']?([^\s"']*?//(?:[-+.\d][^\s"']*)?)["']?|(//\d[/\d]*))$""")


class Event(NamedTuple):
    """A line of a list that chooses frames."""

    list_path: Path
    line: int
    name: str | None
    """None for a line that takes all frames of its file."""
    place: int = 0
    """Among the inputs, if there are several."""


def split_event(line: str) -> tuple[str, str] | None:
    """A line's file and the event that ends it, if one does. A letter after the slashes makes it a path."""
    found = _EVENT.search(line[-1000:]) if "//" in line else None
    return (line[: len(line) - len(found[0])], found[1] or found[2]) if found and found[0] != line else None


def _member(frames: Frames, groups: list[str]) -> tuple[int, tuple[int, ...]] | None:
    """The first frame and the counting axes of the dataset that some groups lead to, if there is one."""
    steps = frames.name.strip("/").split("/")
    if "%" not in frames.name:
        # The frames may have been found without the geometry whose % the list fills in.
        return (0, frames.counts) if set(groups) <= set(steps) else None
    if len(groups) != frames.name.count("%"):
        return None
    # Of entry_%, a list may give the number, or the whole name as it does for the % of a geometry.
    for is_whole in (False, True):
        rest = iter(groups)
        filled = (
            (next(rest) if is_whole else step.replace("%", next(rest))) if "%" in step else step for step in steps
        )
        if found := frames.members.get("/".join(filled)):
            return found
    return None


def _number(patterns: Frames | PhotonFile, event: Event, name: str) -> int:
    def refusal(cause: str, remedy: str) -> InputError:
        return InputError(event.list_path, f"line {event.line} asks for the event {name[:80]}, {cause}", remedy)

    before, _, after = name.partition("//")
    if not re.fullmatch(r"([0-9]{1,15}(/[0-9]{1,15})*)?", after):
        raise refusal("which does not end in whole numbers from 0", "Write it like //12, //2/5 or entry_1//3")
    indices, file, first = [int(word) for word in after.split("/") if word], patterns.path.name, 0
    counts = patterns.counts if isinstance(patterns, Frames) else ()
    if before:
        if not (isinstance(patterns, Frames) and (found := _member(patterns, before.split("/")))):
            held = getattr(patterns, "name", "") or "no group"
            remedy = "Give the geometry that the list was made with, or --dataset with a % for each group"
            raise refusal(f"but {file} has no such group: its frames are read from {held}", remedy)
        first, counts = found
    else:
        counts = counts or (patterns.n_patterns,)
    if math.prod(counts) == 1 and not any(indices):
        return first
    counts = counts or (1,)
    if len(indices) != len(counts) or any(index >= count for index, count in zip(indices, counts, strict=True)):
        span = " to ".join(f"{before}//" + "/".join(str(end * (count - 1)) for count in counts) for end in (0, 1))
        held = f"the events {span}" if math.prod(counts) else "no frames"
        raise refusal(f"but {file} has {held}", "Check that the list was made from this file; events count from 0")
    return first + int(np.ravel_multi_index(indices, counts))


def chosen_frames(patterns: Frames | PhotonFile, events: Sequence[Event]) -> tuple[np.ndarray, np.ndarray]:
    """The number in its file of each frame that some events choose, and the rank of its line: both (pattern,)."""
    parts = [
        range(patterns.n_patterns) if event.name is None else [_number(patterns, event, event.name)] for event in events
    ]
    numbers = np.array([number for part in parts for number in part], np.int64)
    return numbers, np.repeat([event.place << 32 | event.line for event in events], [len(part) for part in parts])


def name_events(patterns: Frames | PhotonFile, numbers: np.ndarray) -> list[str]:
    """The names of a file's frames with these numbers (frame,)."""
    if not isinstance(patterns, Frames):
        return [f"//{number}" for number in numbers.tolist()]
    members, names = list((patterns.members or {"": (0, patterns.counts)}).items()), []
    steps, firsts = patterns.name.strip("/").split("/"), [first for _, (first, _) in members]
    for number in numbers.tolist():
        path, (first, counts) = members[bisect_right(firsts, number) - 1]
        groups = [own for own, step in zip(path.split("/"), steps, strict=False) if "%" in step]
        names.append("/".join(groups) + "//" + "/".join(map(str, np.unravel_index(number - first, counts))))
    return names
