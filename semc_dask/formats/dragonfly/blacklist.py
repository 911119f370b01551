"""Dragonfly's blacklist: a line for each pattern, 1 to leave it out and 0 to keep it."""

import re
from pathlib import Path

import numpy as np

from semc_dask.errors import InputError
from semc_dask.formats.arrays.numbering import LengthError
from semc_dask.formats.files.text import content_lines

_MOST_BYTES = 1 << 29
_FORM = "Write one line for each pattern, 1 to leave it out and 0 to keep it; it is not a list of pattern numbers"


def read_blacklist(path: Path, n_patterns: int) -> np.ndarray:
    """Which patterns to leave out: (pattern,), bool."""
    lines = content_lines(path, "a blacklist", _MOST_BYTES)
    flags = []
    for number, line in lines:
        # A single row may hold all the flags. In a column, a comma can only be a decimal one.
        for word in re.split(r"[\s,;]+", line) if len(lines) == 1 and n_patterns > 1 else line.split():
            if word not in ("0", "1") and not re.fullmatch(r"[01]([.,]0*)?([eE][+-]?0+)?", word):
                raise InputError(path, f"line {number} has {word[:40]!r}, which is neither 0 nor 1", _FORM)
            flags.append(word[0] == "1")
    if len(flags) != n_patterns:
        raise LengthError.of(path, len(flags), f"has {len(flags):,} entries for {n_patterns:,} patterns", _FORM)
    return np.array(flags, bool)


def write_blacklist(path: Path, left_out: np.ndarray) -> None:
    """Write the flags (pattern,), bool."""
    path.write_bytes(np.where(left_out, b"1\n", b"0\n").tobytes())
