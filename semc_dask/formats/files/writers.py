"""Signs that a file is still being written, for where its writer holds no lock that this host can see."""

import os
import stat
import time
from contextlib import suppress
from pathlib import Path

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_RECENT_SECONDS = 60


def _is_marked_open(path: Path) -> bool:
    """HDF5 sets a flag in the superblock for as long as it has a file open for writing."""
    with path.open("rb") as file:
        # A user block may come first, of 512 bytes times a power of two.
        for offset in (0, *(512 << power for power in range(12))):
            file.seek(offset)
            if (head := file.read(24)).startswith(_HDF5_MARK):
                return len(head) == 24 and head[8] <= 3 and head[20 if head[8] < 2 else 11] in (1, 5)
    return False


def _is_open_here(path: Path) -> bool:
    """Linux shows each open file as a link, which is writable if the file is open for writing."""
    # psutil would look at the files themselves, and hang on any whose server is away.
    wanted = os.path.realpath(path)
    for process in filter(str.isdecimal, os.listdir("/proc")):  # noqa: PTH208
        with suppress(OSError):
            for link in Path("/proc", process, "fd").iterdir():
                with suppress(OSError):
                    if str(link.readlink()) == wanted and link.lstat().st_mode & stat.S_IWUSR:
                        return True
    return False


def has_writer(path: Path) -> bool:
    """Whether a program has a file open for writing. An HDF5 file also seems so if its writer has died."""
    with suppress(OSError):
        return path.is_file() and (_is_marked_open(path) or _is_open_here(path))
    return False


def has_just_changed(path: Path) -> bool:
    """Whether a file's time is within a minute of now, to either side, since its server's clock may be ahead."""
    with suppress(OSError):
        return abs(time.time() - path.stat().st_mtime) < _RECENT_SECONDS
    return False
