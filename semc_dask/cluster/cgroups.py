"""What Linux's control groups allow this process. A limit on any group above its own binds it too."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""


def _unescape(word: str) -> str:
    """The table of mounts writes a space, for one, in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), word)


def _folders(controller: str) -> Iterator[Path]:
    """Those of the process's group and of every group above it, in both versions, since a host may mix them."""
    lines = re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _text(_PROCESS / "cgroup"))
    groups = {name: Path(group) for names, group in lines for name in names.split(",")}
    mounts = re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", _text(_PROCESS / "mountinfo"))
    for root, point, kind, options in mounts:
        # Version 2 has one tree for all controllers, and lists it without a name.
        group = groups.get("" if kind == "cgroup2" else controller)
        if group and (kind == "cgroup2" or controller in options.split(",")):
            # A container may see only a branch, and its group under the host's name for it.
            is_inside = group.is_relative_to(_unescape(root)) and ".." not in group.parts
            below = group.relative_to(_unescape(root)) if is_inside else Path()
            yield from (_unescape(point) / each for each in (below, *below.parents))


def core_limits() -> Iterator[tuple[int, Path]]:
    """Each quota of CPU time, rounded up to whole cores, with the file that sets it."""
    for folder in _folders("cpu"):
        for quota, *period in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # Without a quota, the first word is "max" or -1.
            words = " ".join(_text(folder / name) for name in (quota, *period))
            if match := re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", words):
                yield math.ceil(int(match[1]) / int(match[2])), folder / quota


def memory_limits() -> Iterator[tuple[int, Path]]:
    """Each limit in bytes, with the file that sets it. Above memory.high a process is slowed to a crawl."""
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            if (text := _text(folder / name).strip()).isdecimal():
                yield int(text), folder / name
        # Version 1 also tells of the groups that a container cannot see.
        if match := re.search(r"(?m)^hierarchical_memory_limit (\d+)$", _text(folder / "memory.stat")):
            yield int(match[1]), folder / "memory.stat"
