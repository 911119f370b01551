"""Adding files to a store, and taking them out again, while tasks read its earlier revisions.

Nothing counts until `commit` replaces the header, so an end at any moment leaves the last revision whole.
"""

import hashlib
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from semc_dask.constants.following import FREE_SETUPS
from semc_dask.data.detector import IGNORED
from semc_dask.data.pattern_table import LEFT_OUT, USED, PatternTable
from semc_dask.data.photons import Photons
from semc_dask.data.source import Source
from semc_dask.errors import InputError
from semc_dask.preprocess import copies, survey, too_bright
from semc_dask.preprocess.screening import Screen
from semc_dask.runtime.files import unwritable
from semc_dask.runtime.progress import few_of_a_kind
from semc_dask.store import import_plan, layout, subset
from semc_dask.store.blocks import read_block, write_block
from semc_dask.store.ledger import IMPORTED, WITHDRAWN, Claims, FileEntry, Ledger, Stamp, halves_of, keys_of
from semc_dask.store.placing import Placing, placed, with_mask
from semc_dask.store.reading import Store

_READ_VALUES = 1 << 24
"""Patterns are read so many pixels at a time, lit or not."""
_SPOT_PATTERNS = 16
_SCREEN_PATTERNS = 1000
_SURVEY_PATTERNS = 3000


class Change(NamedTuple):
    """What reading a file has done to the store."""

    n_added: int
    n_kept: int
    """Those that it held already."""
    n_withdrawn: int
    is_new_setup: bool = False


class _Piece(NamedTuple):
    photons: Photons
    rest: Photons
    """Their hot pixels, and perhaps the ignored ones."""

    def take(self, rows: np.ndarray) -> "_Piece":
        return _Piece(self.photons.take(rows), self.rest.take(rows))

    def followed_by(self, other: "_Piece") -> "_Piece":
        return _Piece(*(Photons.joined(pair) for pair in zip(self, other, strict=True)))


