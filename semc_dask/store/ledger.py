"""What a growing store knows of where its patterns came from. See docs/reference/store.md."""

import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from semc_dask.data.pattern_table import IDENTIFIERS, LEFT_OUT, USED, PatternTable
from semc_dask.preprocess import copies
from semc_dask.store import layout
from semc_dask.store.blocks import read_block
from semc_dask.store.reading import Store

IMPORTED, WITHDRAWN = -1, -2
"""In place of a file's number: the pattern was there before the store grew, or its file holds it no longer."""
_UNWANTED, _UNUSUAL = 1, 2
"""The bits of a pattern's stored byte."""

Stamp = tuple[int, ...]
"""A file's size and its time of modification in nanoseconds, and then the same of its geometry, mask and background.

Three more numbers may follow, which also cover the files behind its links. The first is the latest time among those
and the file itself. The second release stored none of the three.
"""


@dataclass(frozen=True)
class FileEntry:
    """A file as it was when it was last read. Its fields are stored in this order."""

    name: str
    stamp: Stamp
    """Empty once it has been removed."""
    n_patterns: int
    is_skimmed: bool = False
    """Whether it must be read once more: only its new end was read, or it was being filled in place."""
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def latest_ns(self) -> int:
        """When its patterns last changed. It must not have been removed."""
        return self.stamp[-3] if len(self.stamp) % 2 else self.stamp[1]


@dataclass(frozen=True, eq=False)
class Ledger:
    """Each array has a row for each pattern of the store."""

    table: PatternTable
    """As the files and the screen have it, and with the half of every pattern."""
    file_of: np.ndarray
    """int32: the place in `files`, or IMPORTED or WITHDRAWN."""
    prints: np.ndarray
    """Of `copies.FINGERPRINT`."""
    imported: FileEntry
    """What the import had to say."""
    files: dict[str, FileEntry] = field(default_factory=dict)

    @classmethod
    def of(cls, path: Path, header: layout.Header) -> "Ledger":
        """That of any store. One that has never grown is read through for its fingerprints."""
        if not header.growth:
            return cls._first(Store(path, header))
        count, table = header.n_patterns, layout.read_patterns(path, header)
        bits, file_of, hashes, n_lit, text = layout.read_ledger(path, header)
        prints = np.empty(count, copies.FINGERPRINT)
        prints["hash"], prints["n_lit"] = hashes, n_lit
        imported, *files = (
            FileEntry(name, tuple(stamp), size, is_skimmed, tuple(warnings), tuple(doubts))
            for name, stamp, size, is_skimmed, warnings, doubts in json.loads(text.tobytes().rstrip(b"\0"))
        )
        flag, is_unusual = np.where(bits[:count] & _UNWANTED, LEFT_OUT, USED), bits[:count] & _UNUSUAL > 0
        table = table.having(flag=flag, screened_out=is_unusual)
        return cls(table, file_of, prints, imported, {each.name: each for each in files})

    @classmethod
    def _first(cls, store: Store) -> "Ledger":
        header, size, parts = store.header, store.header.block_patterns, []
        for block in range(header.n_blocks):
            photons = read_block(store.path, header, block, range(header.n_shells + 2))
            rows = store.table.take(slice(block * size, (block + 1) * size))
            parts.append(copies.fingerprints(replace(photons, rows=rows), store.pixels.detector))
        prints = np.concatenate(parts)
        table = store.table.having(half=np.where(store.table.half < 0, halves_of(prints), store.table.half))
        entry = FileEntry("", (), len(table), False, header.warnings, header.input_doubts)
        return cls(table, np.full(len(table), IMPORTED, np.int32), prints, entry)

    def sections(self) -> list[np.ndarray]:
        """As they are stored."""
        bits = (self.table.flag == LEFT_OUT) * _UNWANTED + self.table.screened_out * _UNUSUAL
        entries = [
            [each.name, each.stamp, each.n_patterns, each.is_skimmed, each.warnings, each.doubts]
            for each in (self.imported, *self.files.values())
        ]
        text = np.frombuffer(json.dumps(entries).encode(), np.uint8)
        return [bits, self.file_of, self.prints["hash"], self.prints["n_lit"], text]

    def number_of(self, name: str) -> int:
        """The number that a file has, or would get."""
        return list(self.files).index(name) if name in self.files else len(self.files)


def halves_of(prints: np.ndarray) -> np.ndarray:
    """The half (pattern,) follows from the photons, so a pattern that comes again by any way has the same one."""
    return (prints["hash"] >> np.uint64(40) & np.uint64(1)).astype(np.int8)


def keys_of(prints: np.ndarray, table: PatternTable) -> np.ndarray:
    """(pattern,), uint64: equal for patterns with the same photons on the same detector."""
    return prints["hash"] + table.setup.astype(np.uint64)


class Claims:
    """Stored patterns that a file may turn out to hold. Each can be claimed once, since faint ones may be equal."""

    def __init__(self, ledger: Ledger, numbers: np.ndarray) -> None:
        """Of equal patterns, those that come first in `numbers` go first."""
        keys = keys_of(ledger.prints[numbers], ledger.table.take(numbers))
        order = np.argsort(keys, kind="stable")
        self._keys, self._numbers = keys[order], np.append(numbers[order], -1)
        self._n_claimed = np.zeros(len(keys) + 1, np.intp)

    def claim(self, keys: np.ndarray) -> np.ndarray:
        """The number (pattern,) of the stored pattern with each key, or -1 if none is left."""
        order, ranks = np.argsort(keys, kind="stable"), np.empty(len(keys), np.intp)
        ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
        first, stop = (np.searchsorted(self._keys, keys, side) for side in ("left", "right"))
        places = first + self._n_claimed[first] + ranks
        np.add.at(self._n_claimed, first[places < stop], 1)
        return self._numbers[np.where(places < stop, places, -1)]


def identify_patterns(store: Store) -> dict[str, np.ndarray]:
    """The datasets of a result that say which file and pulse each pattern is. A store of a release may have none."""
    table, names = store.table, store.recording.files
    if "index" not in table.known:
        return {}
    file_of = table.file if names else np.full(len(table), -1)
    if store.header.growth:
        ledger = Ledger.of(store.path, store.header)
        imported = np.where(file_of >= 0, len(ledger.files) + file_of, -1) if (ledger.file_of == IMPORTED).any() else -1
        file_of = np.select([ledger.file_of >= 0, ledger.file_of == IMPORTED], [ledger.file_of, imported], -1)
        names = (*ledger.files, *names[: max(int(file_of.max()) + 1 - len(ledger.files), 0)])
    columns = {"file": file_of.astype(np.int32)} | {name: getattr(table, name) for name in IDENTIFIERS}
    return {"files": np.array([*map(os.fsencode, names)], bytes)} | {f"patterns/{k}": v for k, v in columns.items()}
