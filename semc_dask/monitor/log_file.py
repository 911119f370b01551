"""`run.log`: the messages of every run in a folder, as plain text with time stamps."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

from semc_dask.runtime.progress import plain

NAME = "run.log"


def append(output: Path, text: str) -> None:
    """Add a message, if the disk takes it."""
    stamp = datetime.now().astimezone().isoformat(timespec="seconds")
    lines = "".join(f"{stamp}  {line}".rstrip() + "\n" for line in plain(text).splitlines())
    with suppress(OSError), (output / NAME).open("a", encoding="utf-8", errors="backslashreplace") as file:
        file.write(lines)
