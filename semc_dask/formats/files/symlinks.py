"""Symbolic links that lead nowhere."""

import errno
import os
from pathlib import Path

from semc_dask.errors import InputError


def diagnose_link(path: Path) -> InputError | None:
    """What is wrong, if a path or one of its folders is such a link."""
    # Path's own tests raise an error behind a folder that may not be entered.
    link = next((each for each in (path, *path.parents) if os.path.lexists(each)), None)
    if link is None or not os.path.islink(link):  # noqa: PTH114
        return None
    try:
        link.stat()
    except OSError as error:
        ends = {errno.ELOOP: "leads round in a circle", errno.EACCES: "may not be reached"}
        subject = "is" if link == path else f"lies behind {link},"
        cause = f"{subject} a link to {link.readlink()}, which {ends.get(error.errno or 0, 'does not exist')}"
        return InputError(path, cause, "Point the link at the right place, or remove it")
    return None
