"""Text files, however they were saved."""

import codecs
import re
from pathlib import Path

from semc_dask.errors import InputError

_MOST_BYTES = 1 << 24


def read_text(path: Path, kind: str = "a text file", most_bytes: int = _MOST_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16 or Latin-1, with or without a byte-order mark."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path and its permissions") from error
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:64].count(0) * 2 >= len(raw[:64]) > 0 and raw[:2].count(0) == 1:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text or len(raw) > most_bytes:
        raise InputError(path, "is not a text file", f"Check that it is {kind}")
    return text


def content_lines(path: Path, kind: str, most_bytes: int = _MOST_BYTES) -> list[tuple[int, str]]:
    """Each line that is not blank, with its number and without its comment."""
    lines = re.sub(r"(?m)(?:^|[ \t])[#;].*", "", re.sub(r"\r\n?", "\n", read_text(path, kind, most_bytes))).split("\n")
    return [(number, text) for number, line in enumerate(lines, 1) if (text := line.strip())]
