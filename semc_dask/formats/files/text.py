"""Text files, however they were saved."""

import codecs
import difflib
import math
import re
from collections.abc import Iterable
from pathlib import Path

from semc_dask.errors import InputError

_MOST_BYTES = 1 << 24
_HEAD_BYTES = 1024
_CONTROLS = re.compile(r"[\x00-\x08]")


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if raw[:2].count(0) == 1 and 3 * raw[:64].count(0) > len(raw[:64]):
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    raw = raw.removeprefix(codecs.BOM_UTF8)
    for encoding in ("utf-8", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")


def _bytes(path: Path, most: int) -> bytes:
    try:
        if path.is_fifo():
            raise InputError(path, "is a pipe", "Save its content as a file")
        with path.open("rb") as file:
            return file.read(min(most, max(path.stat().st_size, _HEAD_BYTES)))
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path and its permissions") from error


def head_text(path: Path, n_bytes: int = _HEAD_BYTES) -> str | None:
    """How a file begins, if that is text."""
    text = _decoded(_bytes(path, n_bytes))
    return text.replace("\r", "\n") if text and not _CONTROLS.search(text) else None


def read_text(path: Path, kind: str = "the right file", most_bytes: int = _MOST_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16 or Latin-1, with or without a byte-order mark. Lines end in \\n."""
    if head_text(path) is None and path.stat().st_size > len(codecs.BOM_UTF32):
        raise InputError(path, "is not a text file", f"Check that it is {kind}")
    if path.stat().st_size > most_bytes:
        raise InputError(path, f"is larger than {most_bytes:,} bytes", f"Check that it is {kind}")
    text = _decoded(_bytes(path, most_bytes))
    if "\0" in text:
        raise InputError(path, "is not a text file", f"Check that it is {kind}")
    # Joined files keep their marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def uncommented(text: str) -> str:
    """Without what follows a # or ; that starts a word."""
    return re.sub(r"(?<!\S)[#;].*", "", text) if "#" in text or ";" in text else text


def content_lines(path: Path, kind: str, most_bytes: int = _MOST_BYTES) -> list[tuple[int, str]]:
    """Each line that is not blank, with its number and without its comment."""
    lines = uncommented(read_text(path, kind, most_bytes)).split("\n")
    return [(number, text) for number, line in enumerate(lines, 1) if (text := line.strip())]


def unquoted(text: str) -> str | None:
    """A value without its quotes; None if it is empty or says so."""
    text = text.strip().strip("\"'\u201c\u201d\u201e\u2018\u2019")
    return None if text.lower() in ("", "none") else text


def number(path: Path, name: str, text: str, may_be_thousands: bool = False) -> float:
    """A finite number, with a decimal point or comma. Where 1,500 could mean either, it is refused."""
    if may_be_thousands and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        cause = f"{name} = {text} has a comma that could be a decimal comma or mark thousands"
        raise InputError(path, cause, f"Write {text.replace(',', '.')} or {text.replace(',', '')}")
    try:
        value = float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        comma = " and no other comma" if "," in text else ""
        raise InputError(path, f"{name} = {text[:40]} is not a number", f"Give one number, with no unit{comma}")
    return value


def nearest(word: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """The known word that `word` may be a slip for."""
    return next(iter(difflib.get_close_matches(word[:200], sorted(known), 1, likeness)), None)


def unknown_key(key: str, place: str, known: Iterable[str]) -> str:
    """A line for the user about a key that means nothing."""
    near = nearest(key, known)
    return f"Unknown key in {place}, passed over: {key[:60]}" + (f" (is it {near}?)" if near else "")
