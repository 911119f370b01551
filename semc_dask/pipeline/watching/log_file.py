"""`run.log`: the messages of every run in a folder, as plain text with time stamps."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path

NAME = "run.log"
_CONTROL = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def plain(text: str) -> str:
    """Without control codes, but for the ends of lines."""
    return _CONTROL.sub(" ", text)


def append(output: Path, text: str) -> None:
    """Add a message, if the disk takes it."""
    stamp = datetime.now().astimezone().isoformat(timespec="seconds")
    lines = "".join(f"{stamp}  {line}".rstrip() + "\n" for line in plain(text).splitlines())
    with suppress(OSError), (output / NAME).open("a", encoding="utf-8", errors="backslashreplace") as file:
        file.write(lines)