def _pieces(source: Source, placing: Placing, first: int, stop: int) -> Iterator[tuple[_Piece, np.ndarray]]:
    """Patterns on the store's pixels, whose table says which are in use, and their fingerprints."""
    for given, in_use in import_plan.pieces(source, first, stop, max(_READ_VALUES // len(source.detector), 1)):
        photons, hot = placing.photons(given)
        rows = photons.table.having(flag=np.where(in_use, USED, LEFT_OUT))
        whole = Photons.added([photons, hot]) if len(hot.pixels) else photons
        prints = copies.fingerprints(replace(whole, rows=rows), placing.pixels.detector)
        yield _Piece(replace(photons, rows=rows), hot), prints


class GrowingStore:
    """A store, in the hands of the one process that may change it."""

    def __init__(self, path: Path) -> None:
        self.store = Store.open(path)
        """The last revision."""
        self._header = self.store.header
        if self._header.has_given_fluences:
            cause = "has its fluences from a scale_file, so no patterns can be added to it"
            raise InputError(path, cause, "Follow the files into another folder")
        self._pixels = self._stored_pixels = self.store.pixels
        self.ledger = Ledger.of(self.store.path, self._header)
        header, last = self._header, self._header.n_blocks - 1
        self._totals: np.ndarray | None = None
        """(pattern,): the photons of each, once they have been needed."""
        self._tail = _Piece(Photons.empty(0), Photons.empty(0))
        """The patterns after the last full block."""
        if header.block_size(last) < header.block_patterns:
            n_shells, rows = header.imported.n_shells, self.ledger.table.take(slice(last * header.block_patterns, None))
            photons, rest = (
                read_block(path, header, last, sections)
                for sections in (range(n_shells + 1), range(n_shells + 1, n_shells + 2))
            )
            self._tail = _Piece(replace(photons, rows=rows), replace(rest, missing=None))

    @cached_property
    def _first_mask(self) -> np.ndarray:
        """(pixel,), before any binning."""
        given = layout.read_given(self.store.path, self.store.header)[0]
        return given.mask[given.setups == 0]

    def _photon_totals(self) -> np.ndarray:
        """(pattern,), in the pixels that are not ignored. A store does not keep them, so they are counted once."""
        if self._totals is None:
            path, header, used = self.store.path, self.store.header, self._stored_pixels.detector.mask < IGNORED
            sections = range(header.imported.n_shells + 1)
            blocks = (read_block(path, header, block, sections) for block in range(header.n_blocks))
            self._totals = np.concatenate([photons.totals(used) for photons in blocks])
        return self._totals

    def _write_block(self, piece: _Piece, pixels: layout.Pixels, stop: int) -> None:
        """Write the block that ends before the pattern `stop`."""
        header = replace(self._header, n_patterns=stop, growth=self._header.imported)
        # Every block has as many sections as the first, however many shells there now are.
        sections = -(-(pixels.shell_of + 1) * header.imported.n_shells // (pixels.shell_of.max() + 1)) - 1
        name, identity = header.block_node(header.n_blocks - 1), header.imported.identity
        try:
            write_block(self.store.path, identity, name, *piece, sections, pixels.detector.mask)
        except OSError as error:
            raise unwritable(self.store.path, error) from error

    def _screened_out(self, photons: Photons, tail: Photons, pixels: layout.Pixels) -> np.ndarray:
        """Which patterns (pattern,) are unusual among themselves and those that came just before."""
        near = Photons.joined([tail.view(max(len(tail) - _SCREEN_PATTERNS, 0), len(tail)), photons])
        sample = near.take(np.flatnonzero(near.table.flag != LEFT_OUT)[-_SCREEN_PATTERNS:])
        if not len(sample):
            return np.zeros(len(photons), bool)
        totals = sample.totals(pixels.detector.mask < IGNORED)
        if (bright := too_bright.find(totals, np.ones(len(sample), bool), is_sample=True)).any():
            sample = sample.take(np.flatnonzero(~bright))
        return Screen(pixels.detector, pixels.background, sample).judge(photons)[0]

    def _known_start(self, name: str, source: Source, placing: Placing, own: np.ndarray) -> int:
        """How many patterns need not be read again, since the file has only grown, to judge by a few of them."""
        count = self.ledger.files[name].n_patterns if name in self.ledger.files else 0
        if not 2 * _SPOT_PATTERNS < count < source.n_patterns:
            return 0
        known = keys_of(self.ledger.prints[own], self.ledger.table.take(own))
        for first in (0, count - _SPOT_PATTERNS):
            for piece, prints in _pieces(source, placing, first, first + _SPOT_PATTERNS):
                if not np.isin(keys_of(prints, piece.photons.table), known).all():
                    return 0
        return count

    def take(self, name: str, stamp: Stamp, source: Source, vanished: Iterable[str] = ()) -> Change:
        """Make the store hold what a file now holds. If reading fails, the store stays as it was.

        Patterns are not added again if they are there from this file, from the import, or from a file that was
        removed or has just `vanished`, as when one is renamed.
        """
        ledger, placing, size = self.ledger, placed(self._header, self._pixels, source), self._header.block_patterns
        if placing.pixels is not self._pixels and placing.pixels.detector.setups[-1] >= FREE_SETUPS:
            source = with_mask(source, self._first_mask)
            placing = placed(self._header, self._pixels, source)
        number, file_of = ledger.number_of(name), ledger.file_of.copy()
        own = np.flatnonzero(file_of == number)
        start = self._known_start(name, source, placing, own)
        free = np.flatnonzero(np.isin(file_of, [IMPORTED, WITHDRAWN, *map(ledger.number_of, vanished)]))
        claims = Claims(ledger, free if start else np.concatenate([own, free]))
        file_of[own] = number if start else WITHDRAWN
        tail, count, table, tables, all_prints = self._tail, len(file_of), ledger.table, [], []
        has_missing, totals = self._header.has_missing, [self._photon_totals()]
        for piece, prints in _pieces(source, placing, start, source.n_patterns):
            found = claims.claim(keys_of(prints, piece.photons.table))
            if len(kept := np.flatnonzero(found >= 0)):
                file_of[found[kept]], table = number, table.updated(found[kept], piece.photons.table.take(kept))
                piece, prints = piece.take(np.flatnonzero(found < 0)), prints[found < 0]
            if not len(prints):
                continue
            unusual = self._screened_out(piece.photons, tail.photons, placing.pixels)
            tables.append(piece.photons.table.having(screened_out=unusual, half=halves_of(prints)))
            all_prints.append(prints)
            totals.append(piece.photons.totals(placing.pixels.detector.mask < IGNORED))
            has_missing |= piece.photons.missing is not None
            tail, count = tail.followed_by(piece), count + len(prints)
            while (n_left := len(tail.photons) - size) >= 0:
                self._write_block(tail.take(np.arange(size)), placing.pixels, count - n_left)
                tail = tail.take(size + np.arange(n_left))

        n_added, is_new_setup = count - len(file_of), placing.pixels is not self._pixels
        notes = tuple(source.warnings()), tuple(source.geometry_warnings())
        # The first file was imported too. What is said of it must go once it has changed, so its own entry keeps that.
        imported = replace(ledger.imported, warnings=tuple(w for w in ledger.imported.warnings if w not in notes[0]))
        known = ledger.files.get(name)
        # A writer that maps a file into memory changes its time only as it first touches each page.
        is_filling = bool(n_added and known and known.n_patterns == source.n_patterns and known.stamp != stamp)
        self.ledger = Ledger(
            PatternTable.joined([table, *tables]),
            np.pad(file_of, (0, n_added), constant_values=number),
            np.concatenate([ledger.prints, *all_prints]),
            imported,
            ledger.files | {name: FileEntry(name, stamp, source.n_patterns, start > 0 or is_filling, *notes)},
        )
        self._tail, self._pixels, self._totals = tail, placing.pixels, np.concatenate(totals)
        self._header = replace(self._header, n_patterns=count, has_missing=has_missing, growth=self._header.imported)
        return Change(n_added, source.n_patterns - n_added, int((file_of[own] == WITHDRAWN).sum()), is_new_setup)

    def credit(self, name: str) -> None:
        """Count all patterns as those of the file that the store was just imported from. It is still to be taken."""
        file_of, entry = np.zeros_like(self.ledger.file_of), FileEntry(name, (0, 0), 0)
        self.ledger = replace(self.ledger, file_of=file_of, files={name: entry})

    def restamp(self, name: str, stamp: Stamp) -> None:
        """Give a file that has not changed a fuller stamp. It can wait for the next commit."""
        files = self.ledger.files
        self.ledger = replace(self.ledger, files=files | {name: replace(files[name], stamp=stamp)})

    def withdraw(self, name: str) -> int:
        """Leave out the patterns of a file that has gone, and return how many they are."""
        own, files = self.ledger.file_of == self.ledger.number_of(name), self.ledger.files
        file_of = np.where(own, np.int32(WITHDRAWN), self.ledger.file_of)
        self.ledger = replace(self.ledger, file_of=file_of, files=files | {name: FileEntry(name, (), 0)})
        return int(own.sum())

    def survey_again(self) -> None:
        """Take the radial profile, the fringes and the shells from all through the last revision."""
        screened = replace(self.store, screened=True)
        sample = screened.patterns(screened.batch(_SURVEY_PATTERNS, np.random.default_rng(0)))
        expected, fringe, moments = subset.surveyed(self.store.geometry, sample)
        shell_of = survey.choose_shells(self._pixels.detector, fringe)
        self._pixels = replace(self._pixels, expected=expected, shell_of=shell_of)
        self._header = replace(
            self._header, fringe_voxels=fringe, count_moments=tuple(moments.tolist()), growth=self._header.imported
        )

    def commit(self) -> None:
        """Make all changes the next revision."""
        path, last, ledger, pixels = self.store.path, self.store.header, self.ledger, self._pixels
        wanted = (ledger.table.flag != LEFT_OUT) & (ledger.file_of != WITHDRAWN)
        # This is judged afresh each time, since what stands alone among the first patterns may find its like later.
        wanted &= ~(bright := too_bright.find(self._photon_totals(), wanted))
        repeated = copies.find(ledger.prints, wanted, len(wanted) * pixels.expected, pixels.detector)
        in_use, entries = wanted & ~repeated, [ledger.imported, *ledger.files.values()]
        table = ledger.table.having(flag=np.where(in_use, USED, LEFT_OUT))
        said = [text for each in entries for text in each.warnings]
        if not (ledger.file_of == IMPORTED).any():
            said = [text for text in said if not too_bright.is_warning(text)]
        growth = replace(last.imported, revision=last.imported.revision + 1)
        if is_changed := pixels is not self._stored_pixels:
            growth = replace(growth, pixels_revision=growth.revision)
        contents = (ledger.prints.tobytes(), in_use.tobytes(), f"{growth.identity} {growth.pixels_revision}".encode())
        header = replace(
            self._header,
            identity=hashlib.sha256(b"".join(contents)).hexdigest()[:32],
            n_shells=int(pixels.shell_of.max()) + 1,
            setup_patterns=tuple(np.bincount(table.setup[in_use], minlength=pixels.detector.setups[-1] + 1).tolist()),
            warnings=(*few_of_a_kind(said + too_bright.warnings(bright)), *copies.warnings(repeated)),
            input_doubts=tuple(few_of_a_kind([text for each in entries for text in each.doubts])),
            optional_nodes=tuple(dict.fromkeys([*last.optional_nodes, "identifiers"])),
            growth=growth,
        )
        if len(self._tail.photons) and header.n_patterns > last.n_patterns:
            self._write_block(self._tail, pixels, header.n_patterns)
        try:
            if is_changed:
                layout.write_pixels(path, growth.identity, pixels, header.node("pixels"))
            layout.write_growth(path, header, table, ledger.sections())
            layout.write_header(path, header)
        except OSError as error:
            raise unwritable(path, error) from error
        self.store, self._header, self._stored_pixels = Store(path, header), header, pixels

    def tidy(self, in_use: Sequence[Store] = ()) -> None:
        """After a commit, delete the nodes of all earlier revisions but those that are still being read."""
        for name in layout.unused_nodes(self.store.path, [each.header for each in (self.store, *in_use)]):
            shutil.rmtree(self.store.path / name, ignore_errors=True)
